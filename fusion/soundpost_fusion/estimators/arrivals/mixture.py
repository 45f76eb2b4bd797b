"""The default estimator: each arrival is direct, delayed by a detour, or nothing to do with the sound.

A node that hears the sound with probability P, and reports stray arrivals at a density of 1 / odds, contributes the
likelihood ratio

    1 - P + P sum(odds f(residual))

over its arrivals. f is a normal core plus a wide, late lobe, since buildings and hills only ever delay a sound. Its
width is the stated sigma and a `scale` that all paths share. The scale is unknown, so each rung of a ladder is tried,
and solutions are compared by their evidence: the likelihood integrated over the state (Laplace's approximation).
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.descent import Fits, Weights, descend, evaluate
from soundpost_fusion.estimators.arrivals.heard import Heard

HEARING = 0.8
"""The probability that a node within earshot reports a sound."""

_HEARING_ODDS = HEARING / (1 - HEARING)
# Direct paths and detours: the share of each, and its mean and sigma in scales.
_LOBES = np.array([(0.9, 0.0, 1.0), (0.1, 3.0, 3.5)])
_WILD_BEARINGS = 0.05
_ROOT_TWO_PI = np.sqrt(2 * np.pi)
_BELOW_GROUND = np.log(0.3)  # in 3-D, the prior odds of a source below the nodes against its image above them


class Mixture:
    """The loss. `odds` (n,) are the metres of range for each stray arrival; `scales` (h,) are in metres."""

    def __init__(self, heard: Heard, odds: Floats, scales: Floats) -> None:
        self._heard = heard
        shares, means, sigmas = _LOBES.T[:, :, None, None]
        # Arrays are (lobe, h, n).
        self._means = means * scales[:, None]
        self._precision = 1 / (heard.variance + (sigmas * scales[:, None]) ** 2)
        self._peaks = shares * (odds * _HEARING_ODDS / _ROOT_TWO_PI) * np.sqrt(self._precision)

    def __call__(self, residuals: Floats, turned: Floats | None) -> Weights:
        heard = self._heard
        late = residuals - self._means
        lobes = self._peaks * _bell(late, self._precision)
        aimed = None
        if turned is not None:
            factor = _bearing_factor(heard, turned)
            lobes *= factor
            aimed = heard.bearing_weight * (1 - _WILD_BEARINGS / factor)
        either = lobes[0] + lobes[1]
        ratios = 1 + heard.by_node(either)
        total = ratios.take(heard.node, 1)
        share, weight = either / total, lobes * self._precision / total
        pull = weight * late
        aimed = heard.bearing_weight if aimed is None else share * aimed
        return Weights(np.log(ratios).sum(1), weight[0] + weight[1], pull[0] + pull[1], aimed, share)


def _bell(residuals: Floats, precision: Floats) -> Floats:
    return np.asarray(np.exp(np.maximum(residuals * residuals * precision * -0.5, -200.0)))  # denormals are slow


def _bearing_factor(heard: Heard, turned: Floats) -> Floats:
    """How much likelier the bearings are than if they pointed anywhere."""
    peak = (1 - _WILD_BEARINGS) * _ROOT_TWO_PI * np.sqrt(heard.bearing_weight)
    return np.where(heard.bearing_weight > 0, _WILD_BEARINGS + peak * _bell(turned, heard.bearing_weight), 1.0)


def position_prior(heard: Heard, states: Floats) -> Floats:
    """(h,) log density over the ground: level within the network, falling as distance^-4 outside it."""
    squared = (states[:, 0] ** 2 + states[:, 1] ** 2) / heard.aperture**2
    prior = -2 * np.log1p(squared) - math.log(math.pi * heard.aperture**2)
    return np.asarray(prior + _BELOW_GROUND * (states[:, 2] < 0) if heard.dimensions == 3 else prior)


def evidence(heard: Heard, fits: Fits) -> Floats:
    """(h,) the log of the likelihood ratio integrated over the state, for a prior of one sound per metre of range."""
    volume = 1.5 * np.log(2 * np.pi) - np.linalg.slogdet(fits.information)[1] / 2 - np.log(heard.height_sigma)
    return np.asarray(fits.value + volume + position_prior(heard, fits.states))


def climb(
    heard: Heard, odds: Floats, starts: Floats, scales: Floats, prior: Floats, iterations: int
) -> tuple[Fits, Floats]:
    """Fit from (h, 4) starts, each with its scale and that scale's prior. Gives the fits and their log odds."""
    loss, log_prior = Mixture(heard, odds, scales), np.log(prior)
    fits = evaluate(heard, starts, loss)
    fits = descend(heard, fits, loss, iterations, evidence(heard, fits) + log_prior)
    return fits, evidence(heard, fits) + log_prior


def promising(heard: Heard, odds: Floats, twins: Floats, scales: Floats, keep: int) -> tuple[Floats, Floats]:
    """The `keep` best of the (m, 2, 4) twin starts at each scale, as (h, 4) states and their (h,) scales.

    Starts are ranked with a kernel that is cheaper and more forgiving than the model, since an exact fit to a few
    arrivals magnifies their errors. Twins stay together, so that a mirror image is always found.
    """
    starts = twins.reshape(-1, 4)
    squared = np.square(heard.residuals(starts, cdist(heard.places, starts[:, :3]).T), dtype=np.float32)
    # The kernel is (1 + squared / width)^-2, at the height of a normal density of twice the variance.
    variances = 2 * (heard.variance + scales[:, None] ** 2)
    widths = 3 * variances
    tops = widths * np.sqrt(odds * _HEARING_ODDS / np.sqrt(2 * np.pi * variances))
    aim = _bearing_factor(heard, heard.bearing_residuals(heard.offsets(starts)[0]) / 2) if heard.has_bearings else None
    scores = np.empty((len(scales), len(starts)))
    for score, top, width in zip(scores, tops.astype(np.float32), widths.astype(np.float32), strict=True):
        density = np.square(top / (width + squared))
        if aim is not None:
            density *= aim
        score[:] = np.log(1 + heard.by_node(density)).sum(1)
    scores += position_prior(heard, starts)
    keep = min(keep, len(twins))
    best = np.argpartition(-np.maximum(scores[:, ::2], scores[:, 1::2]), keep - 1)[:, :keep]
    return twins[best].reshape(-1, 4), np.repeat(scales, 2 * keep)
