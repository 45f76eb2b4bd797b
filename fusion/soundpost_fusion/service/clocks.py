"""How far each node's clock is off, and what follows for its measurements. Times are passed in; no clock is read."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from soundpost_common.records import Arrival, Measurement
from soundpost_common.service.database import CLOCK_SET

TOLERANCE = 1.0
"""Seconds of clock error beyond which nothing of a node is used. A vehicle moves 15 m in that time."""

_EXCHANGES = 8
_WANDER = 5e-4  # seconds a second: the fastest that NTP slews a clock


@dataclass(frozen=True)
class Reading:
    """One ping and its answer. However the delay was split, the true offset is within half the round trip."""

    offset: float
    round_trip: float
    at: float


class NodeClock:
    """The best of the last few readings: the quickest, since queues only ever add delay."""

    def __init__(self) -> None:
        self._readings: deque[Reading] = deque(maxlen=_EXCHANGES)
        self.best: Reading | None = None

    def observe(self, node_time: float, own_time: float, round_trip: float, now: float) -> None:
        """The node said `node_time`, in an answer that came at `own_time`. `now` is on a steady clock."""
        new = Reading(node_time - own_time + round_trip / 2, round_trip, now)

        def reach(reading: Reading) -> float:
            return reading.round_trip / 2 + _WANDER * (now - reading.at)

        if self.best and abs(new.offset - self.best.offset) > reach(new) + reach(self.best):
            self._readings.clear()  # both cannot be true, so one of the clocks was stepped
        self._readings.append(new)
        self.best = min(self._readings, key=reach)

    def error(self, reference: Reading) -> float:
        """Seconds by which the clock is certainly off from the site's: what the round trips cannot explain."""
        if self.best is None:
            return 0.0
        return max(abs(self.best.offset - reference.offset) - (self.best.round_trip + reference.round_trip) / 2, 0.0)


def site_reference(readings: Sequence[Reading], own_time: float) -> Reading:
    """The offset of the site's time from the base station's clock.

    Nodes need only agree with each other, and those with GPS have better clocks than the base station. So where two
    or more agree, and are most of the nodes, their median counts. Otherwise the base station's own clock does,
    unless that has not been set.
    """
    readings = sorted((r for r in readings if own_time + r.offset > CLOCK_SET), key=lambda reading: reading.offset)
    if len(readings) >= (2 if own_time > CLOCK_SET else 1):
        middle = min(readings[(len(readings) - 1) // 2], readings[len(readings) // 2], key=lambda r: abs(r.offset))
        agreed = [reading for reading in readings if abs(reading.offset - middle.offset) <= TOLERANCE]
        if len(agreed) > len(readings) / 2:
            return replace(middle, round_trip=max(middle.round_trip, statistics.median(r.round_trip for r in agreed)))
    return Reading(0.0, 0.0, 0.0)


def screened(measurement: Measurement, clock_error: float, max_clock_error: float) -> Measurement | None:
    """A measurement as the engine should have it, given the error of its node's clock; None to set it aside."""
    if clock_error > max(TOLERANCE, max_clock_error):
        return None
    if not isinstance(measurement, Arrival) or clock_error == 0:
        return measurement
    if clock_error > max_clock_error:
        return None
    return replace(measurement, sigma=math.hypot(measurement.sigma or 0.0, clock_error))
