"""The Cramér-Rao bound: the least covariance that any unbiased estimator can reach from bearings."""

import numpy as np
from numpy.typing import ArrayLike

from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND
from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.sight import sight

_SINGULAR = 1e-12  # ratio of the least to the greatest eigenvalue below which a direction is not measured at all


def information(
    motion: Floats,
    places: Floats,
    heard: Floats,
    sigma: ArrayLike,
    elevation_sigma: ArrayLike | None = None,
    speed_of_sound: float = DEFAULT_SPEED_OF_SOUND,
) -> Floats:
    """The Fisher information F = sum of J' J / sigma^2 about a flattened motion (Yan et al. 2018, (10)).

    Args:
        motion: (..., order, dimensions) as in `sight`.
        places: (n, dimensions) where each bearing is taken.
        heard: (n,) when.
        sigma: radians, broadcast to (..., n). Infinity stands for a node that does not hear the source.
        elevation_sigma: the same for elevations, where they are measured.
    """
    seen = sight(motion, places, heard, speed_of_sound)
    rows = seen.bearing_jacobian() / np.asarray(sigma)[..., None]
    if elevation_sigma is not None:
        rows = np.concatenate([rows, seen.elevation_jacobian() / np.asarray(elevation_sigma)[..., None]], -2)
    return np.asarray(rows.swapaxes(-1, -2) @ rows)


def bound_of(fisher: Floats) -> Floats:
    """The inverse of (..., k, k) information. Where some direction is not measured, every entry is infinite."""
    values, vectors = np.linalg.eigh(fisher)
    blind = values[..., :1] <= _SINGULAR * values[..., -1:]
    inverse = (vectors / np.where(blind, 1.0, values)[..., None, :]) @ vectors.swapaxes(-1, -2)
    return np.where(blind[..., None], np.inf, inverse)


def cramer_rao(
    sources: ArrayLike, places: ArrayLike, sigma: ArrayLike, elevation_sigma: ArrayLike | None = None
) -> Floats:
    """The bound on the position of still sources, from one bearing at each place.

    Args:
        sources: (..., dimensions) metres; a whole grid may be given at once.
        places: (n, dimensions) metres.
        sigma: degrees, broadcast to (..., n). Infinity stands for a node that does not hear the source.
        elevation_sigma: the same for elevations, without which there is no bound in 3-D.

    Returns:
        (..., dimensions, dimensions) covariances in m^2, infinite where the bearings cannot give a position.
    """
    nodes = np.asarray(places, dtype=float)
    motion = np.asarray(sources, dtype=float)[..., None, :]
    rise = None if elevation_sigma is None else np.radians(elevation_sigma)
    return bound_of(information(motion, nodes, np.zeros(len(nodes)), np.radians(sigma), rise))
