"""The particle filter (Azimi-Sadjadi et al. 2019, II C 3), with the process noise and the likelihood that it omits.

Particles are equally weighted motions (count, order, dimensions). Two standard remedies keep them from collapsing on
a few values: a likelihood too sharp for them is applied in parts, and each resampling draws from a smooth kernel.
"""

from collections.abc import Callable

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters.kalman import Gaussian, dynamics

PARTICLES = 2500
"""As in the paper."""

_BANDWIDTH = 0.3  # of the kernel, in standard deviations: near Silverman's rule for 2,500 points in four dimensions
_ENOUGH = 0.05  # the least effective share of the particles that one part of the likelihood may leave
_PARTS = 6


def scatter(state: Gaussian, rng: np.random.Generator, count: int = PARTICLES) -> Floats:
    """Particles drawn from a Gaussian."""
    return state.motion + _draws(state.cov, count, rng).reshape(count, *state.motion.shape)


def summary(particles: Floats) -> Gaussian:
    """Their mean and covariance."""
    mean, cov = _moments(particles.reshape(len(particles), -1), np.full(len(particles), 1 / len(particles)))
    return Gaussian(mean.reshape(particles.shape[1:]), cov)


def predict(particles: Floats, seconds: float, noise: float, rng: np.random.Generator) -> Floats:
    """(28), with white acceleration of `noise` m^2/s^3."""
    move, cov = dynamics(particles.shape[1:], seconds, noise)
    flat = particles.reshape(len(particles), -1) @ move.T
    return (flat + _draws(cov, len(flat), rng) if cov.any() else flat).reshape(particles.shape)


def update(particles: Floats, sightings: Sightings, wild: float, rng: np.random.Generator) -> tuple[Floats, Mask]:
    """(29) to (32), and the bearings that more likely came from the source than not.

    A bearing is Gaussian about any of its candidates or, with the probability `wild`, points anywhere.
    """
    shape = particles.shape
    odds: Floats = np.zeros(0)

    def fit(points: Floats) -> Floats:
        nonlocal odds
        odds = _odds(points.reshape(shape), sightings, wild)
        return np.asarray(np.log1p(odds).sum(0))

    points, weights = temper(particles.reshape(len(particles), -1), fit, rng)
    return regularised(points, weights, len(points), rng).reshape(shape), np.asarray((1 / (1 + odds)) @ weights < 0.5)


def temper(points: Floats, fit: Callable[[Floats], Floats], rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Weight equal points (n, size) by the log likelihood `fit`. Gives the points that it saw last, and their weights.

    Where too few would be left with any weight, a power of the likelihood is applied first, and they are resampled.
    """
    remaining, parts = 1.0, 1
    while True:
        logs, power = fit(points), remaining
        logs = logs - logs.max()
        while _too_few(weights := np.exp(power * logs)) and parts < _PARTS:
            power /= 2
        weights /= weights.sum()
        if power == remaining:
            return points, weights
        points, remaining, parts = regularised(points, weights, len(points), rng), remaining - power, parts + 1


def regularised(points: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """`count` fresh points from weighted ones (n, size), shrunk and jittered to keep their mean and covariance."""
    mean, cov = _moments(points, weights)
    shrink = np.sqrt(1 - _BANDWIDTH**2)
    fresh = _draws(_BANDWIDTH**2 * cov, count, rng)
    fresh += shrink * points.take(systematic(weights, count, rng), 0)
    fresh += (1 - shrink) * mean
    return fresh


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Indices drawn in proportion to the weights, by one comb of evenly spaced teeth."""
    total = np.cumsum(weights)
    passed = np.minimum((total * (count / total[-1]) + rng.random()).astype(int), count)
    return np.cumsum(np.bincount(passed[:-1], minlength=count + 1)[:count])


def _too_few(weights: Floats) -> bool:
    return bool(weights.sum() ** 2 < _ENOUGH * len(weights) * (weights @ weights))


def _odds(particles: Floats, sightings: Sightings, wild: float) -> Floats:
    """(n, count) how much likelier each bearing is to have come from each particle than to be wild."""
    seen = sightings.sight(particles)
    bearings, sigmas = np.ascontiguousarray(seen.bearing.T), sightings.sigmas[:, None]
    odds = np.zeros_like(bearings)
    for angles, surprise in zip(sightings.candidates.T, sightings.surprise.T, strict=True):
        odds += _bell(wrap(angles[:, None] - bearings) / sigmas) * np.exp(-surprise)[:, None]
    odds *= (1 - wild) / wild * np.sqrt(2 * np.pi) / sigmas
    if sightings.dimensions == 3:
        widths = sightings.elevation_sigmas[:, None]
        odds *= _bell((sightings.elevations[:, None] - seen.elevation.T) / widths)
        odds *= np.maximum(np.sqrt(np.pi / 2) / widths, 1)
    return odds


def _bell(errors: Floats) -> Floats:
    return np.asarray(np.exp(np.maximum(-0.5 * errors * errors, -100)))  # underflow is slow


def _moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = weights @ points
    offsets = np.ascontiguousarray(points.T) - mean[:, None]
    cov = (offsets * weights) @ offsets.T
    return mean, cov + np.diag(1e-9 * cov.diagonal() + 1e-18)


def _draws(cov: Floats, count: int, rng: np.random.Generator) -> Floats:
    """(count, size) Gaussian draws in opposite pairs, which cost half as much and leave the mean alone."""
    half = rng.standard_normal(((count + 1) // 2, len(cov))) @ np.linalg.cholesky(cov).T
    return np.concatenate([half, -half])[:count]
