"""Directions and frames. This is the one place that knows that bearings run clockwise from north.

Offsets are (east, north) or (east, north, up) along the last axis. Angles here are radians; records hold degrees.
"""

import numpy as np
from numpy.typing import ArrayLike

from soundpost_common.arrays import Floats


def bearing_of(offset: Floats) -> Floats:
    """The compass angle of offsets, from -pi to pi."""
    return np.asarray(np.arctan2(offset[..., 0], offset[..., 1]))


def elevation_of(offset: Floats) -> Floats:
    """The angle of 3-D offsets above the horizon."""
    return np.asarray(np.arctan2(offset[..., 2], np.hypot(offset[..., 0], offset[..., 1])))


def direction(bearing: ArrayLike, elevation: ArrayLike | None = None) -> Floats:
    """Unit vectors along bearings: 2-D, or 3-D when elevations are given."""
    if elevation is None:
        return np.stack([np.sin(bearing), np.cos(bearing)], -1)
    level = np.cos(elevation)
    return np.stack(np.broadcast_arrays(level * np.sin(bearing), level * np.cos(bearing), np.sin(elevation)), -1)


def wrap(angle: Floats | float) -> Floats:
    """The same angle between -pi and pi."""
    return np.asarray(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))


def compass_degrees(angle: Floats | float) -> float:
    """One angle as a record holds it: degrees, at least 0 and below 360."""
    return float(np.degrees(angle)) % 360.0 % 360.0  # a tiny negative angle leaves 360.0 after the first modulo


def turn(points: ArrayLike, heading: float) -> Floats:
    """Points of a frame whose +y axis has this compass heading, as east and north. Heights are kept."""
    turned = np.array(points, dtype=float)
    cos, sin = np.cos(heading), np.sin(heading)
    turned[..., :2] = turned[..., :2] @ np.array([[cos, -sin], [sin, cos]])
    return turned
