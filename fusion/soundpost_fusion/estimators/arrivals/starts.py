"""Closed-form solutions of the smallest sets of arrivals. Starting from all of them makes a local search global."""

import itertools
import math
from functools import lru_cache

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.geometry import direction
from soundpost_fusion.estimators.arrivals.heard import Heard, lengths

_MOST_SUBSETS = 500  # with half of the arrivals wild, about 30 of these are still clean in 3-D
_TINY = 1e-12


@lru_cache(maxsize=256)
def _subsets(count: int, size: int) -> Ints:
    """(m, size) all sets of this many rows, or a fixed random sample where there are too many."""
    if math.comb(count, size) <= _MOST_SUBSETS:
        return np.array(list(itertools.combinations(range(count), size)), int).reshape(-1, size)
    return np.random.default_rng(0).random((_MOST_SUBSETS, count)).argsort(1)[:, :size].copy()


def all_starts(heard: Heard) -> Floats:
    """(m, 2, 4) twin states from sets of any arrivals."""
    count = len(heard.ranges)
    return _joined(heard, _subsets(count, heard.dimensions + 1), _subsets(count, 2))


def starts_with(heard: Heard, anchor: int, partners: Ints) -> Floats:
    """(m, 2, 4) twin states from sets of the row `anchor` and some of `partners`."""
    others = partners[_subsets(len(partners), heard.dimensions)]
    pairs = np.column_stack([np.full(len(partners), anchor), partners])
    return _joined(heard, np.column_stack([np.full(len(others), anchor), others]), pairs)


def _joined(heard: Heard, sets: Ints, pairs: Ints) -> Floats:
    twins = _from_times(heard, _of_distinct_nodes(heard, sets))
    if heard.has_bearings:
        pairs = _of_distinct_nodes(heard, np.concatenate([pairs, pairs[:, ::-1]]))
        twins = np.concatenate([twins, _from_bearings(heard, pairs[heard.bearing_weight[pairs[:, 0]] > 0])])
    return _within_range(heard, twins)


def _of_distinct_nodes(heard: Heard, sets: Ints) -> Ints:
    pairs = itertools.combinations(heard.node[sets.T], 2)
    return np.asarray(sets[np.all([one != other for one, other in pairs], 0)])


def _from_times(heard: Heard, sets: Ints) -> Floats:
    """Both solutions for each set of one more arrival than dimensions.

    Differences of the squared range equations are linear, and leave a line of states. The first equation is then a
    quadratic along that line. Nodes in a plane or a row need no special case: the line is then normal to them. Where
    noise leaves no real root, the vertex stands in for both. In 2-D the source is put at the nodes' mean height.
    """
    size, members = heard.dimensions, np.ascontiguousarray(sets.T)
    # The sets are the last axis of every array, since numpy is slow along a short one.
    points = np.vstack([heard.places.T[:size], heard.ranges]).take(members, 1)
    drops = (heard.places[:, 2] ** 2 * (size == 2))[members]
    signs = np.append(np.ones(size), -1.0)
    relative = (points[:, 1:] - points[:, :1]).swapaxes(0, 1)
    base, along, volume = _line(relative * (2 * signs[:, None]), signs @ relative**2 + drops[1:] - drops[0])
    second, half, constant = signs @ along**2, signs @ (base * along), signs @ base**2 + drops[0]
    root = np.sqrt(np.maximum(half**2 - second * constant, 0))
    steps = (np.array([root, -root]) - half) / np.where(np.abs(second) < _TINY, _TINY, second)
    states = np.zeros((4, 2, len(sets)))
    states[:size] = (points[:size, 0] + base[:size])[:, None] + steps * along[:size, None]
    return np.asarray(_timed(heard, states.T, members[0])[volume > _TINY * heard.aperture**size])


def _line(rows: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """The solutions of m systems of k equations in k + 1 unknowns, (k, k + 1, m) and (k, m), by Gram and Schmidt.

    Gives each line's point nearest the origin and its direction, both (k + 1, m), and the (m,) volume that the rows
    span. Where that is about zero the line means nothing.
    """
    base, volume = np.zeros(rows.shape[1:]), np.ones(rows.shape[2])
    unspanned = np.eye(len(base))[:, :, None]  # projects onto what is normal to the rows so far
    for row, value in zip(rows, right, strict=True):
        fresh = (unspanned * row).sum(1)
        length = np.maximum(np.sqrt((fresh * fresh).sum(0)), _TINY**2)
        unit = fresh / length
        base += unit * ((value - (row * base).sum(0)) / np.maximum(length, _TINY))
        unspanned, volume = unspanned - unit[:, None] * unit, volume * length
    along = unspanned[unspanned.diagonal().argmax(1), :, np.arange(len(volume))].T
    return base, along / np.sqrt((along * along).sum(0)), volume


def _from_bearings(heard: Heard, pairs: Ints) -> Floats:
    """Where the first arrival's ray fits the pair's time difference, and where it meets the second one's ray."""
    first, second = pairs.T
    ray, other = direction(heard.bearings[first]), direction(heard.bearings[second])
    baseline = (heard.places[second] - heard.places[first])[:, :2]
    delay = heard.ranges[second] - heard.ranges[first]
    tops = [(baseline**2).sum(1) - delay**2, baseline[:, 0] * other[:, 1] - baseline[:, 1] * other[:, 0]]
    bottoms = [2 * (delay + (baseline * ray).sum(1)), ray[:, 0] * other[:, 1] - ray[:, 1] * other[:, 0]]
    reach = np.abs(np.stack(tops, 1)) / (np.abs(np.stack(bottoms, 1)) + _TINY)
    reach[:, 1] = np.where(heard.bearing_weight[second] > 0, reach[:, 1], reach[:, 0])
    states = np.zeros((len(pairs), 2, 4))
    states[..., :2] = heard.places[first, None, :2] + reach[..., None] * ray[:, None]
    return _timed(heard, states, first)


def _within_range(heard: Heard, twins: Floats) -> Floats:
    """States from too far away are drawn in along their direction, from where a plane wave still fits."""
    distance = lengths(twins)[..., None]
    limit = heard.options.max_range + heard.aperture
    twins[..., 3:] += np.maximum(distance - limit, 0)
    twins[..., :3] *= limit / np.maximum(distance, limit)
    return twins


def _timed(heard: Heard, states: Floats, rows: Ints) -> Floats:
    """The states, with the emission at which they fit these arrivals."""
    states[..., 3] = heard.ranges[rows, None] - lengths(states[..., :3] - heard.places[rows, None])
    return states
