"""The Cramér-Rao bound for a pass of steady, unknown pitch."""

import numpy as np
from numpy.typing import ArrayLike

from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND
from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_fusion.estimators.doppler.fit import covariance
from soundpost_fusion.estimators.doppler.model import hear


def pass_bound(
    nodes: ArrayLike,
    times: ArrayLike,
    *,
    position: tuple[float, float],
    speed: float,
    course: float,
    curvature: float = 0.0,
    frequency: float,
    sigma: float,
    speed_of_sound: float = DEFAULT_SPEED_OF_SOUND,
) -> Floats:
    """The least covariance of an unbiased estimate of (east, north, speed, course in degrees, curvature).

    Each of the (M, 2) `nodes` reads the frequency at each of the `times`, with noise of `sigma` Hz. The source is at
    `position` at time zero. What the nodes cannot observe has a huge variance.
    """
    places, instants = np.asarray(nodes, float), np.asarray(times, float).ravel()
    if places.ndim != 2 or places.shape[1] != 2 or not places.size or not instants.size:
        raise InputError("Give the nodes as a list of [east, north] pairs, and at least one time.")
    if not (frequency > 0 and sigma > 0 and 0 <= speed < speed_of_sound):
        raise InputError("The frequency and sigma must be positive, and the speed from 0 to below that of sound.")
    state = np.array([[*position, speed, np.radians(course), curvature]])
    everywhere = np.repeat(np.pad(places, ((0, 0), (0, 1))), len(instants), axis=0)
    heard = hear(state, np.tile(instants, len(places)), everywhere, speed_of_sound, jacobian=True)
    slopes = np.vstack([frequency * heard.factor_jacobian[0], heard.factor]) / sigma
    units = np.array([1, 1, 1, np.degrees(1), 1])
    return np.asarray(covariance(slopes @ slopes.T)[:5, :5] * np.outer(units, units))
