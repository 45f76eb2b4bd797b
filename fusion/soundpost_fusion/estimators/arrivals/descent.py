"""Iteratively reweighted Gauss-Newton steps, for many starts at once. A loss decides the weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.heard import Heard, bearing_jacobian, lengths, range_jacobian

_SETTLED = 1e-3  # change of the log likelihood below which a start has converged
_OUT_OF_THE_RUNNING = 15.0  # log odds by which a start must trail the best for its end not to matter
_ROUNDING = 1e-14  # the share of the information that rounding errors may take from its weakest direction
_IDENTITY = np.eye(4)


@dataclass(frozen=True)
class Weights:
    """What a loss makes of the residuals of h states and n arrivals.

    Attributes:
        value: (h,) the log likelihood.
        weight: (h, n) the inverse variance of each range.
        pull: (h, n) the derivative of `value` with respect to each predicted range.
        bearing_weight: (h, n) or (n,), the inverse variance of each bearing.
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
        gradient: (h, 4) of that value.
        information: (h, 4, 4) the inverse covariance.
        residuals: (h, n) metres.
    """

    states: Floats
    value: Floats
    gradient: Floats
    information: Floats
    residuals: Floats
    distance: Floats
    weights: Weights


def evaluate(heard: Heard, states: Floats, loss: Loss) -> Fits:
    """The (h, 4) states as they are."""
    offset, distance = heard.offsets(states)
    residuals = heard.residuals(states, distance)
    turned = heard.bearing_residuals(offset) if heard.has_bearings else None
    weights = loss(residuals, turned)
    jacobian = range_jacobian(offset, distance)
    information = (jacobian.mT * weights.weight[:, None]) @ jacobian
    gradient = (weights.pull[:, None] @ jacobian)[:, 0]
    if turned is not None:
        jacobian = bearing_jacobian(offset)
        information += (jacobian * weights.bearing_weight[..., None]).mT @ jacobian
        gradient += ((weights.bearing_weight * turned)[:, None] @ jacobian)[:, 0]
    # Nothing is less certain than the size of the scene, which keeps the matrix regular.
    ridge = (4 * (heard.aperture + lengths(states))) ** -2 + _ROUNDING * information[:, 3, 3]
    information += ridge[:, None, None] * _IDENTITY
    information[:, 2, 2] += heard.height_sigma**-2
    sinking = states[:, 2] / heard.height_sigma**2
    gradient[:, 2] -= sinking
    return Fits(states, weights.value - sinking * states[:, 2] / 2, gradient, information, residuals, distance, weights)


def descend(heard: Heard, fits: Fits, loss: Loss, iterations: int, support: Floats | None = None) -> Fits:
    """Climb from each of the fits. A step that makes things worse is shortened, and none leaves the range.

    `support` (h,) is the log odds by which the fits will be compared, as they stand. With it, the climb does not wait
    for those that could not come near the best at their present pace.
    """
    states, value, step = fits.states, fits.value, _step(heard, fits)
    credit = None if support is None else support - value
    farthest = 2 * (heard.options.max_range + heard.aperture)
    for left in reversed(range(iterations)):
        fits = evaluate(heard, states + step, loss)
        gain = fits.value - value
        better = (gain >= 0) & (lengths(fits.states) < farthest)
        states, value = np.where(better[:, None], fits.states, states), np.where(better, fits.value, value)
        moving = np.abs(gain) >= _SETTLED
        if credit is not None:
            standing = value + credit
            moving &= standing + left * gain * better > standing.max() - _OUT_OF_THE_RUNNING
        if not left or not moving.any():
            break
        step = np.where(better[:, None], _step(heard, fits), step / 4)
    return fits if (states == fits.states).all() else evaluate(heard, states, loss)


def _step(heard: Heard, fits: Fits) -> Floats:
    step = np.linalg.solve(fits.information, fits.gradient[..., None])[..., 0]
    limit = (heard.aperture + lengths(fits.states)) / 2
    return np.asarray(step * (limit / np.maximum(lengths(step), limit))[:, None])
