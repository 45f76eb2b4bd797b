"""From curves to the best path: the search, then rounds that settle the drift and the wild readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_fusion.estimators.doppler.curves import MAD_TO_SIGMA, Curve
from soundpost_fusion.estimators.doppler.drift import likeliest_pitch
from soundpost_fusion.estimators.doppler.fit import Problem, Projection, covariance, project, refine
from soundpost_fusion.estimators.doppler.model import SPEED, advanced
from soundpost_fusion.estimators.doppler.starts import distinct, search

_ROUNDS = 4
_TRUSTED, _WILD = 3.0, 6.0  # sigmas; a reading's weight falls from one to zero between them
_MISLEADING = 0.08  # a drift or misfit above this share of the Doppler swing may have misled the search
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
    def swing(self) -> float:
        """The Doppler shift, in Hz, of the source coming straight at a node."""
        return self.frequency * abs(float(self.states[0, SPEED])) / self.problem.speed_of_sound


def solve(curves: Sequence[Curve], speed_of_sound: float) -> Solution:
    """Fit a circular path to several curves, or a straight one heading north to a single curve."""
    origin = np.median([curve.place for curve in curves], axis=0)
    time = float(np.median([curve.shape.time for curve in curves]))
    nodes = np.repeat(np.arange(len(curves)), [len(curve.times) for curve in curves])
    sigmas = np.concatenate([curve.sigmas for curve in curves])
    problem = Problem(
        np.concatenate([curve.times for curve in curves]) - time,
        np.array([curve.place - origin for curve in curves])[nodes],
        np.concatenate([curve.frequencies for curve in curves]),
        np.concatenate([curve.tame for curve in curves]) / sigmas,
        nodes,
        speed_of_sound,
        free=5 if len(curves) > 1 else 3,
    )
    centred = [replace(curve, shape=replace(curve.shape, time=curve.shape.time - time)) for curve in curves]
    if len(curves) > 1:
        states, costs = search(problem, centred)
    else:
        speed = speed_of_sound * max(curves[0].shape.swing, 1e-3)
        states, costs = refine(problem, np.array([[speed * curves[0].shape.width, 0, speed, 0, 0]]))
    solution = _assessed(problem, curves, origin, time, states, costs, sigmas)

    searches = 2 if len(curves) > 1 else 0
    for _ in range(_ROUNDS):
        problem = _revised(solution)
        if problem is None:
            break
        misfit = float(np.std(solution.fit.residuals[0])) + solution.drift
        if searches and misfit > _MISLEADING * solution.swing and solution.scale + solution.drift / sigmas.mean() > 1.5:
            searches -= 1
            states, costs = search(problem, centred, solution.states[:2])
        else:
            states, costs = distinct(problem, *refine(problem, solution.states))
        solution = _assessed(problem, curves, origin, time, states, costs, sigmas)
    return solution


def restated(solution: Solution, seconds: float) -> Solution:
    """The same solution with its states, and so their covariance, this much later."""
    pitch = replace(solution.problem.pitch, origin=solution.problem.pitch.origin - seconds)
    problem = replace(solution.problem, times=solution.problem.times - seconds, pitch=pitch)
    states = advanced(solution.states, seconds)
    fit = project(problem, states[:1])
    return replace(solution, problem=problem, time=solution.time + seconds, states=states, fit=fit)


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
    freedom = max(np.count_nonzero(problem.weights) - problem.free - 1, 1)
    scale = max(math.sqrt(fit.cost[0] / freedom), _LEAST_SCALE)
    weighted = problem.weights * fit.residuals[0]
    neighbours = np.diff(problem.nodes) == 0
    correlation = float(weighted[1:] * weighted[:-1] @ neighbours / (weighted @ weighted + 1e-12))
    correlation = min(max(correlation - 1 / math.sqrt(freedom), 0.0), _MOST_CORRELATION)
    stated = any(reading.sigma for curve in curves for reading in curve.readings)
    inflation = max(scale, stated) ** 2 * (1 + correlation) / (1 - correlation)
    return Solution(problem, curves, origin, time, states, costs, fit, sigmas, scale, inflation)
