"""The measurement model that every bearing estimator, filter and bound shares: how a moving source looks from a node.

A `motion` has the shape (..., order, dimensions): its rows are the source's position, then optionally its velocity
and acceleration, at time zero. Sound heard at time t left the source at the time e that solves

    |p(e) - node| = c (t - e),

so a node sees the source where it was. Jacobians are with respect to the flattened motion. Angles are radians.
"""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, elevation_of

_NEAREST = 1e-6  # metres; keeps a source on top of a node finite


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def angles_of(offsets: Floats) -> Floats:
    """(..., 1) bearings of 2-D offsets, or (..., 2) bearings and elevations of 3-D ones."""
    if offsets.shape[-1] == 2:
        return bearing_of(offsets)[..., None]
    return np.stack([bearing_of(offsets), elevation_of(offsets)], -1)


@dataclass(frozen=True)
class Sight:
    """A source as n measurements see it.

    Attributes:
        offset: (..., n, dimensions) from each node to where the sound left the source.
        velocity: (..., n or 1, dimensions) of the source then.
        emitted: (..., n) when that was.
    """

    offset: Floats
    velocity: Floats
    emitted: Floats
    order: int
    speed_of_sound: float

    @property
    def distance(self) -> Floats:
        """(..., n) metres that the sound travelled."""
        return np.asarray(np.maximum(np.sqrt(_dot(self.offset, self.offset)), _NEAREST))

    @property
    def bearing(self) -> Floats:
        """(..., n) compass angles."""
        return bearing_of(self.offset)

    @property
    def elevation(self) -> Floats:
        """(..., n) angles above the horizon; 3-D only."""
        return elevation_of(self.offset)

    @property
    def doppler(self) -> Floats:
        """(..., n) ratio of the heard frequency to the emitted one."""
        return self.speed_of_sound / (self.speed_of_sound + _dot(self.offset, self.velocity) / self.distance)

    def bearing_jacobian(self) -> Floats:
        """(..., n, order * dimensions)."""
        east, north = self.offset[..., 0], self.offset[..., 1]
        squared = np.maximum(east**2 + north**2, _NEAREST**2)
        gradient = np.zeros_like(self.offset)
        gradient[..., 0], gradient[..., 1] = north / squared, -east / squared
        return self._chain(gradient)

    def elevation_jacobian(self) -> Floats:
        """(..., n, order * 3)."""
        level = np.maximum(np.hypot(self.offset[..., 0], self.offset[..., 1]), _NEAREST)
        gradient = self.offset * (-self.offset[..., 2] / level)[..., None]
        gradient[..., 2] = level
        return self._chain(gradient / self.distance[..., None] ** 2)

    def doppler_jacobian(self) -> Floats:
        """(..., n, order * dimensions), leaving out what the acceleration adds over a change in travel time."""
        distance = self.distance[..., None]
        unit = self.offset / distance
        jacobian = self._chain((self.velocity - unit * _dot(unit, self.velocity)[..., None]) / distance)
        size = unit.shape[-1]
        for row in range(1, self.order):
            jacobian[..., row * size : (row + 1) * size] += unit * self.emitted[..., None] ** (row - 1)
        return jacobian * (-(self.doppler**2) / self.speed_of_sound)[..., None]

    def _chain(self, gradient: Floats) -> Floats:
        """From a gradient with respect to the offset. Moving the source also moves the time of emission."""
        if self.order == 1:
            return gradient
        scale = self.speed_of_sound * self.distance + _dot(self.offset, self.velocity)
        shifted = gradient - self.offset * (_dot(gradient, self.velocity) / scale)[..., None]
        when = self.emitted[..., None]
        rows = [shifted, shifted * when] + ([shifted * when**2 / 2] if self.order == 3 else [])
        return np.concatenate(rows, -1)


def sight(motion: Floats, places: Floats, heard: Floats, speed_of_sound: float) -> Sight:
    """How a source looks from nodes at `places` (n, dimensions) at the times `heard` (n,).

    The travel time is exact for a steady velocity, and takes one Newton step more with an acceleration.
    """
    order = motion.shape[-2]
    start = motion[..., :1, :] - places
    if order == 1:
        emitted = heard - np.sqrt(_dot(start, start)) / speed_of_sound
        return Sight(start, np.zeros_like(motion), emitted, order, speed_of_sound)
    velocity = motion[..., 1:2, :]
    present = start + velocity * heard[..., None]
    along = _dot(present, velocity)
    margin = np.maximum(speed_of_sound**2 - _dot(velocity, velocity), 0.01 * speed_of_sound**2)
    emitted = heard - (np.sqrt(along**2 + margin * _dot(present, present)) - along) / margin
    if order == 2:
        return Sight(start + velocity * emitted[..., None], velocity, emitted, order, speed_of_sound)
    acceleration = motion[..., 2:3, :]
    offset = start + (velocity + acceleration * emitted[..., None] / 2) * emitted[..., None]
    distance = np.maximum(np.sqrt(_dot(offset, offset)), _NEAREST)
    slope = speed_of_sound + _dot(offset, velocity + acceleration * emitted[..., None]) / distance
    emitted = emitted - (distance - speed_of_sound * (heard - emitted)) / np.maximum(slope, 0.1 * speed_of_sound)
    gained = acceleration * emitted[..., None]
    return Sight(
        start + (velocity + gained / 2) * emitted[..., None], velocity + gained, emitted, order, speed_of_sound
    )
