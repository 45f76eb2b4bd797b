"""Where a source or a node is at each moment. Times are seconds from the start of the scene."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from soundpost_common.arrays import Floats
from soundpost_common.geometry import direction

_STEPS_A_LEG = 64  # enough to hold the speed along a spline steady to about a part in a thousand


class Route(Protocol):
    """A motion that is defined at all times. `span` is the time for which it was described."""

    @property
    def span(self) -> tuple[float, float]: ...

    def at(self, times: Floats) -> Floats:
        """(..., 3) positions."""


@dataclass(frozen=True)
class Arc:
    """Steady motion from `position` at time `begin`: still, straight or round a circle.

    The chord of an arc of length s is s sinc(curvature s / 2) long, and lies half the turn off the first course.
    `course` is in compass radians, and `curvature` is positive to the left.
    """

    position: tuple[float, float, float]
    speed: float = 0.0
    course: float = 0.0
    curvature: float = 0.0
    begin: float = 0.0
    span: tuple[float, float] = (-math.inf, math.inf)

    def at(self, times: Floats) -> Floats:
        length = self.speed * (times - self.begin)
        half_turn = self.curvature * length / 2
        chord = length * np.sinc(half_turn / np.pi)
        return np.asarray(self.position + chord[..., None] * direction(self.course - half_turn, 0.0))


class Timed:
    """Smooth motion through (n, 3) points at n times: straight on beyond the ends, or round again if `closed`."""

    def __init__(self, times: Floats, points: Floats, *, closed: bool = False, logged: bool = False) -> None:
        self._ends = float(times[0]), float(times[-1])
        self._closed = closed
        self.span = (-math.inf, math.inf) if closed else self._ends
        if logged:  # a log has stops and gaps, over which a spline would swing wide
            self._curve: CubicSpline | PchipInterpolator = PchipInterpolator(times, points)
        else:
            self._curve = CubicSpline(times, points, bc_type="periodic" if closed else "not-a-knot")

    def at(self, times: Floats) -> Floats:
        if self._closed:
            return np.asarray(self._curve(times))
        inside = np.clip(times, *self._ends)
        if np.array_equal(inside, times):
            return np.asarray(self._curve(times))
        return np.asarray(self._curve(inside) + self._curve(inside, 1) * (times - inside)[..., None])


def through(points: Floats, speed: float, begin: float) -> Timed:
    """Motion at a steady speed along a smooth curve through points. It loops if the last point is the first."""
    closed = len(points) > 3 and bool(np.all(points[0] == points[-1]))
    chords = _lengths_along(points)
    steps = np.interp(np.arange((len(points) - 1) * _STEPS_A_LEG + 1) / _STEPS_A_LEG, np.arange(len(points)), chords)
    dense = CubicSpline(chords, points, bc_type="periodic" if closed else "natural")(steps)
    dense[-1] = points[-1]
    return Timed(begin + _lengths_along(dense) / speed, dense, closed=closed)


def velocity(route: Route, times: Floats) -> Floats:
    """(..., 3) metres a second."""
    step = 1e-3
    return (route.at(times + step) - route.at(times - step)) / (2 * step)


def _lengths_along(points: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
