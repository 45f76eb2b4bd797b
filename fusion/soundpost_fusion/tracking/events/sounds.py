"""Sounds that have been explained, kept so that neither their far arrivals nor their echoes become new events."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.records import Arrival
from soundpost_fusion.estimators.arrivals.heard import travel_time
from soundpost_fusion.options import Options

_SPEED_ERROR = 0.02  # wind and temperature change a long path's travel time by this share
_WITNESSES = 4  # neighbours of a node that must have heard a sound before it is taken to reach that node
_MOST = 0.7  # the share of a later sound's arrivals that must look like an earlier one's
_LONGEST_ECHO = 4.0  # seconds
_QUIETER = 2.0  # dB that a reflection loses at least
_MUCH_QUIETER = 8.0  # dB below a sound at which whatever follows it everywhere is taken as its reverberation
_REVERBERATION = 0.3  # seconds for which that holds


@dataclass(frozen=True)
class Sound:
    """A sound's place (3,) and time of emission.

    Attributes:
        tolerance: seconds within which an arrival near the nodes that located it is its own.
        levels: the SNR at each of those nodes, where known.
        located: whether it was published as an event.
        outer: the nodes further off that have heard it since.
    """

    position: Floats
    time: float
    tolerance: float
    levels: dict[str, float | None]
    located: bool
    outer: set[str] = field(default_factory=set)

    def delay(self, arrival: Arrival, options: Options) -> float:
        """Seconds by which an arrival follows this sound's direct path."""
        return float(self._paths([arrival], options)[0][0])

    def claim(self, arrival: Arrival, neighbours: set[str], options: Options) -> bool:
        """Whether an arrival is this sound spreading on from nodes next to it. If so, its node joins `outer`."""
        if arrival.node in self.levels or arrival.node in self.outer:
            return False
        if len(neighbours & self.outer) + len(neighbours.intersection(self.levels)) < _WITNESSES:
            return False
        delays, travel = self._paths([arrival], options)
        if abs(delays[0]) < self.tolerance + _SPEED_ERROR * travel[0]:
            self.outer.add(arrival.node)
        return arrival.node in self.outer

    def explains(self, later: "Sound", arrivals: Sequence[Arrival], options: Options) -> bool:
        """Whether another sound, made of these arrivals, is only this one heard further off, or an echo of it.

        An echo follows the direct sound at every node, and is quieter. A wall makes it seem to come from an image
        of the source at the same instant, and a tower from the tower when the sound got there; so it seems to have
        been emitted no later than this sound could reach its place. A second shot from the same place is not.
        """
        delays, travel = self._paths(arrivals, options)
        unheard = np.array([arrival.node not in self.levels for arrival in arrivals])
        if np.mean(np.abs(delays) < self.tolerance + _SPEED_ERROR * travel * unheard) >= _MOST:
            return True
        if np.mean((delays > -self.tolerance) & (delays < _LONGEST_ECHO)) < 0.9 or np.mean(unheard) > 0.5:
            return False
        pairs = [(self.levels.get(node), level) for node, level in later.levels.items()]
        losses = [first - second for first, second in pairs if first is not None and second is not None]
        loss = float(np.median(losses)) if losses else None
        reached = self.time + float(travel_time(later.position - self.position, options))
        if later.time < reached + self.tolerance + later.tolerance:
            return loss is None or loss > _QUIETER
        return loss is not None and loss > _MUCH_QUIETER and later.time < reached + _REVERBERATION

    def _paths(self, arrivals: Sequence[Arrival], options: Options) -> tuple[Floats, Floats]:
        """The arrivals' delays after the direct path, and its travel times."""
        rows = np.array([(arrival.east, arrival.north, arrival.up, arrival.time) for arrival in arrivals])
        travel = travel_time(rows[:, :3] - self.position, options)
        return rows[:, 3] - self.time - travel, travel
