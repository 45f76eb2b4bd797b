"""What the tracker learns about each node: how far off its bearings really are, and how often they are wild."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_fusion.estimators.bearings.sightings import TYPICAL_SIGMA, Sightings

_FIRST_EXTRA = math.radians(1.0) ** 2  # a node's sigma knows nothing of wind, ground or how it was set down
_MEMORY = 40.0  # residuals that the extra variance is averaged over
_BENEFIT_OF_DOUBT = 4.0  # good residuals that a new node is credited with: an early bad one may be the track's fault
_WILD_MEMORY = 12.0
_STEADY_AFTER = 3  # unexplained bearings from one direction that make a local source, such as a generator
_STEADY_FOR = 5  # snapshots for which it is remembered


@dataclass(slots=True)
class _Record:
    extra: float
    wild: float
    evidence: float = 0.3
    steady_angle: float = 0.0
    steady_count: int = 0
    steady_step: int = 0

    def is_steady(self, step: int) -> bool:
        return self.steady_count >= _STEADY_AFTER and step - self.steady_step < _STEADY_FOR

    def note_unexplained(self, angle: float, variance: float, step: int) -> None:
        """Count a bearing towards the node's steady source, or begin another with it if there is none."""
        turn = math.remainder(angle - self.steady_angle, math.tau)
        same = abs(turn) < 3 * steady_width(variance)
        if same or not self.is_steady(step):
            self.steady_count = self.steady_count + 1 if same else 1
            self.steady_angle += turn / min(self.steady_count, _STEADY_AFTER)
            self.steady_step = step


class Trust:
    """Keeps a record for each node, from the residuals that confirmed tracks leave."""

    def __init__(self, wild: float) -> None:
        self._wild, self._step = wild, 0
        self._records: dict[str, _Record] = {}
        self._current: list[_Record] = []
        self._variances: Floats = np.empty(0)

    def assess(self, sightings: Sightings) -> tuple[Floats, Floats, Floats]:
        """Begin a step. For each bearing: its real variance, the odds that it is wild, and the angle of the node's
        steady local source, or NaN."""
        self._step += 1
        self._current = [
            self._records.get(node) or self._enrol(node, stated)
            for node, stated in zip(sightings.nodes.tolist(), sightings.stated.tolist(), strict=True)
        ]
        rows = [(r.extra, r.wild, r.steady_angle if r.is_steady(self._step) else math.nan) for r in self._current]
        extra, wild, steady = np.array(rows).reshape(-1, 3).T
        self._variances = np.where(sightings.stated, sightings.sigmas**2, math.radians(0.02) ** 2) + extra
        return self._variances, wild / (1 - wild), steady

    def learn_scatter(self, rows: Ints, surprises: Floats, redundancy: Floats) -> None:
        """Note how far bearings were from what all else predicted, in squared sigmas of that difference.

        `redundancy` is the share of that variance which is the bearing's own: the rest says nothing about the node.
        """
        for row, surprise, share in zip(rows.tolist(), surprises.tolist(), redundancy.tolist(), strict=True):
            record, variance = self._current[row], float(self._variances[row])
            record.evidence = min(record.evidence + share, _MEMORY)
            scale = min(variance, record.extra + _FIRST_EXTRA)  # a vague bearing says little about a small extra
            weight = share / (record.evidence + _BENEFIT_OF_DOUBT * (surprise > 1) * math.exp(-record.evidence / 5))
            record.extra = max(record.extra + weight * (min(surprise, 9) - 1) * scale, 0.0)

    def learn_wildness(self, angles: Sequence[float], explained: Mask, helpful: Mask, judged: Mask) -> None:
        """Note which of the bearings that a confirmed track could have explained it did.

        A bearing that was not is no mark against its node if it was `helpful`: another of the same snapshot was.
        """
        for row in np.flatnonzero(judged).tolist():
            record = self._current[row]
            target = self._wild / 4 if explained[row] else self._wild if helpful[row] else 0.9
            record.wild += (target - record.wild) / _WILD_MEMORY
            if not explained[row]:
                record.note_unexplained(angles[row], float(self._variances[row]), self._step)

    def _enrol(self, node: str, stated: bool) -> _Record:
        self._records[node] = _Record(_FIRST_EXTRA if stated else TYPICAL_SIGMA**2, self._wild)
        return self._records[node]


def steady_width(variance: float) -> float:
    """The standard deviation of one bearing of a steady source about the one before."""
    return math.sqrt(2 * variance + math.radians(0.5) ** 2)
