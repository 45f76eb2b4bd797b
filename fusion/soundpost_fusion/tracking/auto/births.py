"""New targets, where bearings that no track explains cross."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import bearing_of, wrap
from soundpost_common.records import Track
from soundpost_fusion.estimators.bearings.rays import cross, heights
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.auto.belief import Belief
from soundpost_fusion.tracking.auto.models import MOTIONS
from soundpost_fusion.tracking.auto.scan import Scan
from soundpost_fusion.tracking.auto.target import Target

_BIRTHS = 6  # in one step, on a small site
_RESUMED_SPEED_SIGMA = 3.0  # m/s: records do not hold the velocity's covariance
_RESUMED_TRAVEL = 0.3  # seconds, until its first bearings tell
_PARTNERS = 12  # nearby bearings that each new one is crossed with
_WITNESSES = 32  # nearby bearings that vote on a crossing
_MOST_SEEDS = 120
_MOST_CROSSINGS = 3000
_SMEAR = np.radians(1.5)  # an unknown velocity moves a source between the times at which its sounds left it


@dataclass(frozen=True)
class Birth:
    """A crossing, and the rows that agree with it, nearest first."""

    position: Floats
    rows: Ints
    distance: float


class Nursery:
    """Makes tentative targets. Unexplained bearings wait a step here for nodes that did not report with them."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._waiting: Scan | None = None

    def room(self, tentative: int, bearings: int) -> int:
        """How many more tentative targets may be started."""
        return min(_BIRTHS + bearings // 40, 2 * _BIRTHS + bearings // 25 - tentative)

    def spawn(
        self, scan: Scan, free: Mask, fresh: Mask, held: Sequence[frozenset[int]], room: int
    ) -> Iterator[tuple[Target, Scan, Ints]]:
        """New targets, each with a scan that begins with this one, and its rows in that.

        They are made of `free` rows, of which one must be `fresh`, and differ from the sets that targets have `held`.
        """
        waiting, self._waiting = self._waiting, scan.select(fresh)
        free = free.copy()
        free[[row for taken in held if len(taken) > 3 for row in taken]] = False
        if room <= 0 or not (fresh & free).any():
            return
        if waiting is not None and scan.sightings.epoch - waiting.sightings.epoch < 1.5 * self._options.snapshot:
            scan = scan.followed_by(waiting.select(~np.isin(waiting.sightings.nodes, scan.sightings.nodes)))
        extra = (0, len(scan) - len(free))
        pool = np.flatnonzero(np.pad(free, extra, constant_values=True))
        seen, options = scan.sightings.select(pool), self._options
        started = 0
        for birth in find_births(seen, scan.slots[pool], np.pad(fresh, extra)[pool], options.max_range):
            rows = pool[birth.rows]
            plain = np.isinf(seen.surprise[birth.rows, 1:]).all()
            if plain and any(old.issuperset(rows.tolist()) for old in held):
                continue
            yield self._target(birth, seen.select(birth.rows)), scan, rows
            if (started := started + 1) == room:
                return

    def resume(self, track: Track) -> Target:
        """The target that a record from before a restart describes."""
        size, time = len(track.position), track.time or 0.0
        motion = np.array([track.position, [track.v_east, track.v_north, track.v_up or 0.0][:size], np.zeros(size)])
        cov = np.diag(np.repeat([0.0, _RESUMED_SPEED_SIGMA**2, 1.0], size))
        cov[:size, :size] = track.cov
        return Target(Belief(time, motion, cov, MOTIONS[self._options.motion]), _RESUMED_TRAVEL, time, track.track)

    def _target(self, birth: Birth, seen: Sightings) -> Target:
        size = self._options.dimensions or (3 if np.isfinite(seen.elevation_sigmas).any() else 2)
        motion = np.zeros((3, size))
        motion[0, :2] = birth.position
        if size == 3:
            motion[0, 2] = heights(seen, birth.position)
        models, travel = MOTIONS[self._options.motion], birth.distance / seen.speed_of_sound
        cov = np.diag(np.repeat([(birth.distance / 2) ** 2, 0.0, 0.0], size))
        belief = Belief(seen.epoch + float(seen.heard.mean()) - travel, motion, cov, models)
        belief.covs[:, size : 2 * size, size : 2 * size] = np.multiply.outer(models.first_speed**2, np.eye(size))
        belief.covs[:, 2 * size :, 2 * size :] = np.multiply.outer(models.acceleration**2, np.eye(size))
        return Target(belief, travel, seen.epoch)


def find_births(pool: Sightings, slots: Ints, fresh: Mask, max_range: float) -> Iterator[Birth]:
    """The crossings that involve a `fresh` bearing, best supported first.

    Three or more nodes that agree use up their bearings. Two always agree, so such crossings may share bearings and
    are left to compete as tentative tracks.
    """
    tree = KDTree(pool.places[:, :2])
    points = _crossings(pool, tree, np.flatnonzero(fresh), max_range)
    if not len(points):
        return
    distances, rows = map(np.asarray, tree.query(points, list(range(1, min(_WITNESSES, len(pool)) + 1))))
    votes = np.where(distances < max_range, _votes(pool, slots, points, rows), 0)
    spent, alive = np.zeros(len(pool), bool), np.ones(len(points), bool)
    for _ in range(_MOST_SEEDS):
        live = np.where(spent[rows], 0, votes)
        agree = live > 0
        alive &= (agree.sum(1) >= 2) & (agree & fresh[rows]).any(1)
        if not alive.any():
            break
        best = int(np.where(alive, live.sum(1) - 1e-6 * distances[:, 0], -1).argmax())
        mine = rows[best, agree[best]]
        birth = Birth(points[best], mine, float(distances[best, agree[best]].mean()))
        yield birth
        alive &= np.linalg.norm(points - points[best], axis=1) > 0.1 * birth.distance
        if len(mine) > 3 or (len(mine) == 3 and np.isinf(pool.surprise[mine, 1:]).all()):
            spent[mine] = True
        if len(mine) > _WITNESSES / 3:  # so loud a source is also heard by nodes that had no vote
            offsets = birth.position - pool.places[:, :2]
            agree = np.abs(pool.residuals(bearing_of(offsets))) < 3 * np.sqrt(2 * pool.sigmas**2 + _SMEAR**2)
            spent |= agree & (np.linalg.norm(offsets, axis=1) < 3 * birth.distance)


def _votes(pool: Sightings, slots: Ints, points: Floats, rows: Ints) -> Floats:
    """How well each of the rows (points, witnesses) agrees with its point: 1 at best, and 0 beyond three sigmas."""
    errors = wrap(pool.candidates[rows] - bearing_of(points[:, None] - pool.places[rows, :2])[..., None])
    variances = (2 * pool.sigmas[rows] ** 2 + _SMEAR**2)[..., None]
    fits = (errors**2 / variances / 2 + pool.surprise[rows] / 3).min(-1)
    votes = np.where(fits < 4.5, 1 - fits / 9, 0)
    for rank in range(1, min(8, rows.shape[1])):  # a node's bearings lie side by side here; its best one votes
        same = slots[rows[:, rank:]] == slots[rows[:, :-rank]]
        later, earlier = votes[:, rank:].copy(), votes[:, :-rank].copy()
        votes[:, rank:][same & (later <= earlier)] = 0
        votes[:, :-rank][same & (later > earlier)] = 0
    return votes


def _crossings(pool: Sightings, tree: KDTree, seeds: Ints, max_range: float) -> Floats:
    seeds = seeds[:: len(seeds) // _MOST_SEEDS + 1]
    partners = np.asarray(tree.query(pool.places[seeds, :2], list(range(1, min(_PARTNERS, len(pool)) + 1)))[1])
    pairs = np.unique(np.sort(np.stack(np.broadcast_arrays(seeds[:, None], partners), -1).reshape(-1, 2)), axis=0)
    possible = np.isfinite(pool.surprise)
    pair, one, other = np.nonzero(possible[pairs[:, 0], :, None] & possible[pairs[:, 1], None, :])
    rows = pairs[pair].T
    angles = pool.candidates[rows, [one, other]]
    points, ranges = cross(pool.places[rows], angles)
    sharp = np.abs(np.sin(angles[0] - angles[1])) > 1.5 * np.hypot(*pool.sigmas[rows]).clip(max=0.2)
    points = points[sharp & (ranges.min(0) > 1e-3) & (ranges.max(0) < max_range)]
    return np.asarray(points[:: len(points) // _MOST_CROSSINGS + 1])
