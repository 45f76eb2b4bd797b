"""Gaussian maximum likelihood, and the Huber and Tukey M-estimators of Yan et al. 2018.

The rule for their bounds is this project's own. Let a share e of the bearings point anywhere, and the rest be
Gaussian. An M-estimator with the influence function psi then has the asymptotic variance

    V = E[psi^2] / E[psi']^2

in units of what one good bearing gives, and the bound is the one that makes V least. For Huber's function and a
small sigma this is his minimax condition, 2 phi(k) / k - 2 Phi(-k) = e / (1 - e).
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.bearings.cauchy import CONSISTENT
from soundpost_fusion.estimators.bearings.fit import Loss, Solution, conclude, squared_errors, squares
from soundpost_fusion.estimators.bearings.search import search
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options

Family = Callable[[Floats | float, Floats], tuple[Floats, Floats]]
"""A loss that first takes its bound, in sigmas."""

_BOUNDS = np.geomspace(0.3, 30, 233)  # those tried, 2% apart


def huber_family(bound: Floats | float, squared: Floats) -> tuple[Floats, Floats]:
    """Quadratic up to the bound and linear beyond it."""
    size = np.sqrt(squared)
    clipped = np.minimum(size, bound)
    return clipped * (size - clipped / 2), bound / np.maximum(size, bound)


def tukey_family(bound: Floats | float, squared: Floats) -> tuple[Floats, Floats]:
    """The biweight, which is flat beyond the bound."""
    inside = np.maximum(1 - squared / bound**2, 0)
    return bound**2 / 6 * (1 - inside**3), inside**2


@lru_cache(maxsize=256)
def best_bound(family: Family, outlier_probability: float, sigma: float) -> float:
    """The bound, in sigmas, with the least asymptotic variance when good bearings have `sigma` radians.

    E[psi'] is E[psi r] over the good bearings (Stein's identity), and zero over those spread round the circle.
    """
    near, far = np.linspace(0, 8, 401), np.concatenate([[0], np.geomspace(0.01, np.pi / sigma, 400)])
    normal = np.sqrt(2 / np.pi) * np.exp(-(near**2) / 2)
    good, wild = (residuals * family(_BOUNDS[:, None], residuals**2)[1] for residuals in (near, far))
    scatter = (1 - outlier_probability) * np.trapezoid(good**2 * normal, near)
    scatter += outlier_probability * np.trapezoid(wild**2, far) / far[-1]
    return float(_BOUNDS[np.argmin(scatter / np.trapezoid(good * near * normal, near) ** 2)])


def huber_loss(sightings: Sightings, outlier_probability: float) -> Loss:
    """Huber's loss, with the bound for these bearings."""
    return _bounded(huber_family, sightings, outlier_probability)


def maximum_likelihood(sightings: Sightings, order: int, options: Options) -> Solution:
    """The least sum of squared angles, in sigmas (Azimi-Sadjadi et al. 2019, (5)). No bearing is rejected."""
    return conclude(sightings, search(sightings, order, squares)[0][0], np.ones(len(sightings), bool), options)


def huber(sightings: Sightings, order: int, options: Options) -> Solution:
    """Huber's M-estimate. Wild bearings are named, but each keeps a bounded pull."""
    return _robust(sightings, order, options, huber_loss(sightings, options.outlier_probability))


def tukey(sightings: Sightings, order: int, options: Options) -> Solution:
    """Tukey's M-estimate, at its global optimum. Bearings beyond the bound have no pull at all."""
    return _robust(sightings, order, options, _bounded(tukey_family, sightings, options.outlier_probability))


def _bounded(family: Family, sightings: Sightings, outlier_probability: float) -> Loss:
    typical = float(f"{np.median(sightings.sigmas):.0e}")  # the bound changes slowly: one digit lets it be cached
    return partial(family, best_bound(family, outlier_probability, typical))


def _robust(sightings: Sightings, order: int, options: Options, loss: Loss) -> Solution:
    motion = search(sightings, order, loss)[0][0]
    used = squared_errors(sightings, motion) <= CONSISTENT**2
    if not used.all() and used.sum() <= 2 * order:
        raise NoEstimate("inconsistent", f"only {used.sum()} of {len(used)} bearings agree with the fit")
    return conclude(sightings, motion, used, options)
