"""The extended and unscented Kalman filters (Azimi-Sadjadi et al. 2019, II C 1 and 2).

A state is a motion as in `sight`, at the epoch and about the origin of the sightings that update it. Each bearing is
predicted for its own time, so they need not be synchronised, and one that is missing is just not there.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.sightings import Sightings

GATE = 4.0
"""Sigmas of its innovation beyond which a bearing is left out. A good one is, once in 16,000 times."""

KAPPA = 1.0
"""The spread of the sigma points, as in the paper. All their weights are then positive, and so is the covariance."""


@dataclass(frozen=True)
class Gaussian:
    """A motion (order, dimensions), and the covariance of it flattened."""

    motion: Floats
    cov: Floats


@lru_cache(maxsize=8)
def _blocks(size: int) -> tuple[Floats, Floats, Floats]:
    """Where position meets position, position meets velocity, and velocity meets velocity, in a flattened state."""
    eye = np.eye(size)
    return np.kron([[1, 0], [0, 0]], eye), np.kron([[0, 1], [0, 0]], eye), np.kron([[0, 0], [0, 1]], eye)


def dynamics(shape: tuple[int, ...], seconds: float, noise: float) -> tuple[Floats, Floats]:
    """F and Q for steady velocity under white acceleration of `noise` m^2/s^3; a motion of order 1 stays put.

    The paper's (11) holds the acceleration for one step, so its Q depends on how time is cut into steps. This does not.
    """
    order, size = shape
    if order == 1:
        return np.eye(size), np.zeros((size, size))
    place, cross, speed = _blocks(size)
    gained = noise * abs(seconds)
    scatter = place * (gained * seconds**2 / 3) + (cross + cross.T) * (gained * seconds / 2) + speed * gained
    return place + speed + cross * seconds, scatter


def predict(state: Gaussian, seconds: float, noise: float) -> Gaussian:
    """(13) and (14). The motion is linear, so this is also the unscented prediction (20)."""
    move, scatter = dynamics(state.motion.shape, seconds, noise)
    return Gaussian((move @ state.motion.ravel()).reshape(state.motion.shape), move @ state.cov @ move.T + scatter)


def extended_update(state: Gaussian, sightings: Sightings, gate: float = GATE) -> tuple[Gaussian, Mask]:
    """(15) to (17), and the bearings that were used."""
    seen = sightings.sight(state.motion)
    expected, jacobian = seen.bearing, seen.bearing_jacobian()
    if sightings.dimensions == 3:
        expected = np.concatenate([expected, seen.elevation])
        jacobian = np.concatenate([jacobian, seen.elevation_jacobian()])
    root = np.linalg.cholesky(state.cov)
    return _correct(state.motion, root, expected, jacobian @ root, sightings, gate)


def unscented_update(state: Gaussian, sightings: Sightings, gate: float = GATE) -> tuple[Gaussian, Mask]:
    """(18) and (21) to (27), and the bearings that were used. Angles are averaged on the circle."""
    size = state.motion.size
    units, weights = _sigma_points(size)
    root = np.linalg.cholesky(state.cov)
    seen = sightings.sight(state.motion + (units @ root.T).reshape(-1, *state.motion.shape))
    angles = seen.bearing if sightings.dimensions == 2 else np.concatenate([seen.bearing, seen.elevation], -1)
    mean, scale = np.arctan2(weights @ np.sin(angles), weights @ np.cos(angles)), np.sqrt(weights)
    return _correct(state.motion, root @ units.T * scale, mean, wrap(angles - mean).T * scale, sightings, gate)


@lru_cache(maxsize=8)
def _sigma_points(size: int) -> tuple[Floats, Floats]:
    units = np.sqrt(size + KAPPA) * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
    return units, np.array([KAPPA, *[0.5] * (2 * size)]) / (size + KAPPA)


def _correct(
    motion: Floats, root: Floats, expected: Floats, slopes: Floats, sightings: Sightings, gate: float
) -> tuple[Gaussian, Mask]:
    """The update that both filters share, given P = X X' (`root`) and P_zz = Z Z' + R (`slopes`).

    Written as X (I + Z' R^-1 Z)^-1 X', the new covariance is a square, so rounding cannot make it indefinite, and
    the cost grows only linearly with the number of bearings.
    """
    count, sigmas = len(sightings), sightings.sigmas
    if sightings.dimensions == 3:
        sigmas = np.concatenate([sigmas, sightings.elevation_sigmas])
    variances = (slopes * slopes).sum(1) + sigmas * sigmas
    errors = _innovations(sightings, expected[:count], variances[:count])
    if sightings.dimensions == 3:
        errors = np.concatenate([errors, sightings.elevations - expected[count:]])
    used = (errors * errors <= gate * gate * variances).reshape(-1, count).all(0)
    scale = (used / sigmas.reshape(-1, count)).ravel()
    white = slopes * scale[:, None]
    unwind = np.linalg.inv(np.linalg.cholesky(white.T @ white + np.eye(root.shape[1])))
    after = root @ unwind.T
    step = after @ (unwind @ ((errors * scale) @ white))
    return Gaussian(motion + step.reshape(motion.shape), after @ after.T), used


def _innovations(sightings: Sightings, expected: Floats, variances: Floats) -> Floats:
    """Measured minus expected bearings, each taking the candidate that the prediction makes likeliest."""
    if sightings.candidates.shape[1] == 1:
        return wrap(sightings.angles - expected)
    each = wrap(sightings.candidates - expected[:, None])
    likeliest = (each**2 / (2 * variances[:, None]) + sightings.surprise).argmin(1)
    return np.asarray(each[np.arange(len(each)), likeliest])
