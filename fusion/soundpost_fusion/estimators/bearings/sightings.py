"""Bearing records as arrays, in radians, about a local origin and time: what every bearing estimator works on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import wrap
from soundpost_common.records import Bearing
from soundpost_fusion.estimators.sight import Sight, sight

TYPICAL_SIGMA = float(np.radians(3.0))
"""Stands in for a missing sigma until the scale has been estimated."""

BIAS_SIGMA = float(np.radians(10.0))
"""How far off its stated heading a node that was set down by eye is taken to be, before any bearing."""


@dataclass(frozen=True)
class Sightings:
    """n bearings, each with up to k candidate directions.

    Attributes:
        nodes: (n,) names.
        places: (n, dimensions) of the nodes, less `origin`.
        heard: (n,) times, less `epoch`; zero where a bearing has no time.
        candidates: (n, k) directions: the reported one first, then its mirror and alternatives.
        surprise: (n, k) minus the log of each candidate's probability; infinite in the padding.
        sigmas: (n,).
        stated: (n,) whether the sigma came with the bearing.
        elevations: (n,), and `elevation_sigmas`, which are infinite where there is no elevation.
    """

    nodes: np.ndarray[tuple[int, ...], np.dtype[np.str_]]
    places: Floats
    heard: Floats
    candidates: Floats
    surprise: Floats
    sigmas: Floats
    stated: Mask
    elevations: Floats
    elevation_sigmas: Floats
    origin: Floats
    epoch: float
    speed_of_sound: float

    @classmethod
    def of(
        cls,
        bearings: Sequence[Bearing],
        speed_of_sound: float,
        dimensions: int | None = None,
        *,
        epoch: float = 0.0,
        origin: Floats | None = None,
    ) -> "Sightings":
        """From records. By default the origin is the nodes' centre, and there are 3 dimensions only with elevations."""
        dimensions = dimensions or (3 if any(b.elevation is not None for b in bearings) else 2)
        rows = [
            (b.east, b.north, b.up, b.time, b.bearing, b.sigma, b.elevation, b.elevation_sigma or b.sigma)
            for b in bearings
        ]
        table = np.array(rows, float).reshape(-1, 8)
        places, angles = table[:, :dimensions], np.radians(table[:, 4:])
        origin = places.mean(0) if origin is None else origin
        stated, missing = angles[:, 1] > 0, np.isnan(angles[:, 2])
        candidates, surprise = _candidates(bearings, angles[:, 0])
        return cls(
            nodes=np.array([b.node for b in bearings], np.str_),
            places=places - origin,
            heard=np.where(np.isnan(table[:, 3]), 0.0, table[:, 3] - epoch),
            candidates=candidates,
            surprise=surprise,
            sigmas=np.where(stated, angles[:, 1], TYPICAL_SIGMA),
            stated=stated,
            elevations=np.where(missing, 0.0, angles[:, 2]),
            elevation_sigmas=np.where(missing, np.inf, np.where(angles[:, 3] > 0, angles[:, 3], TYPICAL_SIGMA)),
            origin=origin,
            epoch=epoch,
            speed_of_sound=speed_of_sound,
        )

    def __len__(self) -> int:
        return len(self.heard)

    @property
    def dimensions(self) -> int:
        """2 or 3."""
        return int(self.places.shape[1])

    @property
    def angles(self) -> Floats:
        """(n,) the reported bearings."""
        return self.candidates[:, 0]

    @property
    def spread(self) -> float:
        """The root mean square distance of the nodes from their centre."""
        return float(np.sqrt(self.places[:, :2].var(0).sum()))

    def select(self, rows: Mask | Ints) -> "Sightings":
        """Some of the bearings, about the same origin and epoch."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _PER_BEARING})

    def followed_by(self, other: "Sightings") -> "Sightings":
        """These bearings and then others about the same origin."""
        width = max(self.candidates.shape[1], other.candidates.shape[1])
        parts = [
            replace(
                part,
                heard=part.heard + (part.epoch - self.epoch),
                candidates=np.pad(part.candidates, padding, "edge"),
                surprise=np.pad(part.surprise, padding, constant_values=np.inf),
            )
            for part in (self, other)
            for padding in [((0, 0), (0, width - part.candidates.shape[1]))]
        ]
        joined: dict[str, Any] = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _PER_BEARING}
        return replace(self, **joined)

    def with_scale(self, sigma: float) -> "Sightings":
        """With this sigma for the bearings that came without one."""
        assumed = ~self.stated & (self.elevation_sigmas == self.sigmas)
        return replace(
            self,
            sigmas=np.where(self.stated, self.sigmas, sigma),
            elevation_sigmas=np.where(assumed, sigma, self.elevation_sigmas),
        )

    def sight(self, motion: Floats) -> Sight:
        """How a source with this motion (..., order, dimensions), at `epoch` and about `origin`, looks."""
        return sight(motion, self.places, self.heard, self.speed_of_sound)

    def residuals(self, predicted: Floats) -> Floats:
        """(..., n) measured minus predicted bearings, each taking its likeliest candidate."""
        return wrap(self.angles - predicted) if self.candidates.shape[1] == 1 else self.choose(predicted)[0]

    def choose(self, predicted: Floats) -> tuple[Floats, Floats]:
        """The residuals, and the surprise of the candidates that they are of."""
        each = wrap(self.candidates - predicted[..., None])
        best = ((each / self.sigmas[:, None]) ** 2 / 2 + self.surprise).argmin(-1)
        return np.take_along_axis(each, best[..., None], -1)[..., 0], self.surprise[np.arange(len(self)), best]


_PER_BEARING = [field.name for field in fields(Sightings) if field.name not in ("origin", "epoch", "speed_of_sound")]


def _candidates(bearings: Sequence[Bearing], angles: Floats) -> tuple[Floats, Floats]:
    others = [(() if b.mirror is None else ((b.mirror, 1.0),)) + b.alternatives for b in bearings]
    count = 1 + max(map(len, others), default=0)
    candidates, odds = np.repeat(angles[:, None], count, 1), np.zeros((len(angles), count))
    odds[:, 0] = 1
    for row, pairs in enumerate(others):
        for column, (degrees, chance) in enumerate(pairs, 1):
            candidates[row, column], odds[row, column] = np.radians(degrees), chance
    with np.errstate(divide="ignore"):
        return candidates, -np.log(odds / odds.sum(1, keepdims=True))
