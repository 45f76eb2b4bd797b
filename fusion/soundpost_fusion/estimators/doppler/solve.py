"""From curves to the best path: the search, then rounds that settle the drift and the wild readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_fusion.estimators.doppler.curves import MAD_TO_SIGMA, Curve, in_unison
from soundpost_fusion.estimators.doppler.drift import likeliest_pitch
from soundpost_fusion.estimators.doppler.fit import Problem, Projection, covariance, project, refine
from soundpost_fusion.estimators.doppler.model import HEIGHT, SPEED, advanced
from soundpost_fusion.estimators.doppler.starts import distinct, search

POOR_FIT = 1.8
"""The scale of residuals, in sigmas, beyond which they are more than noise."""
_AIRBORNE = 30.0  # twice the log likelihood ratio that it takes to lift a source off the ground
_AIRBORNE_STEADY = 16.0  # the same with no drift to confuse it: four sigmas
_STRETCHES = 8  # into which a node's residuals are cut, to look for runs
_RUN_SIGMAS = 1.0  # low, since a false alarm costs only a search for height, in about one pass in four
_ROUNDS = 5
_RIVALS = 4  # local minima that are carried from round to round
_TRUSTED, _WILD = 3.0, 6.0  # sigmas; a reading's weight falls from one to zero between them
_MISLEADING = 0.12  # a drift above this share of the Doppler swing may have misled the search
_LEAST_SCALE = 0.5  # of the noise seen between successive readings, or of a stated sigma, whatever the residuals
_MOST_CORRELATION = 0.9


@dataclass(frozen=True)
class Solution:
    """The local minima of a problem, best first, and what is known about the best.

    States, times and places are relative to `time` and `origin`. `fit` is of the best state alone.

    Attributes:
        sigmas: the readings' standard deviations before any was down-weighted.
        scale: the size of the residuals, in those sigmas.
        inflation: the factor on variances that allows for the scale, and for runs of residuals with one sign.
    """

    problem: Problem
    curves: Sequence[Curve]
    origin: Floats
    time: float
    states: Floats
    costs: Floats
    fit: Projection
    sigmas: Floats
    scale: float
    inflation: float

    @property
    def used(self) -> Mask:
        """The readings that were not set aside as wild."""
        return self.problem.weights > 0

    @property
    def cov(self) -> Floats:
        """The covariance of the fitted part of the best state."""
        return self.inflation * covariance(self.fit.information[0])

    @property
    def frequency(self) -> float:
        """The mean emitted frequency."""
        return float(self.fit.pitch[0, self.used].mean())

    @property
    def drift(self) -> float:
        """The standard deviation of the emitted frequency."""
        return 0.0 if self.problem.pitch.steady else float(self.fit.pitch[0, self.used].std())

    @property
    def misfit(self) -> float:
        """The part of the residuals, in Hz, that the noise does not account for."""
        return math.sqrt(max(self.scale**2 - 1, 0)) * float(np.median(self.sigmas))

    @property
    def swing(self) -> float:
        """The Doppler shift, in Hz, of the source coming straight at a node."""
        return self.frequency * abs(float(self.states[0, SPEED])) / self.problem.speed_of_sound


def posed(curves: Sequence[Curve], speed_of_sound: float) -> tuple[Problem, Floats, float]:
    """The curves as one problem with a steady pitch, and the place and time that it counts from."""
    origin = np.median([curve.place for curve in curves], axis=0)
    time = float(np.median([curve.shape.time for curve in curves]))
    nodes = np.repeat(np.arange(len(curves)), [len(curve.times) for curve in curves])
    problem = Problem(
        np.concatenate([curve.times for curve in curves]) - time,
        np.array([curve.place - origin for curve in curves])[nodes],
        np.concatenate([curve.frequencies for curve in curves]),
        np.concatenate([curve.tame / curve.sigmas for curve in curves]),
        nodes,
        speed_of_sound,
        free=5 if len(curves) > 1 else 3,
    )
    return problem, origin, time


def solve(curves: Sequence[Curve], speed_of_sound: float) -> Solution:
    """Fit a circular path to several curves, or a straight one heading north to a single curve."""
    problem, origin, time = posed(curves, speed_of_sound)
    sigmas = np.concatenate([curve.sigmas for curve in curves])
    shapes = [curve.shape.since(time) for curve in curves]
    if len(curves) > 1:
        states, costs = search(problem, shapes)
    else:
        speed = speed_of_sound * max(shapes[0].swing, 1e-3)
        states, costs = refine(problem, np.array([[speed * shapes[0].width, 0, speed, 0, 0]]))
    solution = _assessed(problem, curves, origin, time, states, costs, sigmas)
    if in_unison(curves, speed_of_sound):
        return _settled(solution, searches=0)
    grounded = _settled(solution, searches=2)
    if len(curves) < 3 or not (grounded.drift or grounded.scale >= POOR_FIT or _has_runs(grounded)):
        return grounded
    # What looked like drift or misfit may be height. A path on the ground can mimic an aircraft's, far from the truth.
    aloft = replace(grounded.problem, free=HEIGHT + 1)
    flying = _moved(grounded, aloft, *search(aloft, shapes, grounded.states[:1]))
    needed = _AIRBORNE if grounded.drift else _AIRBORNE_STEADY
    if grounded.costs[0] - flying.costs[0] < needed * max(flying.scale, 1) ** 2:
        return grounded
    flying = _settled(flying, searches=1)
    return flying if flying.scale < POOR_FIT else grounded


def _has_runs(solution: Solution) -> bool:
    """Whether the residuals' means over stretches of time are more than noise: a one-way analysis of variance.

    A wrong path can leave such a pattern while hardly raising their scale.
    """
    problem = solution.problem
    weighted = problem.weights * solution.fit.residuals[0]
    stretches = [
        stretch
        for node in range(len(solution.curves))
        for stretch in np.array_split(weighted[solution.used & (problem.nodes == node)], _STRETCHES)
        if len(stretch)
    ]
    between = sum(stretch.sum() ** 2 / len(stretch) for stretch in stretches)
    noise = (weighted @ weighted - between) / max(solution.used.sum() - len(stretches), 1)
    freedom = max(len(stretches) - problem.free - 1, 1)
    return bool(between > noise * (freedom + _RUN_SIGMAS * math.sqrt(2 * freedom)))


def _settled(solution: Solution, searches: int) -> Solution:
    """The solution once its drift and weights have settled, with a new search if the drift proves large."""
    shapes = [curve.shape.since(solution.time) for curve in solution.curves]
    for _ in range(_ROUNDS):
        if (problem := _revised(solution)) is None:
            break
        solution = _moved(solution, problem, *distinct(problem, *refine(problem, solution.states[:_RIVALS])))
        if searches and _may_be_misled(solution):
            states, costs = search(problem, shapes, solution.states[:2])
            searches = searches - 1 if costs[0] < solution.costs[0] / 2 else 0  # a far better path needs a new drift
            solution = _moved(solution, problem, states, costs)
    return solution


def _moved(solution: Solution, problem: Problem, states: Floats, costs: Floats) -> Solution:
    return _assessed(problem, solution.curves, solution.origin, solution.time, states, costs, solution.sigmas)


def restated(solution: Solution, seconds: float) -> Solution:
    """The same solution with its states, and so their covariance, this much later."""
    pitch = replace(solution.problem.pitch, origin=solution.problem.pitch.origin - seconds)
    problem = replace(solution.problem, times=solution.problem.times - seconds, pitch=pitch)
    states = advanced(solution.states, seconds)
    fit = project(problem, states[:1])
    return replace(solution, problem=problem, time=solution.time + seconds, states=states, fit=fit)


def _may_be_misled(solution: Solution) -> bool:
    """Whether a search that knew nothing of the drift or the wild readings may have missed the best path."""
    return solution.scale > POOR_FIT or solution.drift > _MISLEADING * solution.swing


def _revised(solution: Solution) -> Problem | None:
    """The problem with a better model of the pitch and better weights, or None if they have settled."""
    problem, state = solution.problem, solution.states[:1]
    pitch = likeliest_pitch(problem, state[0], solution.scale)
    drifting = replace(problem, pitch=pitch)
    fit = solution.fit if pitch.steady and problem.pitch.steady else project(drifting, state, jacobian=False)
    errors = np.abs(fit.residuals[0]) / solution.sigmas
    scale = max(MAD_TO_SIGMA * float(np.median(errors)), min(solution.scale, 1.0))
    trust = np.clip((_WILD - errors / scale) / (_WILD - _TRUSTED), 0, 1)
    before, after = (float(np.linalg.norm(model.spreads)) for model in (problem.pitch, pitch))
    if np.abs(trust - problem.weights * solution.sigmas).max() < 0.3 and after / 1.4 <= before <= 1.4 * after:
        return None
    return replace(drifting, weights=trust / solution.sigmas)


def _assessed(
    problem: Problem,
    curves: Sequence[Curve],
    origin: Floats,
    time: float,
    states: Floats,
    costs: Floats,
    sigmas: Floats,
) -> Solution:
    fit = project(problem, states[:1])
    freedom = max(int(np.count_nonzero(problem.weights)) - problem.free - 1, 1)
    scale = max(math.sqrt(fit.cost[0] / freedom), _LEAST_SCALE)
    weighted = problem.weights * fit.residuals[0]
    neighbours = np.diff(problem.nodes) == 0
    correlation = float(weighted[1:] * weighted[:-1] @ neighbours / (weighted @ weighted + 1e-12))
    correlation = min(max(correlation - 1 / math.sqrt(freedom), 0.0), _MOST_CORRELATION)
    stated = any(reading.sigma for curve in curves for reading in curve.readings)
    inflation = max(scale, stated) ** 2 * (1 + correlation) / (1 - correlation)
    return Solution(problem, curves, origin, time, states, costs, fit, sigmas, scale, inflation)
