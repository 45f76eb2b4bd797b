"""One step's measurements, prepared for the tracker."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import wrap
from soundpost_common.records import Bearing, Doppler
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.tracking.auto.headings import Headings
from soundpost_fusion.tracking.auto.trust import Trust, steady_width

_WIDE_SHARE, _WIDE = 0.06, 3.5  # real errors have tails: this share of good bearings is this many times farther off


@dataclass(frozen=True)
class Scan:
    """n bearings in site metres, with times counted from the step's end, headings corrected and real sigmas.

    Attributes:
        slots: (n,) a number for each node and time. A source gives at most one bearing in a slot.
        crowded: (n,) whether the node reported more than one source then.
        clutter: (n,) odds, for each radian, that a bearing comes from no tracked source.
        local: (n,) the same for its coming from the node's steady local source.
        dopplers: each node's frequency readings.
    """

    records: Sequence[Bearing]
    sightings: Sightings
    slots: Ints
    crowded: Mask
    clutter: Floats
    local: Floats
    dopplers: dict[str, list[Doppler]]
    snapshot: float

    @classmethod
    def of(
        cls,
        bearings: Sequence[Bearing],
        dopplers: Sequence[Doppler],
        raw: Sightings,
        primary: Mask,
        trust: Trust,
        headings: Headings,
        snapshot: float,
    ) -> "Scan":
        """From the records, and the same as arrays. Those that are not `primary` are of fainter sources."""
        variances, wild, steady = trust.assess(raw)
        offsets, doubts = headings.corrections(raw)
        sigmas = np.sqrt(variances + doubts)
        sightings = replace(raw, candidates=raw.candidates - offsets[:, None], sigmas=sigmas)
        numbers: dict[tuple[str, float], int] = {}
        slots = np.array([numbers.setdefault((b.node, b.time), len(numbers)) for b in bearings], int)
        crowded = np.bincount(slots, primary)[slots] > 1
        local = np.zeros(len(raw))
        for row in np.flatnonzero(np.isfinite(steady)):
            local[row] = 3 * error_density(wrap(raw.angles[row] - steady[row]), steady_width(variances[row]) ** 2, 0)[0]
        by_node: dict[str, list[Doppler]] = {}
        for reading in dopplers:
            by_node.setdefault(reading.node, []).append(reading)
        return cls(bearings, sightings, slots, crowded, wild / (2 * np.pi), local, by_node, snapshot)

    def __len__(self) -> int:
        return len(self.records)

    def select(self, rows: Mask) -> "Scan":
        """Some of the bearings, without the frequency readings."""
        records = list(itertools.compress(self.records, rows.tolist()))
        return Scan(
            records,
            self.sightings.select(rows),
            self.slots[rows],
            self.crowded[rows],
            self.clutter[rows],
            self.local[rows],
            {},
            self.snapshot,
        )

    def followed_by(self, other: "Scan") -> "Scan":
        """This scan with another's bearings after its own."""
        if not len(other):
            return self
        return Scan(
            [*self.records, *other.records],
            self.sightings.followed_by(other.sightings),
            np.concatenate([self.slots, other.slots + len(self)]),
            np.concatenate([self.crowded, other.crowded]),
            np.concatenate([self.clutter, other.clutter]),
            np.concatenate([self.local, other.local]),
            self.dopplers,
            self.snapshot,
        )


def _gaussian(error: Floats, variance: Floats | float) -> Floats:
    return np.asarray(np.exp(-(error**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance))


def error_density(error: Floats, own: Floats | float, predicted: Floats | float) -> tuple[Floats, Floats]:
    """The density of a good measurement's error, from its own variance and the prediction's; and how many times its
    variance should be taken, given that it may be one from the tails."""
    narrow = (1 - _WIDE_SHARE) * _gaussian(error, own + predicted)
    wide = _WIDE_SHARE * _gaussian(error, _WIDE**2 * own + predicted) + 1e-300
    return narrow + wide, (narrow + wide) / (narrow + wide / _WIDE**2)


def fainter_source(bearing: Bearing) -> Bearing:
    """The second source that a node heard, as a bearing of its own. It may support a track, but not start one."""
    assert bearing.fainter is not None
    return Bearing(
        node=bearing.node,
        time=bearing.time,
        east=bearing.east,
        north=bearing.north,
        up=bearing.up,
        bearing=bearing.fainter,
        sigma=bearing.fainter_sigma,
        systematic=bearing.systematic,
    )
