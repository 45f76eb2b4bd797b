"""Where another source may be: the crossings of the bearings that the scene leaves free."""

from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.rays import cross
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.sight import angles_of
from soundpost_fusion.estimators.still.batch import Batch
from soundpost_fusion.estimators.still.model import Explanation
from soundpost_fusion.estimators.still.scene import Scene
from soundpost_fusion.estimators.still.views import LASTING

_NEAR_MISS = float(np.radians(6.0))  # echoes and other sources pull a bearing this far, whatever its sigma
_SOUNDING = 5.0  # seconds either side of its bearings in which a source is taken to be sounding
_PAIRS = 300  # crossings tried in one search
_JUDGES = 500  # unexplained bearings that they are scored against
_BACKGROUND = 4.0  # how much wider than a source the surroundings are that it must stand out from


def looseness(batch: Batch, scene: Scene, explanation: Explanation) -> Floats:
    """(n,) how free each bearing is to support a new source.

    A source may be straddling two: then it takes several bearings from one node in one snapshot, or scatters widely.
    """
    taken, strain = _taken(batch, explanation), np.where(batch.stated, scene.scales, 1)[batch.node]
    held = (explanation.shares / np.maximum(taken, strain)).sum(0)
    return np.asarray(np.maximum(1 - held, 0) * ~near_misses(batch, explanation).any(0))


def _taken(batch: Batch, explanation: Explanation) -> Floats:
    """(k, n) how many bearings each source takes from the node and snapshot of each bearing."""
    _, scans = np.unique(batch.slot * len(batch.centres) + batch.node, return_inverse=True)
    taken = np.array([np.bincount(scans, shares)[scans] for shares in explanation.shares], float)
    return taken.reshape(-1, len(scans))


def near_misses(batch: Batch, explanation: Explanation) -> Mask:
    """(k, n) the bearings that point near a sounding source when it has none: likelier its own than a neighbour's."""
    heard, so_far = batch.sightings.heard, np.pad(explanation.shares.cumsum(1), ((0, 0), (1, 0)))
    first, last = np.searchsorted(heard, [heard - _SOUNDING, heard + _SOUNDING])
    near = (explanation.errors**2 * (explanation.weights > 0)).sum(-1) < _NEAR_MISS**2
    return np.asarray(near & (so_far[:, last] - so_far[:, first] > 1.5) & (_taken(batch, explanation) < 0.5))


def crossings(sightings: Sightings, biases: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Where pairs of bearings, drawn by their weights and less their offsets (n, angles), meet in front of their nodes.

    Half the pairs are near in time, for sources that sound briefly; the rest are not, for a node that moves.
    """
    rows, columns = np.nonzero(np.isfinite(sightings.surprise))
    total = np.cumsum(weights[rows] * np.exp(-sightings.surprise[rows, columns]))
    first = rng.random(_PAIRS) * total[-1]
    second = np.where(np.arange(_PAIRS) % 2, first + rng.normal(0, 4, _PAIRS), rng.random(_PAIRS) * total[-1])
    picks = np.searchsorted(total, [first, second % total[-1]]).clip(max=len(rows) - 1)
    rows, columns = rows[picks], columns[picks]
    angles, places = sightings.candidates[rows, columns] - biases[rows, 0], sightings.places[rows]
    spots, ranges = cross(places, angles)
    if sightings.dimensions == 3:
        tilted = np.isfinite(sightings.elevation_sigmas[rows])
        rise = np.tan(np.clip(sightings.elevations[rows] - biases[rows, 1], -1.5, 1.5)) * tilted
        spots = np.column_stack([spots, np.average(places[..., 2] + ranges * rise, 0, tilted + 1e-9)])
    return np.asarray(spots[(ranges > 0).all(0)])


def propose(batch: Batch, scene: Scene, loose: Floats, rng: np.random.Generator) -> tuple[Floats, Floats] | None:
    """The most promising crossing of unexplained bearings, and how well each bearing (n,) supports it.

    What one steady node hears says nothing of range, so the best such node's support does not count. Support from
    several nodes in the same snapshot counts twice: a ghost is made of sources that need not sound together.
    """
    if loose.sum() < 3:
        return None
    sightings, biases = batch.sightings, scene.biases[batch.node]
    spots = crossings(sightings, biases, loose, rng)
    spots = spots[batch.ranges(spots).min(1) <= batch.options.max_range]
    if not len(spots):
        return None
    rows = np.flatnonzero(loose > 0.05)
    if len(rows) > _JUDGES:  # whole snapshots are kept, so that what sounded together stays together
        _, slots = np.unique(batch.slot[rows], return_inverse=True)
        rows = rows[(rng.random(slots.max() + 1) < _JUDGES / len(rows))[slots] | (slots == slots[-1])]
    if not len(rows):
        return None
    judges = replace(batch, sightings=sightings.select(rows), node=batch.node[rows])
    near, around = (_support(judges, scene, spots, width) * loose[rows] for width in (1, _BACKGROUND))
    excess = judges.by_node(near - around / _BACKGROUND)
    corroborated = excess.clip(0).sum(1) - (excess * batch.steady(spots)).max(1, initial=0)
    starts = np.flatnonzero(np.diff(batch.slot[rows], prepend=batch.slot[0] - 1))
    together = near.sum(1) - np.maximum.reduceat(near, starts, axis=1).sum(1)
    best = int(np.argmax(corroborated + together * (np.count_nonzero(np.bincount(judges.node)) > 1)))
    if corroborated[best] < 1:
        return None
    return spots[best], _support(batch, scene, spots[best : best + 1], 1)[0] * loose


def _support(batch: Batch, scene: Scene, spots: Floats, width: float) -> Floats:
    """(k, n) from 1 for a bearing that points at a spot down to 0, with the width of bearings multiplied."""
    sightings, node = batch.sightings, batch.node
    expected = angles_of(spots[:, None] - sightings.places) + scene.biases[node]
    slack = scene.bias_sigmas[node] ** 2 + (2 * LASTING) ** 2
    variance = ((sightings.sigmas * scene.scales[node]) ** 2 + slack[:, 0]) * 2 * width**2
    cost = np.full(expected.shape[:2], np.inf)
    for angles, surprise in zip(sightings.candidates.T, sightings.surprise.T, strict=True):
        cost = np.minimum(cost, wrap(angles - expected[..., 0]) ** 2 / variance + surprise - sightings.surprise[:, 0])
    if sightings.dimensions == 3:
        variance = ((sightings.elevation_sigmas * scene.scales[node]) ** 2 + slack[:, 1]) * 2
        cost += (sightings.elevations - expected[..., 1]) ** 2 / variance
    return np.asarray(np.exp(-cost.clip(0, 30)))
