"""The two estimators of Jiang and Azimi-Sadjadi, "A robust source localization algorithm applied to acoustic sensor
network": least squares, their equation (4), and the maximum likelihood under Cauchy errors, their (8)."""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.descent import Fits, Loss, Weights, descend, evaluate
from soundpost_fusion.estimators.arrivals.heard import Heard

_CAUCHY_WIDTH = 2.385  # half-width in sigmas at which the estimator is 95% efficient on normal errors
_REFINED_STARTS = 8


@dataclass(frozen=True)
class Squares:
    """sum(residual^2 / variance) / 2."""

    heard: Heard
    variance: Floats

    def __call__(self, residuals: Floats, turned: Floats | None) -> Weights:
        weight = np.broadcast_to(1 / self.variance, residuals.shape)
        aimed = np.broadcast_to(self.heard.bearing_weight, residuals.shape)
        cost = weight * residuals**2 + (0 if turned is None else aimed * turned**2)
        return Weights(-cost.sum(1) / 2, weight, weight * residuals, aimed, np.ones_like(residuals))


@dataclass(frozen=True)
class Cauchy:
    """sum(log(1 + residual^2 / nu)), times a constant that makes it `Squares` for small residuals.

    `nu` is the squared half-width in square metres, as in the paper's (8); its (6) calls the half-width itself nu.
    """

    heard: Heard
    nu: Floats

    @classmethod
    def for_variance(cls, heard: Heard, variance: Floats) -> "Cauchy":
        """The loss that suits good arrivals of this variance."""
        return cls(heard, _CAUCHY_WIDTH**2 * variance)

    def __call__(self, residuals: Floats, turned: Floats | None) -> Weights:
        spread = 1 + residuals**2 / self.nu
        aim = 1 + (0 if turned is None else turned**2) * self.heard.bearing_weight / _CAUCHY_WIDTH**2
        weight = _CAUCHY_WIDTH**2 / (self.nu * spread)
        value = -(_CAUCHY_WIDTH**2) / 2 * np.log(spread * aim).sum(1)
        # An arrival counts as used up to about twice the half-width.
        return Weights(value, weight, weight * residuals, self.heard.bearing_weight / aim, np.minimum(2.5 / spread, 1))


def minimise(heard: Heard, twins: Floats, loss: Loss) -> Fits:
    """Refine those of the (m, 2, 4) twin starts that the loss likes best."""
    value = evaluate(heard, twins.reshape(-1, 4), loss).value.reshape(-1, 2).max(1)
    starts = twins[np.argsort(-value)[:_REFINED_STARTS]].reshape(-1, 4)
    return descend(heard, evaluate(heard, starts, loss), loss, iterations=60)
