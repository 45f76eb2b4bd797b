"""The reasons to disbelieve a solution. Any smooth curve can be fitted; few are a passing engine."""

import math
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.doppler.fit import project, refine
from soundpost_fusion.estimators.doppler.model import COURSE, CURVATURE, EAST, SPEED, advanced
from soundpost_fusion.estimators.doppler.solve import POOR_FIT, Solution

_SLOWEST = 1.5  # m/s; the Doppler shift of anything slower is lost in the wander of an engine
_FASTEST = 0.35  # of the speed of sound
_FASTEST_FLYBY = 0.25  # of the speed of sound; a deeper fall of pitch at one node is likelier a closing throttle
_HARDEST_TURN = 15.0  # m/s² sideways, beyond the grip of any tyre
_SPEED_SIGMAS = 5.0  # a speed must be this many times its own sigma
_VAGUEST = 0.5  # the error of a position, as a share of the usual passing distance
_MOST_WILD = 0.3
_MOST_MISFIT = 0.025  # of the Doppler swing, for what is left over beyond the noise
_STEADY = 0.04  # of the Doppler swing; a drift beyond this could have made the fall of pitch by itself
_MOVING = 25.0  # twice the log likelihood ratio by which motion must then beat a source that stands and revs
_RECEDED = 1.15  # times its least range; a source that was this far off before and after has passed a node
_FLYBY_RECEDED = 1.8  # the same for one node alone, which has to hear the pitch level off on both sides
_LEAST_FADE = 0.3  # the share of the loss by spherical spreading that must be heard
_TELLING_FADE = 3.0  # dB of spreading, less than which proves nothing
_RIVAL = 9.0  # twice the log likelihood ratio within which a mirror image is as good as the best path
_OUT_OF_THE_RUNNING = 20.0  # the same, beyond which a path's odds are too small to widen the covariance
_ELSEWHERE = 25.0  # squared sigmas between two states that are not within each other's error


def passing_times(solution: Solution, receded: float = _RECEDED) -> dict[int, tuple[float, float]]:
    """The time and range of the closest emission, for each node that heard the source both come and go."""
    passed = {}
    for node in range(len(solution.curves)):
        mine = solution.used & (solution.problem.nodes == node)
        ranges = solution.fit.distance[0, mine]
        if len(ranges) and min(ranges[0], ranges[-1]) > receded * ranges.min():
            passed[node] = (float(solution.fit.emitted[0, mine][ranges.argmin()]), float(ranges.min()))
    return passed


def check_fit(solution: Solution) -> None:
    """Refuse a solution that does not explain its readings, or that no vehicle could drive."""
    speed, sound = abs(solution.states[0, SPEED]), solution.problem.speed_of_sound
    if speed < max(_SLOWEST, _SPEED_SIGMAS * math.sqrt(solution.cov[SPEED, SPEED])):
        raise NoEstimate("unobservable", "the pitch shows no motion: the engine idles, revs or is far away")
    if np.mean(~solution.used) > _MOST_WILD:
        raise NoEstimate("inconsistent", f"{np.mean(~solution.used):.0%} of the readings fit no one pass")
    if solution.scale > POOR_FIT and solution.misfit > _MOST_MISFIT * solution.swing:
        raise NoEstimate("inconsistent", f"the best arc at a steady speed is {solution.misfit:.2g} Hz off the readings")
    if speed > _FASTEST * sound or speed**2 * abs(solution.states[0, CURVATURE]) > _HARDEST_TURN:
        raise NoEstimate("inconsistent", "the best path is too fast, or turns too hard, to be a vehicle's")
    if _stays_loud(solution):
        raise NoEstimate("inconsistent", "the sound does not swell and fade as a passing source would")


def check_pass(solution: Solution, cov: Floats, max_range: float) -> None:
    """Refuse a position that the nodes did not really observe. `cov` allows for rival paths."""
    passed = passing_times(solution)
    if len(passed) < 2:
        raise NoEstimate("unobservable", "fewer than two nodes heard the source both come and go")
    distance = float(np.mean([least for _, least in passed.values()]))
    if distance > max_range:
        raise NoEstimate("out_of_range", f"the pass would be {distance:.0f} m away")
    if (error := math.sqrt(np.trace(solution.cov[:2, :2]))) > _VAGUEST * distance:
        raise NoEstimate("unobservable", f"the position of the pass is uncertain by {error:.0f} m")
    if math.sqrt(np.trace(cov[:2, :2])) > _VAGUEST * distance:
        raise NoEstimate("ambiguous", "paths that lie far apart fit the readings about equally well")
    if solution.drift > _STEADY * solution.swing and _may_stand(solution):
        raise NoEstimate("unobservable", "an engine that stands and revs would sound the same")


def check_flyby(solution: Solution, max_range: float) -> None:
    """Refuse all but a whole, clean pass, since one node has no other to tell it what is drift."""
    distance = abs(solution.states[0, EAST])
    if not passing_times(solution, _FLYBY_RECEDED):
        raise NoEstimate("unobservable", "one node heard only part of a fall in pitch")
    too_fast = abs(solution.states[0, SPEED]) > _FASTEST_FLYBY * solution.problem.speed_of_sound
    if too_fast or solution.drift > _STEADY * solution.swing:
        raise NoEstimate("inconsistent", "the pitch at one node does not fall as that of a steady engine passing by")
    if distance > max_range:
        raise NoEstimate("out_of_range", f"the pass would be {distance:.0f} m away")
    if math.sqrt(solution.cov[EAST, EAST]) > _VAGUEST * max(distance, abs(solution.states[0, SPEED])):
        raise NoEstimate("unobservable", "the distance of the pass is too uncertain")


def with_rivals(solution: Solution, image: Floats) -> tuple[Floats, Floats | None]:
    """The covariance widened for other paths by their odds; and the path near the mirror `image`, if it fits too."""
    best, mirror, information = solution.states[0], None, solution.fit.information[0] / solution.inflation
    spread, total = np.zeros_like(information), 1.0
    for state, cost in zip(solution.states[1:], solution.costs[1:], strict=True):
        worse = (cost - solution.costs[0]) / solution.inflation
        if worse > _OUT_OF_THE_RUNNING:
            break
        offset = state - best
        offset[COURSE] = math.remainder(offset[COURSE], math.tau)
        if _apart(solution, state, image) >= _apart(solution, state, best) / 2:
            odds = math.exp(-worse / 2)
            spread, total = spread + odds * np.outer(offset, offset), total + odds
        elif mirror is None and worse < _RIVAL and offset @ information @ offset > _ELSEWHERE:
            mirror = state
    return solution.cov + spread / total, mirror


def _may_stand(solution: Solution) -> bool:
    """Whether a still source fits about as well, with the whole fall of pitch put down to drift."""
    problem = solution.problem
    size = 1 + solution.swing / solution.drift
    problem = replace(problem, pitch=replace(problem.pitch, spreads=size * problem.pitch.spreads))
    places = np.array([curve.place - solution.origin for curve in solution.curves])[:, :2]
    spots = np.pad((places[:3] + places.mean(0)) / 2, ((0, 0), (0, 3)))
    still = refine(replace(problem, free=2), spots, 5)[1][0]
    return bool(still - project(problem, solution.states[:1], jacobian=False).cost[0] < _MOVING * solution.inflation)


def _apart(solution: Solution, one: Floats, other: Floats) -> float:
    """The largest distance between two paths in the middle of the pass."""
    times = float(solution.problem.times.std()) * np.array([-1.0, 0.0, 1.0])
    return float(np.linalg.norm((advanced(one, times) - advanced(other, times))[:, :2], axis=1).max())


def _stays_loud(solution: Solution) -> bool:
    """Whether the readings' levels, where there are any, fail to fall with range, either before or after the pass."""
    levels = np.array([r.level for curve in solution.curves for r in curve.readings], float)
    known = solution.used & np.isfinite(levels)
    spreading = -20 * np.log10(solution.fit.distance[0])
    for side in (-1, 1):
        heard = expected = 0.0
        for node, (time, _) in passing_times(solution).items():
            mine = known & (solution.problem.nodes == node) & (side * (solution.fit.emitted[0] - time) >= 0)
            if mine.sum() > 2 and np.ptp(spreading[mine]) > _TELLING_FADE:
                loss = spreading[mine] - spreading[mine].mean()
                heard, expected = heard + loss @ levels[mine], expected + loss @ loss
        if heard < _LEAST_FADE * expected:
            return True
    return False
