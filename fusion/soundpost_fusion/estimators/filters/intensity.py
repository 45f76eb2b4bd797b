"""The sequential Monte Carlo intensity filter of Schikora et al. 2011, with or without the nodes' offsets in its state.

The intensity is held as clouds of equally weighted particles, each with a mass: the number of sources expected in it.
A bearing gives birth to a cloud along its ray, and the cloud stays in polar coordinates about the place of its birth.
There the ray is a straight, Gaussian ridge, which resampling from a kernel keeps sharp.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import direction, wrap
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA, Sightings
from soundpost_fusion.estimators.filters.particle import regularised, systematic, temper
from soundpost_fusion.estimators.sight import angles_of

PARTICLES = 15_000

# The paper's probabilities. Its phi is the state of a source that is absent, and the origin of clutter.
BIRTH = 0.2
DEATH = 0.01
DETECTION = 0.9
ABSENT_DETECTION = 0.1
FIRST_ABSENT = 2.0

_NEAREST = 1e-4  # of the greatest range; births are spread evenly in log range between the two
_FAINT_BIRTH = 0.01  # less mass than this starts no cloud of its own
_DEAD = 1e-6  # the mass left of a source after six misses in a row
_CLOUDS = 24
_SAME = 9.0  # squared sigmas within which two clouds are one source
_ALIKE = 0.25  # of the range: clouds longer than this are rays, whose overlap means nothing
_UNKNOWN_RISE = 0.3  # radians of sigma for a birth from a bearing without an elevation


@dataclass(frozen=True)
class Cloud:
    """Particles that stand for one possible source.

    Attributes:
        anchor: (dimensions,) where the bearing that started it was taken.
        points: (count, dimensions + offsets) log range and angles from there, then each node's offset in each angle.
        label: lasts as long as the cloud.
        hits: how many bearings it has explained.
    """

    anchor: Floats
    points: Floats
    mass: float
    label: int
    hits: int = 1

    @property
    def positions(self) -> Floats:
        """(count, dimensions)."""
        return _positions(self.anchor, self.points)

    @property
    def offsets(self) -> Floats:
        """(count, nodes, angles)."""
        size = len(self.anchor)
        return self.points[:, size:].reshape(len(self.points), -1, size - 1)


@dataclass(frozen=True)
class Intensity:
    """The clouds, the intensity of absent sources, the number of nodes with offsets, and the labels used so far."""

    clouds: tuple[Cloud, ...] = ()
    absent: float = FIRST_ABSENT
    nodes: int = 0
    labels: int = 0


class _Plan(NamedTuple):
    """A cloud to be made: from a parent or by birth, and with the bearing in a row or with none."""

    parent: Cloud | None
    row: int | None
    mass: float
    label: int


def with_node(intensity: Intensity, rng: np.random.Generator) -> Intensity:
    """With the offsets of one more node in every particle, drawn from their prior."""
    clouds = tuple(
        replace(c, points=np.hstack([c.points, rng.normal(0, BIAS_SIGMA, (len(c.points), len(c.anchor) - 1))]))
        for c in intensity.clouds
    )
    return replace(intensity, clouds=clouds, nodes=intensity.nodes + 1)


def scan(
    intensity: Intensity, sightings: Sightings, node: int | None, reach: float, rng: np.random.Generator
) -> tuple[Intensity, list[int | None]]:
    """Steps 1 to 6 for the bearings of one node in one snapshot. `node` indexes its offsets, if they are in the state.

    Also gives, for each bearing, the label of the older cloud that more likely than not made it.
    """
    clouds = intensity.clouds
    masses = np.array([cloud.mass for cloud in clouds])
    born, absent = BIRTH * intensity.absent, (1 - BIRTH) * intensity.absent + DEATH * masses.sum()
    masses *= 1 - DEATH

    # (10), with every likelihood a density over the same space of directions.
    tilted = np.isfinite(sightings.elevation_sigmas) & (sightings.dimensions == 3)
    even = np.where(tilted, 1 / (2 * np.pi**2), 1 / (2 * np.pi))
    found, missed = np.zeros((len(clouds), len(sightings))), np.zeros(len(clouds))
    for index, cloud in enumerate(clouds):
        positions = cloud.positions
        chance = DETECTION * (np.linalg.norm(positions - sightings.places[0], axis=1) <= reach)
        densities = np.exp(_fits(positions, cloud.points, sightings, node))
        found[index] = masses[index] * (densities @ chance) / len(chance)
        missed[index] = masses[index] * (1 - chance.mean())
    expected = (ABSENT_DETECTION * absent + DETECTION * born) * even + found.sum(0)
    found /= expected
    absent *= 1 - ABSENT_DETECTION + ABSENT_DETECTION * float((even / expected).sum())

    labels = itertools.count(intensity.labels)
    plans, makers = _plans(clouds, found, missed, DETECTION * born * even / expected, labels)

    # Step 6. Sharing particles by the fourth root of mass lets a source outlive a few misses.
    portions = np.array([plan.mass for plan in plans]) ** 0.25
    counts = np.maximum(PARTICLES * portions / max(portions.sum(), 1e-9), 50).astype(int).tolist()
    fresh = []
    for (parent, row, mass, label), count in zip(plans, counts, strict=True):
        one = sightings.select(np.array([row or 0]))
        if parent is None:
            fresh.append(Cloud(one.places[0], _birth(one, node, intensity.nodes, reach, count, rng), mass, label))
        elif row is None:
            kept = rng.permutation(len(parent.points))[:count]
            fresh.append(replace(parent, points=parent.points[kept], mass=mass))
        else:
            hits = parent.hits + 1 if label == parent.label else 1
            fresh.append(Cloud(parent.anchor, _correct(parent, one, node, count, rng), mass, label, hits))
    return Intensity(_merge(fresh), absent, intensity.nodes, next(labels)), makers


def _plans(
    clouds: tuple[Cloud, ...], found: Floats, missed: Floats, births: Floats, labels: Iterator[int]
) -> tuple[list[_Plan], list[int | None]]:
    """Step 4: the heaviest hypotheses, from the masses `found` (clouds, n), `missed` (clouds,) and of `births` (n,).

    A cloud that explains a bearing becomes that hypothesis, and keeps the mass of its having been missed.
    """
    plans: list[_Plan] = []
    makers: list[int | None] = [None] * len(births)
    for cloud, shares, unseen in zip(clouds, found, missed.tolist(), strict=True):
        best = int(shares.argmax()) if shares.max() > unseen else None
        plans.append(_Plan(cloud, best, unseen + (0 if best is None else shares[best]), cloud.label))
        for row in np.flatnonzero(shares > _FAINT_BIRTH).tolist():
            label = cloud.label if row == best else next(labels)
            if row != best:
                plans.append(_Plan(cloud, row, shares[row], label))
            if shares[row] > 0.5:
                makers[row] = label
    plans += [_Plan(None, row, births[row], next(labels)) for row in np.flatnonzero(births > _FAINT_BIRTH).tolist()]
    return sorted((plan for plan in plans if plan.mass > _DEAD), key=lambda plan: -plan.mass)[:_CLOUDS], makers


def moments(cloud: Cloud) -> tuple[Floats, Floats]:
    """Step 7: the mean and covariance of a cloud's positions."""
    positions = cloud.positions
    return positions.mean(0), np.cov(positions.T) + 1e-12 * np.eye(len(cloud.anchor))


def _positions(anchor: Floats, points: Floats) -> Floats:
    ranges = np.exp(np.minimum(points[:, :1], 20))
    return np.asarray(anchor + ranges * direction(*points[:, 1 : len(anchor)].T))


def _fits(positions: Floats, points: Floats, sightings: Sightings, node: int | None) -> Floats:
    """(n, count) the log of (12), normalised, and summed over each bearing's candidates."""
    size = sightings.dimensions
    expected = angles_of(positions - sightings.places[:, None])
    if node is not None:
        expected += points[:, size + node * (size - 1) :][:, : size - 1]
    sigmas = sightings.sigmas[:, None]
    each = [
        -((wrap(angles[:, None] - expected[..., 0]) / sigmas) ** 2) / 2 - surprise[:, None]
        for angles, surprise in zip(sightings.candidates.T, sightings.surprise.T, strict=True)
    ]
    logs = np.logaddexp.reduce(each) - np.log(np.sqrt(2 * np.pi) * sigmas)
    if size == 3:
        widths = sightings.elevation_sigmas[:, None]
        logs -= ((sightings.elevations[:, None] - expected[..., 1]) / widths) ** 2 / 2
        logs -= np.where(np.isfinite(widths), np.log(np.sqrt(2 * np.pi) * widths), 0)
    return np.asarray(np.maximum(logs, -300))  # underflow is slow


def _birth(one: Sightings, node: int | None, nodes: int, reach: float, count: int, rng: np.random.Generator) -> Floats:
    """Particles that would give this bearing, whatever their range and offsets."""
    turns = one.dimensions - 1
    offsets = rng.normal(0, BIAS_SIGMA, (count, nodes, turns))
    bearings = one.candidates[0, systematic(np.exp(-one.surprise[0]), count, rng)]
    angles = np.column_stack([rng.normal(bearings, one.sigmas[0]), np.zeros((count, turns - 1))])
    angles[:, 1:] = rng.normal(one.elevations[0], min(one.elevation_sigmas[0], _UNKNOWN_RISE), (count, turns - 1))
    angles -= 0 if node is None else offsets[:, node]
    return np.column_stack([np.log(reach) + np.log(_NEAREST) * rng.random(count), angles, offsets.reshape(count, -1)])


def _correct(cloud: Cloud, one: Sightings, node: int | None, count: int, rng: np.random.Generator) -> Floats:
    def fit(points: Floats) -> Floats:
        return np.asarray(_fits(_positions(cloud.anchor, points), points, one, node)[0])

    return regularised(*temper(cloud.points, fit, rng), count, rng)


def _merge(clouds: list[Cloud]) -> tuple[Cloud, ...]:
    """Give the mass of each compact cloud to an older one in the same place."""
    kept: list[Cloud] = []
    compact: list[tuple[int, Floats, Floats]] = []
    for cloud in sorted(clouds, key=lambda cloud: -cloud.hits):
        mean, cov = moments(cloud)
        if np.trace(cov) < _ALIKE**2 * np.sum((mean - cloud.anchor) ** 2):
            same = (
                k for k, there, blur in compact if (mean - there) @ np.linalg.solve(cov + blur, mean - there) < _SAME
            )
            if (older := next(same, None)) is not None:
                kept[older] = replace(kept[older], mass=kept[older].mass + cloud.mass)
                continue
            compact.append((len(kept), mean, cov))
        kept.append(cloud)
    return tuple(kept)
