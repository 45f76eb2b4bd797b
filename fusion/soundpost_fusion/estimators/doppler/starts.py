"""The global search: hundreds of guesses are tried on a summary of the readings, and the best few refined."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, direction
from soundpost_fusion.estimators.doppler.curves import Curve
from soundpost_fusion.estimators.doppler.fit import FASTEST, Problem, project, refine
from soundpost_fusion.estimators.doppler.model import advanced, forwards, mirrored

_SUMMARY_NODES = 6
_SUMMARY_POINTS = 12  # for each node, when the pitch is steady
_SIDED_NODES = 4  # every choice of side is tried for this many nodes
_BENDS = np.array([0.0, 0.15, -0.15, 0.4, -0.4, 0.8, -0.8])  # curvature times a typical passing distance
_COURSES = np.radians(np.arange(0, 360, 30))
_OFFSETS = np.array([0.0, 0.7, -0.7, 1.6, -1.6])  # of the path from the nodes' centre, in typical passing distances
_KEPT = 14  # guesses of each family that are followed downhill
_ROUGH_ITERATIONS = 7
_FINALISTS = 5
_SAME_PATH = 0.05  # paths that keep within this share of the run of each other are one hypothesis


def search(problem: Problem, curves: Sequence[Curve], known: Floats | None = None) -> tuple[Floats, Floats]:
    """The distinct local minima that are worth a look, and their costs, best first. `known` states also compete."""
    clearest = sorted(range(len(curves)), key=lambda node: -curves[node].shape.significance)[:_SUMMARY_NODES]
    summary = _summary(problem, curves, clearest)
    chosen = [curves[node] for node in clearest]
    places = np.array([problem.places[problem.nodes == node][0, :2] for node in clearest])
    swing = np.sort([curve.shape.swing for curve in chosen])[2 * len(chosen) // 3]
    speed = problem.speed_of_sound * float(np.clip(swing, 0.003, FASTEST))
    distance = speed * float(np.median([curve.shape.width for curve in chosen]))
    families = (
        _from_features(chosen[:_SIDED_NODES], places[:_SIDED_NODES], speed, distance, problem.speed_of_sound),
        _lattice(chosen, places, speed, distance),
    )
    starts = [family[np.argsort(project(summary, family, jacobian=False).cost)[:_KEPT]] for family in families]
    rough, costs = refine(summary, np.concatenate(starts), _ROUGH_ITERATIONS)
    finalists = distinct(problem, rough, costs)[0][:_FINALISTS]
    finalists = np.vstack([finalists, mirrored(finalists[0], places), *([] if known is None else [known])])
    return distinct(problem, *refine(problem, finalists))


def distinct(problem: Problem, states: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """Those of the sorted states whose path differs from every better one's."""
    reach = float(problem.times.std())
    points = advanced(states[:, None], reach * np.array([-1.0, 0.0, 1.0]))[:, :, :2]
    apart = np.abs(points[:, None] - points).max((2, 3))
    runs = np.linalg.norm(points[:, 2] - points[:, 0], axis=1) / 2
    fresh = ~np.tril(apart <= _SAME_PATH * runs, -1).any(1)
    return forwards(states[fresh]), costs[fresh]


def _summary(problem: Problem, curves: Sequence[Curve], nodes: Sequence[int]) -> Problem:
    """Some nodes' readings, averaged over stretches that are short where the frequency changes fast."""
    points = max(_SUMMARY_POINTS, len(problem.pitch.rates))
    groups = np.full(len(problem.times), -1)
    for rank, node in enumerate(nodes):
        mine, shape = problem.nodes == node, curves[node].shape
        since = problem.times[mine] - shape.time
        way = since / (np.ptp(since) + 1e-9) + 0.4 * since / np.hypot(since, shape.width)
        groups[mine] = rank * points + ((way - way[0]) / (np.ptp(way) + 1e-9) * points).astype(int)
    used = (groups >= 0) & (problem.weights > 0)
    _, firsts, groups = np.unique(groups[used], return_index=True, return_inverse=True)
    some = problem.only(used)
    totals = np.bincount(groups, some.weights**2)
    times, frequencies = (np.bincount(groups, some.weights**2 * v) / totals for v in (some.times, some.frequencies))
    # Averaging bends the curve a little, so a very precise stretch must not rule the others.
    weights = np.sqrt(np.minimum(totals, 2 * np.median(totals)))
    places, numbers = some.places[firsts], some.nodes[firsts]
    return replace(some, times=times, places=places, frequencies=frequencies, weights=weights, nodes=numbers, steps=1)


def _from_features(curves: Sequence[Curve], places: Floats, speed: float, distance: float, sound: float) -> Floats:
    """The three steps of Lindgren et al. (2015), section 3, for each choice of speed, curvature and nodes' sides.

    A node's slope at its passage gives its distance from the path (28a), and its passing time how far along it lies
    (28b). The turn and shift that best carry these supposed places to the true ones (29) also carry the path (30).
    """
    sides = np.array(list(itertools.product((1.0, -1.0), repeat=len(curves))))
    speeds, curvatures, rows = (
        grid.reshape(-1, 1) for grid in np.meshgrid(speed * np.array([1, 1.3]), _BENDS / distance, range(len(sides)))
    )
    left = sides[rows[:, 0]]
    slopes = np.array([sound * max(curve.shape.swing, 1e-3) / curve.shape.width for curve in curves])
    distances = 1 / np.maximum(slopes / speeds**2 + left * curvatures, 0.2 * slopes / speeds**2)
    passing = np.array([curve.shape.time for curve in curves]) - distances / sound
    zero = np.zeros_like(speeds)
    abeam = advanced(np.stack([zero, zero, speeds, zero, curvatures], -1), passing)
    supposed = abeam[..., :2] + (left * distances)[..., None] * direction(abeam[..., 3] - np.pi / 2)
    # As complex numbers north + i east, a clockwise turn is a product, and Procrustes' problem needs no SVD.
    supposed_points, true_points = supposed @ np.array([1j, 1]), places @ np.array([1j, 1])
    course = np.angle(supposed_points.conj() @ (true_points - true_points.mean()))
    start = true_points.mean() - np.exp(1j * course) * supposed_points.mean(1)
    return np.column_stack([start.imag, start.real, speeds, course, curvatures])


def _lattice(curves: Sequence[Curve], places: Floats, speed: float, distance: float) -> Floats:
    """Paths in all directions past the nodes' centre, for when noise or drift has spoilt a node's features."""
    courses, offsets, bends = (grid.ravel() for grid in np.meshgrid(_COURSES, _OFFSETS, _BENDS[[0, 3, 4]]))
    courses = courses + bearing_of(places[1] - places[0])  # so that turning a site turns its answer
    abeam = places.mean(0) + (offsets * distance)[:, None] * direction(courses + np.pi / 2)
    states = np.column_stack([abeam, np.full(len(courses), speed), courses, bends / distance])
    return advanced(states, -float(np.mean([curve.shape.time for curve in curves])))
