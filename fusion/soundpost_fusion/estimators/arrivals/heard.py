"""Arrivals as arrays, and the measurement model that every arrival solver shares.

Times are multiplied by the speed of sound, so everything is in metres. A `state` is (east, north, up, emission), and
equation (1) of Jiang and Azimi-Sadjadi reads

    range = emission + |position - place|.

Places are given in the frame of the moving air, in which a steady wind leaves wavefronts spherical. That makes the
model exact for wind, and no solver has to know of it.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median_high

import numpy as np

from soundpost_common.arrays import Floats, Ints
from soundpost_common.geometry import bearing_of, wrap
from soundpost_common.records import Arrival
from soundpost_fusion.options import Options

_NEAREST = 1e-3  # metres; keeps a source on top of a node finite
_BEARING_SIGMA = 3.0  # degrees, for a bearing that states none
_FINEST_SIGMA = 1e-6  # seconds; a Unix time holds little more
_HEIGHT_SIGMA = 1.0  # metres by which a 2-D source may be off the level of nodes that are all at one height


@dataclass(frozen=True)
class Heard:
    """n arrivals, sorted by node, in a frame whose origin is the middle of their places.

    Attributes:
        places: (n, 3), stored by column, so that numpy's inner loops run over the arrivals and not over three axes.
        ranges: (n,) times after `epoch`, as metres.
        variance: (n,) of the ranges, from the stated sigmas.
        bearings: (n,) radians.
        bearing_weight: (n,) their inverse variance, which is 0 where there is no bearing.
        node: (n,) the number of each arrival's node.
        firsts: the row at which each node's arrivals begin.
        aperture: the size of the network, as twice its RMS radius.
        height_sigma: how far a source is expected to be from the nodes' mean height.
    """

    arrivals: tuple[Arrival, ...]
    options: Options
    origin: Floats
    epoch: float
    places: Floats
    ranges: Floats
    variance: Floats
    bearings: Floats
    bearing_weight: Floats
    node: Ints
    firsts: Ints
    aperture: float
    height_sigma: float

    @classmethod
    def of(cls, arrivals: Sequence[Arrival], options: Options) -> "Heard":
        """The arrays of arrivals in which those of each node are adjacent."""
        rows = np.array(
            [
                (a.east, a.north, a.up, a.time, a.sigma or 0.0, a.bearing or 0.0, _bearing_sigma(a))  #
                for a in arrivals
            ]
        )
        changes = np.array([True] + [a.node != b.node for a, b in itertools.pairwise(arrivals)])
        (firsts,) = changes.nonzero()
        origin, epoch = rows[firsts, :3].sum(0) / len(firsts), median_high(a.time for a in arrivals)
        places, times = np.asfortranarray(rows[:, :3] - origin), rows[:, 3] - epoch
        spread = ((places[firsts] ** 2).sum(0) / len(firsts)).tolist()
        aperture = max(2 * math.sqrt(sum(spread)), 1.0)
        height_sigma = 3 * aperture if options.dimensions == 3 else math.sqrt(spread[2]) + _HEIGHT_SIGMA
        places[:, :2] -= times[:, None] * options.wind
        return cls(
            arrivals=tuple(arrivals),
            options=options,
            origin=origin,
            epoch=epoch,
            places=places,
            ranges=times * options.speed_of_sound,
            variance=(np.maximum(rows[:, 4], _FINEST_SIGMA) * options.speed_of_sound) ** 2,
            bearings=np.radians(rows[:, 5]),
            bearing_weight=np.radians(rows[:, 6]) ** -2.0,
            node=changes.cumsum() - 1,
            firsts=firsts,
            aperture=aperture,
            height_sigma=height_sigma,
        )

    @property
    def dimensions(self) -> int:
        """2 or 3. In 2-D the source's height is still fitted, but it is held near that of the nodes."""
        return self.options.dimensions or 2

    @cached_property
    def has_bearings(self) -> bool:
        """Whether any arrival has a bearing."""
        return bool(self.bearing_weight.any())

    @cached_property
    def _membership(self) -> Floats:
        return np.asarray(self.node[:, None] == np.arange(len(self.firsts)), np.float32)

    def by_node(self, values: Floats) -> Floats:
        """(h, nodes) the sums of (h, n) values over each node's arrivals."""
        return values if len(self.firsts) == len(self.node) else values @ self._membership

    def offsets(self, states: Floats) -> tuple[Floats, Floats]:
        """From each place to each of the (h, 4) states: vectors (h, n, 3) and distances (h, n)."""
        offset = states[:, :3, None] - self.places.T
        return offset.mT, np.sqrt(np.einsum("hin,hin->hn", offset, offset) + _NEAREST**2)

    def residuals(self, states: Floats, distance: Floats) -> Floats:
        """(h, n) metres by which the arrivals are late."""
        return self.ranges - states[:, 3:] - distance

    def bearing_residuals(self, offset: Floats) -> Floats:
        """(h, n) radians, measured minus predicted."""
        return wrap(self.bearings - bearing_of(offset))

    def to_site(self, state: Floats) -> tuple[Floats, float]:
        """The position (3,) in the site, and the Unix time, of a state."""
        return self.origin + self.site_jacobian() @ state, self.epoch + float(state[3]) / self.options.speed_of_sound

    def site_jacobian(self) -> Floats:
        """(3, 4) from a state to its position over the ground."""
        return np.column_stack([np.eye(3), np.array([*self.options.wind, 0.0]) / self.options.speed_of_sound])


def _bearing_sigma(arrival: Arrival) -> float:
    return np.inf if arrival.bearing is None else arrival.bearing_sigma or _BEARING_SIGMA


def lengths(vectors: Floats) -> Floats:
    """(...) the lengths of (..., 3) offsets, or of the positions in (..., 4) states."""
    return np.asarray(np.sqrt(np.einsum("...i,...i", vectors[..., :3], vectors[..., :3])))


def range_jacobian(offset: Floats, distance: Floats) -> Floats:
    """(h, n, 4) of the predicted ranges with respect to the state."""
    jacobian = np.empty_like(offset, float, shape=(*distance.shape, 4))
    jacobian[..., :3], jacobian[..., 3] = offset / distance[..., None], 1
    return jacobian


def bearing_jacobian(offset: Floats) -> Floats:
    """(h, n, 4) of the predicted bearings with respect to the state."""
    squared = offset[..., 0] ** 2 + offset[..., 1] ** 2 + _NEAREST**2
    jacobian = np.zeros((*squared.shape, 4))
    jacobian[..., 0], jacobian[..., 1] = offset[..., 1] / squared, -offset[..., 0] / squared
    return jacobian


def travel_time(start: Sequence[float], end: Sequence[float], options: Options) -> float:
    """Seconds for sound to go from one place over the ground to another: the root of |end - start - wind t| = c t."""
    wind_east, wind_north = options.wind
    along = (end[0] - start[0]) * wind_east + (end[1] - start[1]) * wind_north
    margin = options.speed_of_sound**2 - wind_east**2 - wind_north**2
    return (math.sqrt(along**2 + margin * math.dist(start, end) ** 2) - along) / margin
