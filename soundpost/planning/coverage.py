"""The Cramér-Rao bound over an area, and where one more node would lower it most."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_fusion.estimators.arrivals import bound as arrivals
from soundpost_fusion.estimators.bearings import bound as bearings

Kind = Literal["bearing", "arrival"]

_SINGULAR = 1e-10  # determinant over squared trace, below which one direction is not measured
_UNKNOWN = [0, 1, 3]  # east, north and time; the height is taken as known
_CANDIDATES = 21  # places tried along each side, in each of two rounds
_MOST_POINTS = 1500  # of the area, by which each candidate is judged


@dataclass(frozen=True)
class Sensing:
    """One kind of measurement, whose `sigma` is in degrees or, for arrivals, in metres of travel."""

    kind: Kind
    sigma: float
    max_range: float

    def information(self, points: Floats, place: Floats) -> Floats:
        """(n, 3, 3) what a node at `place` (3,) tells of the east, north and time of sources at `points` (n, 3)."""
        offsets = points - place
        distances = np.linalg.norm(offsets, axis=1)
        heard = np.flatnonzero((distances <= self.max_range) & (distances > 0))
        fisher = np.zeros((len(points), 3, 3))
        if self.kind == "bearing":
            still = points[heard, None, :2]
            fisher[heard, :2, :2] = bearings.information(still, place[None, :2], np.zeros(1), math.radians(self.sigma))
        else:
            fisher[heard] = arrivals.information(offsets[heard], self.sigma)[:, _UNKNOWN][:, :, _UNKNOWN]
        return fisher

    def total(self, points: Floats, places: Floats) -> Floats:
        """The same for all nodes together."""
        fisher = np.zeros((len(points), 3, 3))
        for place in places:
            near = np.flatnonzero(abs(points[:, 0] - place[0]) <= self.max_range)
            fisher[near] += self.information(points[near], place)
        return fisher


def least_error(fisher: Floats) -> Floats:
    """The root of the trace of the position's bound, in metres; infinite where there is no position."""
    position = arrivals.without_emission(fisher)
    trace = position[:, 0, 0] + position[:, 1, 1]
    determinant = position[:, 0, 0] * position[:, 1, 1] - position[:, 0, 1] ** 2
    known = determinant > _SINGULAR * (fisher[:, 0, 0] + fisher[:, 1, 1]) ** 2
    return np.asarray(np.sqrt(np.divide(abs(trace), determinant, out=np.full(len(fisher), np.inf), where=known)))


def best_place(sensing: Sensing, points: Floats, places: Floats, low: Floats, high: Floats) -> Floats | None:
    """The place between two corners where a node most lowers the geometric mean of the error at `points`.

    No error counts as worse than the hearing range, so reaching new ground is weighed against sharpening the old.
    None means that no single node would help.
    """
    points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
    fisher = sensing.total(points, places)

    def cost(fisher: Floats) -> float:
        return float(np.log(np.minimum(least_error(fisher), sensing.max_range)).mean())

    best, lowest, corners = None, cost(fisher) - 1e-6, (low, high)
    for _ in range(2):
        for east, north in itertools.product(*np.linspace(*corners, _CANDIDATES).T):
            place = np.array([east, north, places[:, 2].mean()])
            if (tried := cost(fisher + sensing.information(points, place))) < lowest:
                best, lowest = place, tried
        if best is None:
            break
        step = (high - low) / (_CANDIDATES - 1)
        corners = np.maximum(best[:2] - step, low), np.minimum(best[:2] + step, high)
    return best


@dataclass(frozen=True)
class Coverage:
    """The least RMS error, in metres, that one kind of measurement allows. It is infinite where there is no position.

    Attributes:
        sigma: of one measurement, in degrees or seconds.
        error: (north, east) over the plan's grid.
        next_node: the best (east, north) for one more node, if any would help.
        next_error: `error` with that node.
    """

    kind: Kind
    sigma: float
    nodes: tuple[str, ...]
    error: Floats
    next_node: tuple[float, float] | None
    next_error: Floats
