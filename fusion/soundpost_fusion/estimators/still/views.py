"""Views: all that one node saw of one source from about one place, as a single bearing; and the joint fit to them.

Merging bearings into views bounds memory, and stops an hour of bearings that share one error from counting as
thousands of independent ones.
"""

from dataclasses import dataclass, fields

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA
from soundpost_fusion.estimators.sight import angles_of, sight

LASTING = float(np.radians(0.5))
"""The least error that the bearings of a view are taken to share: from survey, reflections and refraction."""

STRAY = float(np.radians(3.0))
"""A view farther than this from the fit, and than four of its own sigmas, pulls no harder (Huber's loss)."""

LONGEST_STEP = 0.3
"""Of a source's range: longer ones outrun the linearisation."""


@dataclass(frozen=True)
class Views:
    """m views, with one angle each in 2-D and two in 3-D.

    Attributes:
        source: (m,) indices, and `node`.
        places: (m, dimensions) of the node.
        angles: (m, angles) as measured, offset included.
        weights: (m, angles) the sum of 1 / sigma^2 over the bearings.
        lasting: (m,) the sigma of the error that they share.
    """

    source: Ints
    node: Ints
    places: Floats
    angles: Floats
    weights: Floats
    lasting: Floats

    @classmethod
    def none(cls, dimensions: int) -> "Views":
        """No views."""
        indices, angles = np.zeros(0, int), np.zeros((0, dimensions - 1))
        return cls(indices, indices, np.zeros((0, dimensions)), angles, angles, np.zeros(0))

    def __add__(self, other: "Views") -> "Views":
        return Views(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def select(self, rows: Mask) -> "Views":
        """Some of the views."""
        return Views(*(getattr(self, f.name)[rows] for f in fields(self)))


@dataclass(frozen=True)
class Adjustment:
    """Positions (k, dimensions) and offsets (nodes, angles), and their uncertainty."""

    positions: Floats
    biases: Floats
    covs: Floats
    bias_sigmas: Floats


def condense(views: Views, positions: Floats, cell: float) -> Views:
    """Merge the views that share a source, a node, and a cell of `cell` radians in direction and in log range.

    It is their misses that are averaged, so a node that moved within the cell leaves no bias.
    """
    offsets = positions[views.source] - views.places
    seen = angles_of(offsets)
    cells = np.rint(np.column_stack([seen, np.log1p(np.linalg.norm(offsets, axis=1)) / 4]) / cell).astype(int)
    key = views.source * (views.node.max(initial=0) + 1) + views.node
    for column in cells.T:
        key = key * 1024 + column + 512
    _, first, group = np.unique(key, return_index=True, return_inverse=True)

    def total(values: Floats) -> Floats:
        return np.stack([np.bincount(group, column) for column in values.T], 1)

    weights, share = total(views.weights), views.weights[:, :1]
    places = total(views.places * share) / weights[:, :1]
    misses = total(wrap(views.angles - seen) * views.weights) / np.where(weights > 0, weights, 1)
    lasting = np.bincount(group, views.lasting * share[:, 0]) / weights[:, 0]
    source = views.source[first]
    return Views(source, views.node[first], places, angles_of(positions[source] - places) + misses, weights, lasting)


def adjust(views: Views, positions: Floats, biases: Floats, *, biased: bool, reach: float) -> Adjustment:
    """One robust Gauss-Newton step of all positions and, if `biased`, all offsets together.

    A position's covariance allows for the unknown offsets, and is widened when its views disagree. `reach` bounds it.
    """
    (count, size), turns = positions.shape, biases.shape[1]
    seen = sight(positions[views.source][:, None], views.places[:, None], np.zeros(1), 1.0)
    slopes = [seen.bearing_jacobian(), *([seen.elevation_jacobian()] if size == 3 else [])]
    jacobian = np.concatenate(slopes, 1)
    columns = np.broadcast_to((views.source[:, None] * size + np.arange(size))[:, None], jacobian.shape)
    prior, pull = np.full(positions.size, reach**-2), np.zeros(positions.size)
    if biased:
        own = positions.size + views.node[:, None] * turns + np.arange(turns)
        jacobian = np.concatenate([jacobian, np.ones((*own.shape, 1))], -1)
        columns = np.concatenate([columns, own[..., None]], -1)
        prior = np.concatenate([prior, np.full(biases.size, BIAS_SIGMA**-2)])
        pull = np.concatenate([pull, -biases.ravel() / BIAS_SIGMA**2])

    errors = wrap(views.angles - angles_of(seen.offset[:, 0]) - biases[views.node])
    weights = views.weights / (1 + views.weights * views.lasting[:, None] ** 2)
    weights = weights / np.maximum((errors**2 * np.minimum(STRAY**-2, weights / 16)).sum(1, keepdims=True), 1) ** 0.5
    weighted, unknowns = jacobian * weights[..., None], len(prior)
    pairs = columns[..., None] * unknowns + columns[..., None, :]
    products = weighted[..., None] * jacobian[..., None, :]
    normal = np.bincount(pairs.ravel(), products.ravel(), unknowns**2).reshape(unknowns, unknowns) + np.diag(prior)
    cov = np.linalg.inv(normal * (1 + 1e-12 * np.eye(unknowns)))
    step = cov @ (pull + np.bincount(columns.ravel(), (weighted * errors[..., None]).ravel(), unknowns))

    def by_source(values: Floats) -> Floats:
        return np.asarray(np.bincount(views.source, values, count), float)

    moves = step[: positions.size].reshape(count, size)
    ranges = (by_source(seen.distance[:, 0] * weights[:, 0]) + 1e-9 * reach) / (by_source(weights[:, 0]) + 1e-9)
    overshoot = np.maximum(np.linalg.norm(moves, axis=1) / (LONGEST_STEP * ranges), 1)
    if biased:
        overshoot[:] = overshoot.max(initial=1)  # positions and offsets make up for each other, so must keep in step
        biases = biases + step[positions.size :].reshape(biases.shape) / overshoot.max(initial=1)
    freedom = np.maximum(by_source((views.weights > 0).sum(1)) - size, 0)
    widening = np.maximum((by_source((errors**2 * weights).sum(1)) + 1) / (freedom + 1), 1)
    blocks = np.arange(positions.size).reshape(count, size)
    covs = cov[blocks[:, :, None], blocks[:, None, :]] * widening[:, None, None]
    sigmas = np.sqrt(cov.diagonal()[positions.size :]).reshape(biases.shape) if biased else np.zeros_like(biases)
    return Adjustment(positions + moves / overshoot[:, None], biases, covs, sigmas)
