"""Sounds that have been explained, kept so that neither their far arrivals nor their echoes become new events."""

import math
from dataclasses import dataclass, field
from statistics import fmean, median

from soundpost_common.records import Arrival
from soundpost_fusion.estimators.arrivals.heard import travel_time
from soundpost_fusion.options import Options

Point = tuple[float, ...]

SAME_RHYTHM = 0.005
"""Seconds within which nodes agree on the interval between two rounds, since both take the same paths."""

_SPEED_ERROR = 0.02  # wind and temperature change a long path's travel time by this share
_WITNESSES = 4  # neighbours of a node that must have heard a sound before it is taken to reach that node
_MOST = 0.7  # the share of a later sound's arrivals that must look like an earlier one's
_LONGEST_ECHO = 4.0  # seconds
_QUIETER = 2.0  # dB that a reflection loses at least
_MUCH_QUIETER = 5.0  # dB, beyond what distance explains, that mark a sound close behind another as its reverberation
_REVERBERATION = 0.3  # seconds for which that holds


@dataclass(frozen=True)
class Sound:
    """A sound's place and time of emission.

    Attributes:
        tolerance: seconds within which an arrival near the nodes that located it is its own.
        members: the arrivals that located it, by node.
        located: whether it was published as an event.
        outer: the nodes further off that have heard it since.
    """

    position: Point
    time: float
    tolerance: float
    members: dict[str, Arrival]
    located: bool
    outer: set[str] = field(default_factory=set)

    def delay(self, arrival: Arrival, options: Options) -> float:
        """Seconds by which an arrival follows this sound's direct path."""
        return arrival.time - self.time - travel_time(self.position, _place(arrival), options)

    def claim(self, arrival: Arrival, neighbours: set[str], options: Options) -> bool:
        """Whether an arrival is this sound spreading on from nodes next to it. If so, its node joins `outer`."""
        if arrival.node in self.members or arrival.node in self.outer:
            return False
        if len(neighbours & self.outer) + len(neighbours.intersection(self.members)) < _WITNESSES:
            return False
        if self._is_direct(arrival, options):
            self.outer.add(arrival.node)
        return arrival.node in self.outer

    def explains(self, later: "Sound", options: Options) -> bool:
        """Whether another sound is only this one heard further off, or an echo of it.

        An echo follows the direct sound at every node, and is quieter. A wall makes it seem to come from an image of
        the source at the same instant, and a tower from the tower when the sound got there. Scattered reflections
        fit no such time, but are much quieter. A second shot keeps the same interval at every node, and is no echo.
        """
        if fmean(self._is_direct(arrival, options) for arrival in later.members.values()) >= _MOST:
            return True
        pairs = [(self.members[node], second) for node, second in later.members.items() if node in self.members]
        delays = (self.delay(arrival, options) for arrival in later.members.values())
        if 2 * len(pairs) < len(later.members) or not all(-self.tolerance < delay < _LONGEST_ECHO for delay in delays):
            return False
        after, apart = later.time - self.time, travel_time(self.position, later.position, options)
        intervals = [second.time - first.time for first, second in pairs]
        usual = median(intervals)
        if fmean(abs(interval - usual) < SAME_RHYTHM for interval in intervals) > 0.5 and after > 2 * apart:
            return False
        losses = [
            (first.snr - second.snr, self._spreading(first) - later._spreading(second))
            for first, second in pairs
            if first.snr is not None and second.snr is not None
        ]
        if min(abs(after), abs(after - apart)) < self.tolerance + later.tolerance:
            return not losses or median(loss for loss, _ in losses) > _QUIETER
        return bool(losses) and after < apart + _REVERBERATION and median(map(math.fsum, losses)) > _MUCH_QUIETER

    def _is_direct(self, arrival: Arrival, options: Options) -> bool:
        """Whether an arrival is on time for this sound. Beyond the nodes that located it, that is less sure."""
        travel = travel_time(self.position, _place(arrival), options)
        allowed = self.tolerance + _SPEED_ERROR * travel * (arrival.node not in self.members)
        return abs(arrival.time - self.time - travel) < allowed

    def _spreading(self, arrival: Arrival) -> float:
        """The dB lost on the way to an arrival's node."""
        return 20 * math.log10(1 + math.dist(self.position, _place(arrival)))


def _place(arrival: Arrival) -> Point:
    return arrival.east, arrival.north, arrival.up
