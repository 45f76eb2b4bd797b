"""Which bearing belongs to which target."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.sight import sight
from soundpost_fusion.tracking.auto.scan import Scan, error_density
from soundpost_fusion.tracking.auto.target import Target

_TARGETS_HEARD = 10  # a node is taken to hear only its nearest few, which keeps the cost local
_CROWD, _BEYOND_CROWD = 32, 3.0  # nor a target more than 3 times as far off as that target's nearest 32 bearings
_MERGING = np.radians(12.0)  # sources closer than this may pull on each other's peak
_LOUD_ENOUGH = 2.5  # a source up to this many times farther than another can still pull


@dataclass(frozen=True)
class Prospect:
    """The rows of a scan that might be one target's, nearest first, and how well each fits it.

    `odds` are those of its being this target's against its being clutter.
    """

    rows: Ints
    distances: Floats
    residuals: Floats
    odds: Floats


def prospects(targets: Sequence[Target], scan: Scan, max_range: float) -> list[Prospect]:
    """For each target."""
    if not targets:
        return []
    positions = np.array([target.position for target in targets])
    count = min(len(targets), _TARGETS_HEARD)
    _, nearest = KDTree(positions).query(
        scan.sightings.places[:, :2], list(range(1, count + 1)), distance_upper_bound=max_range
    )
    owners = np.asarray(nearest).ravel()
    order = np.argsort(owners, kind="stable")
    edges = np.searchsorted(owners[order], np.arange(len(targets) + 1))
    return [_prospect(target, scan, order[edges[k] : edges[k + 1]] // count) for k, target in enumerate(targets)]


def _prospect(target: Target, scan: Scan, rows: Ints) -> Prospect:
    belief, seen = target.belief, scan.sightings
    state, cov = belief.gate()
    if len(rows) > _CROWD:
        ranges = np.linalg.norm(seen.places[rows, :2] - state[:2], axis=1)
        rows = rows[ranges <= _BEYOND_CROWD * np.partition(ranges, _CROWD)[_CROWD]]
    size, heard = belief.dimensions, seen.heard[rows] + (seen.epoch - belief.time)
    view = sight(belief.motion(state)[:2], seen.places[rows, :size], heard, seen.speed_of_sound)
    jacobian, distances = view.bearing_jacobian(), view.distance
    predicted = np.vecdot(jacobian @ cov[: 2 * size, : 2 * size], jacobian)
    errors = wrap(seen.candidates[rows] - view.bearing[:, None])
    densities = error_density(errors, seen.sigmas[rows, None] ** 2, np.minimum(predicted, 2)[:, None])[0]
    densities *= np.exp(-seen.surprise[rows])
    odds = densities.sum(1) / (scan.clutter[rows] + (scan.local[rows] if target.number else 0))
    residuals = errors[np.arange(len(rows)), densities.argmax(1)]
    order = np.argsort(distances, kind="stable")
    return Prospect(rows[order], distances[order], residuals[order], odds[order])


def assign(candidates: Sequence[Prospect], scan: Scan) -> list[Mask]:
    """Which of its prospects each target gets: in each slot, the likeliest pairing of rows with targets.

    Of two targets in line with a bearing the nearer is the likelier, since it is louder.
    """
    if not candidates:
        return []
    sizes = [len(prospect.rows) for prospect in candidates]
    odds = np.concatenate([prospect.odds for prospect in candidates])
    offers = np.flatnonzero(odds > 1)
    rows = np.concatenate([prospect.rows for prospect in candidates])[offers]
    distances = np.concatenate([prospect.distances for prospect in candidates])[offers] + 1
    owners, slots = np.repeat(np.arange(len(sizes)), sizes)[offers], scan.slots[rows]
    nearest = np.full(len(scan), np.inf)
    np.minimum.at(nearest, slots, distances)
    gains = np.log1p(odds[offers] * nearest[slots] / distances)
    # One sparse matching serves all slots. Each row also has a column of its own, which stands for clutter.
    seats, own = np.unique(owners * len(scan) + slots, return_inverse=True)[1], np.arange(len(scan))
    graph = csr_array(
        (np.append(1 + gains, np.ones(len(scan))), (np.append(rows, own), np.append(seats, len(offers) + own))),
        shape=(len(scan), len(offers) + len(scan)),
    )
    chosen = np.zeros(len(odds), bool)
    chosen[offers] = min_weight_full_bipartite_matching(graph, maximize=True)[1][rows] == seats
    return np.split(chosen, np.cumsum(sizes)[:-1])


def likeliest(prospect: Prospect, free: Mask, scan: Scan) -> Mask:
    """Which of its prospects a target would take if it were alone: in each slot, the best that is free."""
    order = np.argsort(-prospect.odds, kind="stable")
    order = order[(prospect.odds[order] > 1) & free[prospect.rows[order]]]
    chosen = np.zeros(len(prospect.rows), bool)
    chosen[order[np.unique(scan.slots[prospect.rows[order]], return_index=True)[1]]] = True
    return chosen


def merging_variances(candidates: Sequence[Prospect], chosen: Sequence[Mask], scan: Scan) -> Floats:
    """(n,) what to add to the variance of a bearing that may be the one peak of two targets."""
    own_distance, extra = np.zeros(len(scan)), np.zeros(len(scan))
    for prospect, mine in zip(candidates, chosen, strict=True):
        own_distance[prospect.rows[mine]] = prospect.distances[mine]
    for prospect, mine in zip(candidates, chosen, strict=True):
        resolved = np.zeros(len(scan), bool)
        resolved[scan.slots[prospect.rows[mine]]] = True
        close = (np.abs(prospect.residuals) < _MERGING) & ~resolved[scan.slots[prospect.rows]]
        close &= prospect.distances < _LOUD_ENOUGH * own_distance[prospect.rows]
        np.maximum.at(extra, prospect.rows[close], (prospect.residuals[close] / 2) ** 2)
    return extra
