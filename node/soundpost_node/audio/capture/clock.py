"""When each sample was captured, from when the sound card delivered it.

Audio can be delivered late but never early, so capture times are the line that lies under all the points
(frames so far, time of delivery) and closest to them. That line is the edge of their lower convex hull over their
mean. Least squares would follow the mean delay, which changes with the machine's load.
"""

from collections import deque
from dataclasses import dataclass
from statistics import fmean, median
from typing import NamedTuple

from soundpost_common.arrays import Floats
from soundpost_node.audio.block import Block

WINDOW = 120  # seconds in the fit: long enough to average, short enough to follow a crystal that warms up
SLOPE_SPAN = 10.0  # seconds before the fit knows the card's rate better than its label does
MAX_DRIFT = 2e-3  # ten times a poor crystal; a steeper fit has met lost samples
MIN_TOLERANCE = 2e-3  # two USB frames: a delivery this close to the line is on time
JITTER_COUNT = 200  # recent deliveries from which the usual lateness is taken
SETTLE = 1.0  # seconds of audio held back at the start of a run, so that its first times are good too
PATIENCE = 2.0  # deliveries that all stay late for this many seconds mean that samples were lost
MAX_HELD = 30.0  # seconds of audio; bounds memory when a source delivers much faster than real time
JUMP = 0.02  # a block that starts this many seconds from the end of the last one begins a new run


class SampleClock:
    """A running fit of a steady clock to a count of frames."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._promptest: deque[tuple[float, float]] = deque(maxlen=WINDOW)  # (card time, delay), one a second
        self._lateness: deque[float] = deque(maxlen=JITTER_COUNT)
        self._anchor = (0.0, 0.0)
        self._slope = 0.0
        self.tolerance = MIN_TOLERANCE
        """Seconds by which a delivery may miss the line and be on time; most are, however busy the machine."""

    @property
    def drift(self) -> float:
        """How much faster than its nominal rate the card runs; 1e-4 is 100 ppm."""
        return 1 / (1 + self._slope) - 1

    def time_of(self, frames: int) -> float:
        """The time at which this many frames had been captured."""
        card_time = frames / self._rate
        return card_time + self._delay_at(card_time)

    def observe(self, frames: int, delivered: float) -> None:
        """Note that this many frames had been delivered by a time."""
        card_time = frames / self._rate
        delay = delivered - card_time
        self._lateness.append(max(delay - self._delay_at(card_time), 0.0) if self._promptest else 0.0)
        if self._promptest and int(self._promptest[-1][0]) == int(card_time):
            earlier, least = self._promptest[-1]
            if delay >= least + self._slope * (card_time - earlier):
                return
            self._promptest.pop()
        self._promptest.append((card_time, delay))
        self._fit()

    def restart(self) -> None:
        """An unknown number of frames was lost: forget the offset, and keep the card's rate."""
        self._promptest.clear()

    def _delay_at(self, card_time: float) -> float:
        return self._anchor[1] + self._slope * (card_time - self._anchor[0])

    def _fit(self) -> None:
        points = list(self._promptest)
        if points[-1][0] - points[0][0] >= SLOPE_SPAN:
            self._slope = min(max(_floor_slope(points), -MAX_DRIFT), MAX_DRIFT)
        self._anchor = min(points, key=lambda point: point[1] - self._slope * point[0])
        self.tolerance = MIN_TOLERANCE + 2 * median(self._lateness)


def _floor_slope(points: list[tuple[float, float]]) -> float:
    """The slope of the lower convex hull of points, in order of time, at their mean time."""

    def slope(first: tuple[float, float], second: tuple[float, float]) -> float:
        return (second[1] - first[1]) / (second[0] - first[0])

    hull: list[tuple[float, float]] = []
    for point in points:
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    middle = fmean(time for time, _ in points)
    after = next(number for number, (time, _) in enumerate(hull) if time > middle)
    return slope(hull[after - 1], hull[after])


@dataclass(frozen=True)
class Delivery:
    """What one call of the sound card's callback brought.

    Attributes:
        samples: (frames, channels).
        first: the frames delivered before these, with any that a full queue dropped.
        overflowed: the card lost an unknown number of frames before these.
        steady: the time of the call, by a clock that is never adjusted.
        unix: the same instant by the system clock.
    """

    samples: Floats
    first: int
    overflowed: bool
    steady: float
    unix: float

    @property
    def end(self) -> int:
        """The frames delivered up to and with these."""
        return self.first + len(self.samples)


class Timed(NamedTuple):
    """A block, and the cause of the gap before it if there is one."""

    block: Block
    gap: str | None


class Timeline:
    """Turns the deliveries of one open stream into blocks with Unix times, and marks the gaps.

    The fit is to the steady clock, and the system clock's offset from that is added to each block, so a step or a
    slew of the system clock shows at once and leaves the fit alone. A late delivery is held until a later one tells
    whether it was merely late or samples were lost before it.
    """

    def __init__(self, rate: float) -> None:
        self.clock = SampleClock(rate)
        self._rate = rate
        self._held: list[Delivery] = []
        self._settled = False
        self._cause: str | None = None
        self._next_frame = 0
        self._last: Block | None = None

    def push(self, delivery: Delivery) -> list[Timed]:
        """The blocks whose times are now known."""
        ready: list[Timed] = []
        if delivery.overflowed or delivery.first != self._next_frame:
            ready = self.flush()
            self._cause = "overflow" if delivery.overflowed else "backlog"
        self._next_frame = delivery.end
        if delivery.overflowed or (self._settled and self._lateness(delivery) < -self.clock.tolerance):
            self.clock.restart()
            self._settled = False
        self._held.append(delivery)
        waited = delivery.steady - self._held[0].steady
        full = delivery.end - self._held[0].first > MAX_HELD * self._rate
        if not self._settled:
            self.clock.observe(delivery.end, delivery.steady)
            self._settled = waited >= SETTLE or full
            return ready + self.flush() if self._settled else ready
        if self._lateness(delivery) <= self.clock.tolerance:
            for held in self._held:
                self.clock.observe(held.end, held.steady)
            return ready + self.flush()
        overdue = len(self._held) > 1 and delivery.steady - self._held[1].steady >= PATIENCE
        return ready + self._slip() if overdue or full else ready

    def flush(self) -> list[Timed]:
        """What is held back, timed as well as is now possible."""
        held, self._held = self._held, []
        return [self._stamp(delivery) for delivery in held]

    def _lateness(self, delivery: Delivery) -> float:
        return delivery.steady - self.clock.time_of(delivery.end)

    def _slip(self) -> list[Timed]:
        """Samples were lost without a word. Find where among the held deliveries, and start a new line there."""
        lateness = [self._lateness(delivery) for delivery in self._held]
        lost = min(lateness[len(lateness) // 2 :])
        split = max((number + 1 for number, late in enumerate(lateness) if late < lost / 2), default=0)
        before = [self._stamp(delivery) for delivery in self._held[:split]]
        del self._held[:split]
        self.clock.restart()
        for delivery in self._held:
            self.clock.observe(delivery.end, delivery.steady)
        if lost > JUMP:
            self._cause = self._cause or "overflow"
        return before + self.flush()

    def _stamp(self, delivery: Delivery) -> Timed:
        start = self.clock.time_of(delivery.first) + (delivery.unix - delivery.steady)
        last, gap, self._cause = self._last, self._cause, None
        if last is None:
            gap = None
        elif gap is None and abs(start - last.end) > JUMP:
            gap = "clock"
        index = 0 if last is None or gap else last.index + len(last.samples)
        self._last = Block(delivery.samples, self._rate, start, index)
        return Timed(self._last, gap)
