"""The error that an unstated wind or temperature adds to a position.

Both change all travel times together, largely as a shift of the source would, so the residuals understate them.
They are "consider" parameters: not fitted, but carried into the covariance. With J and A the Jacobians of the ranges
by the state and by the air, W the weights and P the state's covariance, an error a of the air moves the state by G a,

    G = P J' W A.

What a shift cannot absorb shows in the residuals, and turns the prior on a into a posterior. The state's added error
is G E[a a'] G'. So a ring round the source gets the whole prior, and precise times at unlike ranges get little of it.
"""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals.descent import Fits
from soundpost_fusion.estimators.arrivals.heard import Heard, range_jacobian

_WIND_SIGMA = 2.0  # m/s east and north: a light breeze, or the gusts about a stated wind
_SPEED_SIGMA = 0.005  # of the speed of sound: 3 °C, as between a thermometer and the air along a path


def air_covariances(heard: Heard, fits: Fits, covs: Floats) -> Floats:
    """(h, 4, 4) to add to the fits' own `covs`."""
    offset, distance = heard.offsets(fits.states)
    drift = _WIND_SIGMA / heard.options.speed_of_sound
    by_air = np.dstack([drift * offset[..., :2], -_SPEED_SIGMA * distance])  # for one sigma of each
    weighted = fits.weights.weight[..., None] * by_air
    by_state = range_jacobian(offset, distance)
    shared = by_state.mT @ weighted
    shift = covs @ shared
    spread = np.linalg.inv(np.eye(3) + by_air.mT @ weighted - shared.mT @ shift)
    mean = spread @ (by_air - by_state @ shift).mT @ fits.weights.pull[..., None]
    return np.asarray(shift @ (spread + mean @ mean.mT) @ shift.mT)
