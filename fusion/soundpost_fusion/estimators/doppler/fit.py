"""Gauss-Newton variable projection, (31) to (37) of Lindgren et al. (2015), for many hypotheses at once."""

from dataclasses import dataclass, field, replace

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_fusion.estimators.doppler.model import CURVATURE, EXACT, SPEED, hear

FASTEST = 0.45
"""The highest speed that is searched, as a share of the speed of sound."""
_TIGHTEST = 1 / 8  # 1/m; tighter circles only fit the noise
_USUAL_BEND = 1 / 500  # 1/m; the scale of the Cauchy prior on curvature, since most of a road is nearly straight
_POOR_STEP = 0.3  # a step that gains less than this share of its promise has overshot the valley
_HORIZON = 20  # steps at its present gain in which a hypothesis must be able to come close to the leader
_CLOSE = 4.0  # readings' worth of cost
_SETTLED = 3e-4  # a step that would gain less than this share of one reading's cost is not worth taking


@dataclass(frozen=True)
class Pitch:
    """The emitted frequency as a function of time: a constant, plus cosines whose amplitudes have a Gaussian prior.

    `rates` are their angular frequencies, and `spreads` the prior's standard deviations in Hz for a noise scale of
    one. With none, the pitch is steady, as in the paper.
    """

    origin: float = 0.0
    rates: Floats = field(default_factory=lambda: np.empty(0))
    spreads: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def steady(self) -> bool:
        """Whether the pitch is a constant."""
        return not len(self.rates)

    def basis(self, times: Floats) -> Floats:
        """(K, 1 + M, N): the constant and the cosines at (K, N) times."""
        basis = np.ones((len(times), 1 + len(self.rates), times.shape[1]))
        if not self.steady:
            basis[:, 1:] = np.cos(self._phases(times)) * self.spreads[:, None]
        return basis

    def slope(self, amplitudes: Floats, times: Floats) -> Floats:
        """(K, N) Hz a second, for (K, 1, 1 + M) amplitudes."""
        return (-(amplitudes[:, :, 1:] * self.rates * self.spreads) @ np.sin(self._phases(times)))[:, 0]

    def _phases(self, times: Floats) -> Floats:
        # Single precision is ample for a drift of a few percent, and its sines are many times faster.
        return (times - self.origin).astype(np.float32)[:, None] * self.rates.astype(np.float32)[:, None]


@dataclass(frozen=True)
class Problem:
    """N readings near the origin of time and space, and the model to fit to them.

    Attributes:
        places: (N, 3), with heights above the ground.
        weights: one over each reading's sigma; zero for a wild reading.
        nodes: the number of each reading's node.
        free: how many of the state's leading elements are fitted; the others stay as they start.
        prior: whether the straighter of two paths that fit alike is preferred; without, this is the paper's (3).
    """

    times: Floats
    places: Floats
    frequencies: Floats
    weights: Floats
    nodes: Ints
    speed_of_sound: float
    pitch: Pitch = field(default_factory=Pitch)
    free: int = 5
    steps: int = EXACT
    prior: bool = True

    def only(self, chosen: Mask) -> "Problem":
        """The same problem with some of its readings."""
        arrays = ("times", "places", "frequencies", "weights", "nodes")
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})


@dataclass(frozen=True)
class Projection:
    """K states, each with the pitch that suits it best.

    Attributes:
        cost: (K,) the sum of squared weighted residuals, and the priors' penalties on drift and curvature.
        residuals, pitch, emitted, distance: (K, N) Hz measured minus fitted; and the frequency, time and range of
            each emission.
        jacobian: (K, free, N) of the weighted prediction, at a fixed pitch.
        information: (K, free, free) about the state, with the pitch projected out.
    """

    cost: Floats
    residuals: Floats
    pitch: Floats
    emitted: Floats
    distance: Floats
    jacobian: Floats
    information: Floats
    gradient: Floats


def project(problem: Problem, states: Floats, *, jacobian: bool = True) -> Projection:
    """Solve for the pitch, which is linear (32), and give Kaufman's approximation (36) to the normal equations."""
    heard = hear(states, problem.times, problem.places, problem.speed_of_sound, steps=problem.steps, jacobian=jacobian)
    weights, basis = problem.weights, problem.pitch.basis(heard.emitted)
    design = basis * (weights * heard.factor)[:, None]
    normal = design @ design.mT + np.diag(np.arange(basis.shape[1]) > 0)
    inverse = 1 / normal if problem.pitch.steady else np.linalg.inv(normal)
    level = problem.frequencies[0]  # solving for the departure from a typical pitch keeps the digits that matter
    amplitudes = (design @ (weights * (problem.frequencies - level * heard.factor))[:, :, None]).mT @ inverse
    pitch = level + (amplitudes @ basis)[:, 0]
    residuals = problem.frequencies - pitch * heard.factor
    weighted = weights * residuals
    cost = np.vecdot(weighted, weighted) + np.square(amplitudes[:, 0, 1:]).sum(1)
    curvature = states[:, CURVATURE]
    cost += 2 * problem.prior * np.log1p((curvature / _USUAL_BEND) ** 2)
    if not jacobian:
        return Projection(cost, residuals, pitch, heard.emitted, heard.distance, *np.empty((3, 0)))
    slopes = heard.factor_jacobian * (weights * pitch)[:, None]
    if not problem.pitch.steady:
        glide = problem.pitch.slope(amplitudes, heard.emitted)
        slopes += heard.emitted_jacobian * (weights * heard.factor * glide)[:, None]
    slopes = slopes[:, : problem.free]
    shared = slopes @ design.mT
    information = slopes @ slopes.mT - shared @ inverse @ shared.mT
    gradient = (slopes @ weighted[:, :, None])[:, :, 0]
    if problem.prior and problem.free > CURVATURE:
        stiffness = 2 / (_USUAL_BEND**2 + curvature**2)
        information[:, CURVATURE, CURVATURE] += stiffness
        gradient[:, CURVATURE] -= stiffness * curvature
    return Projection(cost, residuals, pitch, heard.emitted, heard.distance, slopes, information, gradient)


def refine(problem: Problem, starts: Floats, iterations: int = 30) -> tuple[Floats, Floats]:
    """Descend from each start with Levenberg-Marquardt damping. Gives the states and costs, best first.

    A hypothesis is left where it is once it has settled, or when it could not catch up with the leader.
    """
    states = _bounded(starts.copy(), problem.speed_of_sound)
    first = project(problem, states)
    costs, information, gradient = first.cost, first.information, first.gradient
    damping = np.full(len(states), 1e-3)
    identity = np.eye(problem.free)
    for _ in range(iterations):
        diagonal = np.abs(np.diagonal(information, axis1=1, axis2=2))
        ridge = damping[:, None] * (diagonal + 1e-9 * diagonal.max(1, keepdims=True) + 1e-12)
        steps = np.linalg.solve(information + ridge[:, :, None] * identity, gradient[:, :, None])[:, :, 0]
        gains = np.vecdot(steps, gradient)
        unit, behind = costs.min() / len(problem.times), costs - costs.min()
        catching_up = np.maximum(behind - _CLOSE * unit, behind / 10) / _HORIZON
        (active,) = np.nonzero(gains > np.maximum(_SETTLED * unit, catching_up) + 1e-12)
        if not len(active):
            break
        trials = states[active]
        trials[:, : problem.free] += steps[active]
        trial = project(problem, _bounded(trials, problem.speed_of_sound))
        achieved = (costs[active] - trial.cost) / gains[active]
        better = achieved > 0
        moved = active[better]
        states[moved], costs[moved] = trials[better], trial.cost[better]
        information[moved], gradient[moved] = trial.information[better], trial.gradient[better]
        damping[active] = np.where(achieved > _POOR_STEP, damping[active] / 5, np.maximum(damping[active] * 6, 1e-2))
    order = np.argsort(costs, kind="stable")
    return states[order], costs[order]


def covariance(information: Floats) -> Floats:
    """The inverse of an information matrix. Directions that it says nothing about come out huge, not infinite."""
    scales = np.sqrt(np.abs(np.diagonal(information))) + 1e-12
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return np.asarray((vectors / np.maximum(values, 1e-14)) @ vectors.T / np.outer(scales, scales))


def _bounded(states: Floats, speed_of_sound: float) -> Floats:
    states[:, SPEED] = states[:, SPEED].clip(-FASTEST * speed_of_sound, FASTEST * speed_of_sound)
    states[:, CURVATURE] = states[:, CURVATURE].clip(-_TIGHTEST, _TIGHTEST)
    return states
