"""Iteratively reweighted Gauss-Newton steps, for many starts at once. A loss decides the weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.heard import Heard, bearing_jacobian, range_jacobian

_SETTLED = 1e-3  # change of the log likelihood below which a start has converged


@dataclass(frozen=True)
class Weights:
    """What a loss makes of the residuals of h states and n arrivals.

    Attributes:
        value: (h,) the log likelihood.
        weight: (h, n) the inverse variance of each range.
        pull: (h, n) the derivative of `value` with respect to each predicted range.
        bearing_weight: (h, n) the inverse variance of each bearing.
        share: (h, n) the probability that each arrival belongs to the sound.
    """

    value: Floats
    weight: Floats
    pull: Floats
    bearing_weight: Floats
    share: Floats


Loss = Callable[[Floats, Floats | None], Weights]
"""Weights from the residuals of the ranges, and of the bearings if there are any."""


@dataclass(frozen=True)
class Fits:
    """h local solutions.

    Attributes:
        states: (h, 4).
        value: (h,) the log likelihood, with the prior on height.
        information: (h, 4, 4) the inverse covariance.
        residuals: (h, n) metres.
    """

    states: Floats
    value: Floats
    information: Floats
    residuals: Floats
    distance: Floats
    weights: Weights


def descend(heard: Heard, starts: Floats, loss: Loss, iterations: int) -> Fits:
    """Climb from each of the (h, 4) starts. A step that makes things worse is shortened, and none leaves the range."""
    fits, gradient = _evaluate(heard, starts, loss)
    states, value = starts, fits.value
    step = _step(heard, fits, gradient)
    for _ in range(iterations):
        trial, gradient = _evaluate(heard, states + step, loss)
        inside = np.linalg.norm(trial.states[:, :3], axis=1) < 2 * (heard.options.max_range + heard.aperture)
        better = (trial.value >= value) & inside
        settled = np.abs(trial.value - value).max() < _SETTLED
        states, value = np.where(better[:, None], trial.states, states), np.where(better, trial.value, value)
        if settled:
            break
        step = np.where(better[:, None], _step(heard, trial, gradient), step / 4)
    return _evaluate(heard, states, loss)[0]


def _evaluate(heard: Heard, states: Floats, loss: Loss) -> tuple[Fits, Floats]:
    offset, distance = heard.offsets(states)
    residuals = heard.residuals(states, distance)
    turned = heard.bearing_residuals(offset) if heard.has_bearings else None
    weights = loss(residuals, turned)
    jacobian = range_jacobian(offset, distance)
    information = (jacobian * weights.weight[..., None]).mT @ jacobian
    gradient = (weights.pull[:, None] @ jacobian)[:, 0]
    if turned is not None:
        jacobian = bearing_jacobian(offset)
        information += (jacobian * weights.bearing_weight[..., None]).mT @ jacobian
        gradient += ((weights.bearing_weight * turned)[:, None] @ jacobian)[:, 0]
    # Nothing is less certain than the size of the scene, which keeps the matrix regular.
    information += np.eye(4) / (4 * _scene_size(heard, states)[:, None, None]) ** 2
    information[:, 2, 2] += heard.height_sigma**-2
    gradient[:, 2] -= states[:, 2] / heard.height_sigma**2
    information += np.eye(4) * 1e-14 * information[:, 3:, 3:]
    value = weights.value - (states[:, 2] / heard.height_sigma) ** 2 / 2
    return Fits(states, value, information, residuals, distance, weights), gradient


def _scene_size(heard: Heard, states: Floats) -> Floats:
    return np.asarray(heard.aperture + np.sqrt((states[:, :3] ** 2).sum(1)))


def _step(heard: Heard, fits: Fits, gradient: Floats) -> Floats:
    step = np.linalg.solve(fits.information, gradient[..., None])[..., 0]
    limit = _scene_size(heard, fits.states) / 2
    return np.asarray(step * (limit / np.maximum(np.sqrt((step[:, :3] ** 2).sum(1)), limit))[:, None])
