"""From a tracker's arrays to records, and back."""

from collections.abc import Sequence

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.records import Bearing, Track, placed
from soundpost_fusion.tracking.stage import Observer


def track_record(
    number: int, time: float, motion: Floats, cov: Floats, method: str, nodes: tuple[tuple[str, ...], tuple[str, ...]]
) -> Track:
    """A record from a motion (order, dimensions) in site metres, and the used and the rejected nodes."""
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
