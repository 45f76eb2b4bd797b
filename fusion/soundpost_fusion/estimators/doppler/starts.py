"""The global search: hundreds of guesses are tried on a summary of the readings, and the best few refined."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, direction
from soundpost_fusion.estimators.doppler.curves import Shape
from soundpost_fusion.estimators.doppler.fit import FASTEST, Problem, project, refine
from soundpost_fusion.estimators.doppler.model import HEIGHT, advanced, forwards, mirrored

_SUMMARY_NODES = 6
_SUMMARY_POINTS = 12  # for each node, when the pitch is steady
_SUMMARY_COSINES = 14
_SIDED_NODES = 4  # every choice of side is tried for this many nodes
_BENDS = np.array([0.0, 0.15, -0.15, 0.4, -0.4, 0.8, -0.8])  # curvature times a typical passing distance
_SPEEDS = np.array([0.9, 1.2])  # times what the swing suggests
_STEEPNESS = np.array([1.0, 2.0])  # times the slopes of the shapes, which noise tends to flatten
_UNSURE = (0.6, 1.3)  # the same as _SPEEDS, when the pitch drifts
_COURSES = np.radians(np.arange(0, 360, 30))
_OFFSETS = np.array([0.0, 0.7, -0.7, 1.6, -1.6])  # of the path from the nodes' centre, in typical passing distances
_ALOFT = 0.7  # the first guess at an aircraft's height, as a share of its least distance from a node
_KEPT = 24  # guesses from the features that are followed downhill
_ROUGH_ITERATIONS = 7
_FINALISTS = 6
_SAME_PATH = 0.05  # paths that keep within this share of the run of each other are one hypothesis


def search(problem: Problem, shapes: Sequence[Shape], known: Floats | None = None) -> tuple[Floats, Floats]:
    """The distinct local minima that are worth a look, and their costs, best first. `known` states also compete."""
    clearest = sorted(range(len(shapes)), key=lambda node: -shapes[node].significance)[:_SUMMARY_NODES]
    summary = _summary(problem, shapes, clearest)
    chosen = [shapes[node] for node in clearest]
    places = np.array([problem.places[problem.nodes == node][0, :2] for node in clearest])
    swing = np.sort([shape.swing for shape in chosen])[2 * len(chosen) // 3]
    speed = problem.speed_of_sound * float(np.clip(swing, 0.003, FASTEST))
    distance = speed * float(np.median([shape.width for shape in chosen]))
    sided = _from_features(chosen[:_SIDED_NODES], places[:_SIDED_NODES], speed, distance, problem.speed_of_sound)
    lattice = _lattice(chosen, places, speed, distance)
    if not problem.pitch.steady:  # drift spoils the shapes, so also guess from the size of the site alone
        spread = float(np.linalg.norm(places - places.mean(0), axis=1).mean())
        lattice = np.concatenate([lattice, *(_lattice(chosen, places, speed * share, spread / 2) for share in _UNSURE)])
    if problem.free > HEIGHT:
        height = _ALOFT * speed * min(shape.width for shape in chosen)
        sided, lattice = (np.insert(families, HEIGHT, height, axis=2) for families in (sided, lattice))
        if known is not None and known.shape[1] == HEIGHT:
            known = np.insert(known, HEIGHT, height / 2, axis=1)
    starts = [_best_of_each(summary, sided, _KEPT), _best_of_each(summary, lattice, len(lattice))]
    rough, costs = refine(summary, np.concatenate(starts), _ROUGH_ITERATIONS * (1 if problem.pitch.steady else 2))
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


def _best_of_each(problem: Problem, families: Floats, count: int) -> Floats:
    """The best few of each family of guesses, (families, guesses, state). The best overall would share one valley."""
    costs = project(problem, np.concatenate(families), jacobian=False).cost.reshape(families.shape[:2])
    best = np.argsort(costs, axis=1)[:, : max(1, count // len(families)), None]
    return np.concatenate(np.take_along_axis(families, best, axis=1))


def _summary(problem: Problem, shapes: Sequence[Shape], nodes: Sequence[int]) -> Problem:
    """Some nodes' readings, averaged over stretches that are short where the frequency changes fast."""
    pitch = problem.pitch
    pitch = replace(pitch, rates=pitch.rates[:_SUMMARY_COSINES], spreads=pitch.spreads[:_SUMMARY_COSINES])
    points = max(_SUMMARY_POINTS, len(pitch.rates) + 2)
    groups = np.full(len(problem.times), -1)
    for rank, node in enumerate(nodes):
        mine, shape = problem.nodes == node, shapes[node]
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
    return Problem(
        times,
        some.places[firsts],
        frequencies,
        weights,
        some.nodes[firsts],
        some.speed_of_sound,
        pitch,
        some.free,
        steps=1,
    )


def _from_features(shapes: Sequence[Shape], places: Floats, speed: float, distance: float, sound: float) -> Floats:
    """The three steps of Lindgren et al. (2015), section 3, for each choice of speed, curvature and nodes' sides.

    A node's slope at its passage gives its distance from the path (28a), and its passing time how far along it lies
    (28b). The turn and shift that best carry these supposed places to the true ones (29) also carry the path (30).
    Each choice of sides is a family.
    """
    sides = np.array(list(itertools.product((1.0, -1.0), repeat=len(shapes))))
    grids = np.meshgrid(range(len(sides)), speed * _SPEEDS, _BENDS / distance, _STEEPNESS, indexing="ij")
    rows, speeds, curvatures, steepness = (grid.reshape(-1, 1) for grid in grids)
    left = sides[rows[:, 0]]
    slopes = steepness * [sound * max(shape.swing, 1e-3) / shape.width for shape in shapes]
    distances = 1 / np.maximum(slopes / speeds**2 + left * curvatures, 0.2 * slopes / speeds**2)
    passing = np.array([shape.time for shape in shapes]) - distances / sound
    zero = np.zeros_like(speeds)
    abeam = advanced(np.stack([zero, zero, speeds, zero, curvatures], -1), passing)
    supposed = abeam[..., :2] + (left * distances)[..., None] * direction(abeam[..., 3] - np.pi / 2)
    # As complex numbers north + i east, a clockwise turn is a product, and Procrustes' problem needs no SVD.
    supposed_points, true_points = supposed @ np.array([1j, 1]), places @ np.array([1j, 1])
    course = np.angle(supposed_points.conj() @ (true_points - true_points.mean()))
    start = true_points.mean() - np.exp(1j * course) * supposed_points.mean(1)
    return np.column_stack([start.imag, start.real, speeds, course, curvatures]).reshape(len(sides), -1, 5)


def _lattice(shapes: Sequence[Shape], places: Floats, speed: float, distance: float) -> Floats:
    """Paths in all directions past the nodes' centre, for when noise or drift has spoilt a node's features."""
    courses, offsets, bends = (
        grid.ravel() for grid in np.meshgrid(_COURSES, _OFFSETS, _BENDS[[0, 3, 4]], indexing="ij")
    )
    courses = courses + bearing_of(places[1] - places[0])  # so that turning a site turns its answer
    abeam = places.mean(0) + (offsets * distance)[:, None] * direction(courses + np.pi / 2)
    states = np.column_stack([abeam, np.full(len(courses), speed), courses, bends / distance])
    return advanced(states, -float(np.mean([shape.time for shape in shapes]))).reshape(len(_COURSES), -1, 5)
