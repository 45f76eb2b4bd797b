"""Global search: exact solutions of the smallest subsets of bearings, scored against all of them, then refined."""

import itertools
import math
from functools import lru_cache

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.errors import NoEstimate
from soundpost_common.geometry import direction
from soundpost_fusion.estimators.bearings.fit import SPEED_SIGMA, Loss, refine, require_geometry, squared_errors
from soundpost_fusion.estimators.bearings.sightings import Sightings

_SUBSETS = 256  # with half the bearings wild, a clean subset of four is then missed once in ten million times
_REFINED = 8


def search(sightings: Sightings, order: int, loss: Loss) -> tuple[Floats, Floats]:
    """The best local optima, as motions (s, order, dimensions) and costs (s,), cheapest first. They may repeat."""
    motions, costs = refine(sightings, starts(sightings, order, loss), loss)
    ranking = np.argsort(costs, kind="stable")
    return motions[ranking], costs[ranking]


def starts(sightings: Sightings, order: int, loss: Loss) -> Floats:
    """The most promising crossings of the bearings, as motions (s, order, dimensions)."""
    require_geometry(sightings)
    motions = _crossings(sightings, 1)
    if order == 2:
        motions = np.concatenate([np.concatenate([motions, np.zeros_like(motions)], 1), _crossings(sightings, 2)])
    if not len(motions):
        if np.abs(np.sin(sightings.angles - sightings.angles[0])).max() < sightings.sigmas.max():
            raise NoEstimate("parallel", "the bearings are parallel")
        raise NoEstimate("behind", "the bearings meet only behind the nodes")
    # A crossing carries the whole error of its few bearings, so the others are judged at twice their sigma.
    costs = loss(squared_errors(sightings, motions) / 4)[0].sum(-1)
    return motions[np.argsort(costs, kind="stable")[:_REFINED]]


def _crossings(sightings: Sightings, order: int) -> Floats:
    """The motions that lie on every ray of a subset, in front of its nodes."""
    rows, columns = np.nonzero(np.isfinite(sightings.surprise))
    subsets = _subsets(len(rows), 2 * order)
    rows, angles = rows[subsets], sightings.candidates[rows, columns][subsets]
    along, across = direction(angles), direction(angles + np.pi / 2)
    places, heard = sightings.places[rows][..., :2], sightings.heard[rows][..., None]
    matrix = across if order == 1 else np.concatenate([across, across * heard], -1)
    normal = matrix.swapaxes(1, 2) @ matrix + np.diag(np.repeat([1e-13, SPEED_SIGMA**-2][:order], 2))
    solvable = np.linalg.det(normal) > 1e-10
    target = matrix.swapaxes(1, 2) @ (across * places).sum(-1)[..., None]
    motions = np.zeros((len(rows), order, 2))
    motions[solvable] = np.linalg.solve(normal[solvable], target[solvable]).reshape(-1, order, 2)
    spots = motions[:, :1] + (motions[:, 1:] * heard if order == 2 else 0)
    ranges = ((spots - places) * along).sum(-1)
    ahead = solvable & (ranges > 1e-4).all(-1)
    return _with_heights(sightings, motions[ahead]) if sightings.dimensions == 3 else motions[ahead]


def _with_heights(sightings: Sightings, motions: Floats) -> Floats:
    tilted = sightings.select(np.isfinite(sightings.elevation_sigmas))
    ranges = np.linalg.norm(motions[:, :1] - tilted.places[:, :2], axis=-1)
    lifted = np.concatenate([motions, np.zeros_like(motions[..., :1])], -1)
    if len(motions):
        lifted[:, 0, 2] = np.median(tilted.places[:, 2] + ranges * np.tan(tilted.elevations), axis=-1)
    return lifted


@lru_cache(maxsize=256)
def _subsets(count: int, size: int) -> Ints:
    """All subsets of this size, or a fixed random sample of them."""
    if math.comb(count, size) <= _SUBSETS:
        return np.array(list(itertools.combinations(range(count), size)), int).reshape(-1, size)
    return np.random.default_rng(count).integers(count, size=(_SUBSETS, size))
