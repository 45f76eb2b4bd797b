"""Closed-form solutions of the smallest sets of arrivals. Starting from all of them makes a local search global."""

import itertools
import math
from functools import lru_cache

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.geometry import direction
from soundpost_fusion.estimators.arrivals.heard import Heard

_MOST_SUBSETS = 500  # with half of the arrivals wild, about 30 of these are still clean in 3-D
_TINY = 1e-12


@lru_cache(maxsize=256)
def subsets(count: int, size: int) -> Ints:
    """(m, size) all sets of this many rows, or a fixed random sample where there are too many."""
    if math.comb(count, size) <= _MOST_SUBSETS:
        return np.array(list(itertools.combinations(range(count), size)), int).reshape(-1, size)
    return np.random.default_rng(0).random((_MOST_SUBSETS, count)).argsort(1)[:, :size].copy()


def all_starts(heard: Heard) -> Floats:
    """(m, 2, 4) twin states from sets of any arrivals."""
    count = len(heard.ranges)
    return _joined(heard, subsets(count, heard.dimensions + 1), subsets(count, 2))


def starts_with(heard: Heard, anchor: int, partners: Ints) -> Floats:
    """(m, 2, 4) twin states from sets of the row `anchor` and some of `partners`."""
    others = partners[subsets(len(partners), heard.dimensions)]
    pairs = np.column_stack([np.full(len(partners), anchor), partners])
    return _joined(heard, np.column_stack([np.full(len(others), anchor), others]), pairs)


def _joined(heard: Heard, sets: Ints, pairs: Ints) -> Floats:
    twins = _from_times(heard, _of_distinct_nodes(heard, sets))
    if heard.has_bearings:
        pairs = _of_distinct_nodes(heard, np.concatenate([pairs, pairs[:, ::-1]]))
        twins = np.concatenate([twins, _from_bearings(heard, pairs[heard.bearing_weight[pairs[:, 0]] > 0])])
    return _within_range(heard, twins)


def _of_distinct_nodes(heard: Heard, sets: Ints) -> Ints:
    return np.asarray(sets[np.diff(np.sort(heard.node[sets], 1), axis=1).all(1)])


def _from_times(heard: Heard, sets: Ints) -> Floats:
    """Both solutions for each set of one more arrival than dimensions.

    Differences of the squared range equations are linear, and leave a line of states. The first equation is then a
    quadratic along that line. Nodes in a plane or a row need no special case: the line is then normal to them. Where
    noise leaves no real root, the vertex stands in for both. In 2-D the source is put at the nodes' mean height.
    """
    size = heard.dimensions
    points = np.column_stack([heard.places[:, :size], heard.ranges])[sets]
    drops = heard.places[sets, 2] ** 2 * (size == 2)
    signs = np.append(np.ones(size), -1.0)
    relative = points[:, 1:] - points[:, :1]
    matrix = 2 * relative * signs
    right = relative**2 @ signs + drops[:, 1:] - drops[:, :1]
    minors = [(-1) ** column * np.linalg.det(np.delete(matrix, column, 2)) for column in range(size + 1)]
    along = np.stack(minors, 1)
    length = np.linalg.norm(along, axis=1)
    keep = length > _TINY * heard.aperture**size
    along, sets = along[keep] / length[keep, None], sets[keep]
    square = np.concatenate([matrix[keep], along[:, None]], 1)
    base = np.linalg.solve(square, np.column_stack([right[keep], np.zeros(len(along))])[..., None])[..., 0]
    second, half, constant = along**2 @ signs, (base * along) @ signs, base**2 @ signs + drops[keep, 0]
    root = np.sqrt(np.maximum(half**2 - second * constant, 0))
    steps = (np.stack([root, -root], 1) - half[:, None]) / np.where(np.abs(second) < _TINY, _TINY, second)[:, None]
    states = np.zeros((len(along), 2, 4))
    states[..., :size] = (points[keep, :1] + base[:, None] + steps[..., None] * along[:, None])[..., :size]
    return _timed(heard, states, sets[:, 0])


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
    distance = np.linalg.norm(twins[..., :3], axis=-1, keepdims=True)
    limit = heard.options.max_range + heard.aperture
    twins[..., 3:] += np.maximum(distance - limit, 0)
    twins[..., :3] *= limit / np.maximum(distance, limit)
    return twins


def _timed(heard: Heard, states: Floats, rows: Ints) -> Floats:
    """The states, with the emission at which they fit these arrivals."""
    states[..., 3] = heard.ranges[rows, None] - np.linalg.norm(states[..., :3] - heard.places[rows, None], axis=-1)
    return states
