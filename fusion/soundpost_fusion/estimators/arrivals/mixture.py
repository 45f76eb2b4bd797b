"""The default estimator: each arrival is direct, delayed by a detour, or nothing to do with the sound.

A node that hears the sound with probability P, and reports stray arrivals at a density of 1 / odds, contributes the
likelihood ratio

    1 - P + P sum(odds f(residual))

over its arrivals. f is a normal core plus a wide, late lobe, since buildings and hills only ever delay a sound. Its
width is the stated sigma and a `scale` that all paths share. The scale is unknown, so each rung of a ladder is tried,
and solutions are compared by their evidence: the likelihood integrated over the state (Laplace's approximation).
"""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.descent import Fits, Weights, descend
from soundpost_fusion.estimators.arrivals.heard import Heard

HEARING = 0.8
"""The probability that a node within earshot reports a sound."""

_DETOURS = 0.1  # the share of paths in the late lobe
_DETOUR_MEAN, _DETOUR_SIGMA = 3.0, 3.5  # of that lobe, in scales
_WILD_BEARINGS = 0.05
_ROOT_TWO_PI = np.sqrt(2 * np.pi)
_BELOW_GROUND = np.log(0.3)  # in 3-D, the prior odds of a source below the nodes against its image above them


@dataclass(frozen=True)
class Mixture:
    """The loss. `odds` (n,) are the metres of range for each stray arrival; `scales` (h,) are in metres."""

    heard: Heard
    odds: Floats
    scales: Floats

    def __call__(self, residuals: Floats, turned: Floats | None) -> Weights:
        heard, scales = self.heard, self.scales[:, None]
        narrow = 1 / (heard.variance + scales**2)
        wide = 1 / (heard.variance + (_DETOUR_SIGMA * scales) ** 2)
        late = residuals - _DETOUR_MEAN * scales
        direct = (1 - _DETOURS) * _normal(residuals, narrow)
        detour = _DETOURS * _normal(late, wide)
        odds = self.odds * (HEARING / (1 - HEARING))
        aimed: Floats = np.zeros(1)
        if turned is not None:
            factor = _bearing_factor(heard, turned)
            odds, aimed = odds * factor, heard.bearing_weight * (1 - _WILD_BEARINGS / factor)
        ratios = 1 + np.add.reduceat((direct + detour) * odds, heard.firsts, 1)
        odds = odds / ratios[:, heard.node]
        direct, detour = direct * odds, detour * odds
        share = direct + detour
        direct, detour = direct * narrow, detour * wide
        return Weights(np.log(ratios).sum(1), direct + detour, direct * residuals + detour * late, share * aimed, share)


def _normal(residuals: Floats, inverse_variance: Floats) -> Floats:
    exponent = np.minimum(residuals**2 * inverse_variance / 2, 200.0)  # denormal results are slow
    return np.asarray(np.exp(-exponent) * np.sqrt(inverse_variance) / _ROOT_TWO_PI)


def _bearing_factor(heard: Heard, turned: Floats) -> Floats:
    """How much likelier the bearings are than if they pointed anywhere."""
    factor = _WILD_BEARINGS + (1 - _WILD_BEARINGS) * 2 * np.pi * _normal(turned, heard.bearing_weight)
    return np.where(heard.bearing_weight > 0, factor, 1.0)


def position_prior(heard: Heard, states: Floats) -> Floats:
    """(h,) log density over the ground: level within the network, falling as distance^-4 outside it."""
    squared = (states[:, :2] ** 2).sum(1) / heard.aperture**2
    below = (heard.dimensions == 3) & (states[:, 2] < 0)
    return np.asarray(-2 * np.log1p(squared) - np.log(np.pi * heard.aperture**2) + _BELOW_GROUND * below)


def evidence(heard: Heard, fits: Fits) -> Floats:
    """(h,) the log of the likelihood ratio integrated over the state, for a prior of one sound per metre of range."""
    volume = 1.5 * np.log(2 * np.pi) - np.linalg.slogdet(fits.information)[1] / 2 - np.log(heard.height_sigma)
    return np.asarray(fits.value + volume + position_prior(heard, fits.states))


def explore(heard: Heard, odds: Floats, twins: Floats, scales: Floats, keep: int) -> tuple[Fits, Floats]:
    """Refine the `keep` most promising (m, 2, 4) twin starts at each scale. Returns the fits and their scales.

    Starts are ranked with a kernel that is cheaper and more forgiving than the model, since an exact fit to a few
    arrivals magnifies their errors. Twins stay together, so that a mirror image is always found.
    """
    starts = twins.reshape(-1, 4)
    offset, distance = heard.offsets(starts)
    squared = np.square(heard.residuals(starts, distance), dtype=np.float32)
    gain = odds * (HEARING / (1 - HEARING))
    if heard.has_bearings:
        gain = gain * _bearing_factor(heard, heard.bearing_residuals(offset) / 2)
    prior = position_prior(heard, starts)
    nodes = (heard.node[:, None] == np.arange(len(heard.firsts))).astype(np.float32)
    chosen = []
    for scale in scales:
        variance = 2 * (heard.variance + scale**2)
        kernel = 1 / (1 + squared / (3 * variance).astype(np.float32))
        density = kernel * kernel * (gain / np.sqrt(2 * np.pi * variance)).astype(np.float32)
        score = (np.log1p(density @ nodes).sum(1) + prior).reshape(-1, 2).max(1)
        chosen.append(twins[np.argsort(-score, kind="stable")[:keep]].reshape(-1, 4))
    each = np.repeat(scales, len(chosen[0]))
    return descend(heard, np.concatenate(chosen), Mixture(heard, odds, each), iterations=6), each
