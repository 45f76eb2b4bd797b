"""Bearings as rays over the ground: where two of them cross, and how high the source then is."""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import direction
from soundpost_fusion.estimators.bearings.sightings import Sightings

_PARALLEL = 1e-5  # the sine of the angle between two rays below which they do not cross


def cross(places: Floats, angles: Floats) -> tuple[Floats, Floats]:
    """Where pairs of bearings (2, ...) from places (2, ..., dimensions) cross, and the metres along each to there.

    The spots are (..., 2). The ranges (2, ...) are negative behind a node, and zero for parallel bearings.
    """
    base, sine = (places[1] - places[0])[..., :2], np.sin(angles[0] - angles[1])
    across = (direction(angles[::-1] + np.pi / 2) * base).sum(-1)
    ranges = across / np.where(np.abs(sine) > _PARALLEL, sine, np.inf)
    return places[0, ..., :2] + ranges[0, ..., None] * direction(angles[0]), ranges


def heights(sightings: Sightings, spots: Floats) -> Floats:
    """(...) the median height of the rays that have an elevation over spots (..., 2); without any, of the nodes."""
    tilted = np.isfinite(sightings.elevation_sigmas)
    rows = tilted if tilted.any() else ~tilted
    ranges = np.linalg.norm(spots[..., None, :] - sightings.places[rows, :2], axis=-1)
    return np.asarray(np.median(sightings.places[rows, 2] + ranges * np.tan(sightings.elevations[rows]), axis=-1))
