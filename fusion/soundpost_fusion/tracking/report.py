"""From a tracker's arrays to its records, and to what the observer hears."""

from collections.abc import Sequence

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.records import Bearing, Track, placed
from soundpost_fusion.tracking.stage import Observer

Nodes = tuple[tuple[str, ...], tuple[str, ...]]
"""The names of the nodes that an estimate used, and of those that it rejected."""

SILENCE = 10.0
"""Seconds without an estimate after which a track has ended, unless its estimates are far apart anyway."""

_MISSED_ESTIMATES = 3


def patience(interval: float) -> float:
    """Seconds without an estimate after which a track that has one every `interval` has ended."""
    return max(SILENCE, _MISSED_ESTIMATES * interval)


def track_record(number: int, time: float, motion: Floats, cov: Floats, method: str, nodes: Nodes) -> Track:
    """A record from a motion (order, dimensions) in site metres."""
    velocity = motion[1] if len(motion) > 1 else np.zeros_like(motion[0])
    return Track(
        time=float(time),
        **placed(motion[0], cov),
        method=method,
        nodes=nodes[0],
        rejected=nodes[1],
        track=number,
        v_east=float(velocity[0]),
        v_north=float(velocity[1]),
        v_up=float(velocity[2]) if len(velocity) == 3 else None,
    )


def report_verdicts(observer: Observer, bearings: Sequence[Bearing], residuals: Floats, used: Mask) -> None:
    """Tell the observer which bearings were used, and their residuals, which are given here in radians."""
    for bearing, residual, kept in zip(bearings, np.degrees(residuals).tolist(), used.tolist(), strict=True):
        observer.judged(bearing, residual, kept)
