"""From what an array hears to the site's frame: a moving node's pose, and the drift of sound in the wind."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, compass_degrees, direction, elevation_of
from soundpost_common.records import Arrival, Bearing, Measurement
from soundpost_common.site import Site
from soundpost_node.poses import Pose


def moved(measurement: Measurement, pose: Pose) -> Measurement:
    """On a moving node, the site file's heading is how the array is mounted, clockwise from straight ahead."""
    placed = replace(measurement, east=pose.east, north=pose.north, up=pose.up)
    turn = pose.heading or 0.0
    if isinstance(placed, Arrival) and placed.bearing is not None:
        if pose.heading is None:
            return replace(placed, bearing=None, bearing_sigma=None)
        return replace(placed, bearing=(placed.bearing + turn) % 360)
    if isinstance(placed, Bearing):
        return _with_angles(placed, lambda angle: (angle + turn) % 360)
    return placed


def against_wind(measurement: Measurement, site: Site) -> Measurement:
    """A bearing to where the sound was made, which is upwind of where it seems to come from.

    An array hears the wavefront's normal n, but the front drifts with the air, so the source lies along n - wind / c.
    The bearing of an arrival stays as it was heard, since arrivals are solved in the frame of the moving air.
    """
    if not isinstance(measurement, Bearing) or not any(site.wind):
        return measurement
    drift, rise = np.array([*site.wind, 0.0]) / site.speed_of_sound, math.radians(measurement.elevation or 0.0)

    def ray(angle: float) -> Floats:
        return np.asarray(direction(math.radians(angle), rise) - drift)

    corrected = _with_angles(measurement, lambda angle: compass_degrees(bearing_of(ray(angle))))
    if measurement.elevation is None:
        return corrected
    return replace(corrected, elevation=math.degrees(elevation_of(ray(measurement.bearing))))


def _with_angles(found: Bearing, change: Callable[[float], float]) -> Bearing:
    return replace(
        found,
        bearing=change(found.bearing),
        mirror=None if found.mirror is None else change(found.mirror),
        fainter=None if found.fainter is None else change(found.fainter),
        alternatives=tuple((change(angle), odds) for angle, odds in found.alternatives),
    )
