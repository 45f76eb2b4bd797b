"""Arrivals as arrays, and the measurement model that every arrival solver shares.

Times are multiplied by the speed of sound, so everything is in metres. A `state` is (east, north, up, emission), and
equation (1) of Jiang and Azimi-Sadjadi reads

    range = emission + |position - place|.

Places are given in the frame of the moving air, in which a steady wind leaves wavefronts spherical. That makes the
model exact for wind, and no solver has to know of it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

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
        places: (n, 3).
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
        firsts = np.flatnonzero(changes)
        origin, epoch = rows[firsts, :3].mean(0), float(np.sort(rows[:, 3])[len(rows) // 2])
        places, times = rows[:, :3] - origin, rows[:, 3] - epoch
        aperture = max(2 * float(np.sqrt((places[firsts] ** 2).sum(1).mean())), 1.0)
        height_sigma = 3 * aperture if options.dimensions == 3 else float(places[firsts, 2].std()) + _HEIGHT_SIGMA
        places[:, :2] -= np.outer(times, options.wind)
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
            node=np.cumsum(changes) - 1,
            firsts=firsts,
            aperture=aperture,
            height_sigma=height_sigma,
        )

    @property
    def dimensions(self) -> int:
        """2 or 3. In 2-D the source's height is still fitted, but it is held near that of the nodes."""
        return self.options.dimensions or 2

    @property
    def has_bearings(self) -> bool:
        """Whether any arrival has a bearing."""
        return bool(self.bearing_weight.any())

    def offsets(self, states: Floats) -> tuple[Floats, Floats]:
        """From each place to each of the (h, 4) states: vectors (h, n, 3) and distances (h, n)."""
        offset = states[:, None, :3] - self.places
        return offset, np.sqrt(np.einsum("hni,hni->hn", offset, offset) + _NEAREST**2)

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


def range_jacobian(offset: Floats, distance: Floats) -> Floats:
    """(h, n, 4) of the predicted ranges with respect to the state."""
    jacobian = np.ones((*distance.shape, 4))
    jacobian[..., :3] = offset / distance[..., None]
    return jacobian


def bearing_jacobian(offset: Floats) -> Floats:
    """(h, n, 4) of the predicted bearings with respect to the state."""
    squared = offset[..., 0] ** 2 + offset[..., 1] ** 2 + _NEAREST**2
    jacobian = np.zeros((*squared.shape, 4))
    jacobian[..., 0], jacobian[..., 1] = offset[..., 1] / squared, -offset[..., 0] / squared
    return jacobian


def travel_time(offset: Floats, options: Options) -> Floats:
    """Seconds for sound to cover offsets (..., 3) over the ground: the root of |offset - wind t| = c t."""
    wind = np.array([*options.wind, 0.0])
    along, margin = offset @ wind, options.speed_of_sound**2 - wind @ wind
    return np.asarray((np.sqrt(along**2 + margin * (offset**2).sum(-1)) - along) / margin)
