"""Global search: exact solutions of the smallest subsets of bearings, scored against all of them, then refined."""

import itertools
import math
from functools import lru_cache

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.errors import NoEstimate
from soundpost_common.geometry import direction
from soundpost_fusion.estimators.bearings.fit import SPEED_SIGMA, Loss, refine, require_geometry, squared_errors
from soundpost_fusion.estimators.bearings.rays import cross, heights
from soundpost_fusion.estimators.bearings.sightings import Sightings

_SUBSETS = 256  # with half the bearings wild, a clean subset of four is then missed once in ten million times
_REFINED = 8
_AHEAD = 1e-4  # metres: bearings from one place cross at that place, which is no answer


def search(sightings: Sightings, order: int, loss: Loss) -> tuple[Floats, Floats]:
    """The best local optima, as motions (s, order, dimensions) and costs (s,), cheapest first. They may repeat."""
    motions, costs = refine(sightings, _starts(sightings, order, loss), loss)
    ranking = np.argsort(costs, kind="stable")
    return motions[ranking], costs[ranking]


def _starts(sightings: Sightings, order: int, loss: Loss) -> Floats:
    """The most promising crossings of the bearings, as motions (s, order, dimensions)."""
    require_geometry(sightings)
    motions = _still_crossings(sightings)[:, None]
    if order == 2:
        motions = np.concatenate([np.concatenate([motions, np.zeros_like(motions)], 1), _moving_crossings(sightings)])
    if not len(motions):
        if np.abs(np.sin(sightings.angles - sightings.angles[0])).max() < sightings.sigmas.max():
            raise NoEstimate("parallel", "the bearings are parallel")
        raise NoEstimate("behind", "the bearings meet only behind the nodes")
    if sightings.dimensions == 3:
        motions = np.pad(motions, ((0, 0), (0, 0), (0, 1)))
        motions[:, 0, 2] = heights(sightings, motions[:, 0, :2])
    # A crossing carries the whole error of its few bearings, so the others are judged at twice their sigma.
    costs = loss(squared_errors(sightings, motions) / 4)[0].sum(-1)
    return motions[np.argsort(costs, kind="stable")[:_REFINED]]


def _still_crossings(sightings: Sightings) -> Floats:
    """(s, 2) where pairs of rays cross in front of their nodes."""
    rows, angles = _rays(sightings, 2)
    spots, ranges = cross(sightings.places[rows.T], angles.T)
    return np.asarray(spots[(ranges > _AHEAD).all(0)])


def _moving_crossings(sightings: Sightings) -> Floats:
    """(s, 2, 2) steady motions that lie on each of four rays at its time, in front of its node."""
    rows, angles = _rays(sightings, 4)
    along, across = direction(angles), direction(angles + np.pi / 2)
    places, heard = sightings.places[rows][..., :2], sightings.heard[rows][..., None]
    matrix = np.concatenate([across, across * heard], -1)
    normal = matrix.swapaxes(1, 2) @ matrix + np.diag(np.repeat([1e-13, SPEED_SIGMA**-2], 2))
    solvable = np.linalg.det(normal) > 1e-10
    target = matrix.swapaxes(1, 2) @ (across * places).sum(-1)[..., None]
    motions = np.zeros((len(rows), 2, 2))
    motions[solvable] = np.linalg.solve(normal[solvable], target[solvable]).reshape(-1, 2, 2)
    ranges = ((motions[:, :1] + motions[:, 1:] * heard - places) * along).sum(-1)
    return np.asarray(motions[solvable & (ranges > _AHEAD).all(-1)])


def _rays(sightings: Sightings, size: int) -> tuple[Ints, Floats]:
    """Subsets (s, size) of the bearings' candidates, as their rows and angles."""
    rows, columns = np.nonzero(np.isfinite(sightings.surprise))
    subsets = _subsets(len(rows), size)
    return rows[subsets], sightings.candidates[rows, columns][subsets]


@lru_cache(maxsize=256)
def _subsets(count: int, size: int) -> Ints:
    """All subsets of this size, or a fixed random sample of them."""
    if math.comb(count, size) <= _SUBSETS:
        return np.array(list(itertools.combinations(range(count), size)), int).reshape(-1, size)
    return np.random.default_rng(count).integers(count, size=(_SUBSETS, size))
