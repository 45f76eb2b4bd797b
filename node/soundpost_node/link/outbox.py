"""What to send next. This is the delivery policy, apart from any socket or clock.

There are two lanes. The fresh one sends the newest measurements in order, with the node's progress, and never waits
for an acknowledgement. The backlog lane sweeps up whatever older ones are not acknowledged, a little at a time.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from soundpost_common.wire import Ack, Report
from soundpost_node.link.spool import Bookmark, Spool

BATCH = 60  # measurements in a report; at 256 bytes each they still fit in a message
FRESH_ROWS = 120  # the newest count as fresh however old they are, so that tracks go on across a short outage
RESEND_AFTER = 20.0  # seconds without an acknowledgement
_HEARTBEAT = 1.2  # ticks of silence, but at least as many seconds, after which the progress is sent again
_WINDOW = 4  # backlog reports under way at once: little enough not to hold up fresh ones on a slow link


@dataclass(frozen=True)
class Parcel:
    """What the detectors made of some audio. `urgent` is false for rows that may wait for the next tick."""

    rows: Sequence[bytes] = ()
    progress: float | None = None
    urgent: bool = False
    last: bool = False
    bookmark: Bookmark | None = None

    @classmethod
    def joined(cls, parcels: Sequence["Parcel"]) -> "Parcel":
        """One parcel in place of several in a row, which takes one write to the disk."""
        return cls(
            [row for parcel in parcels for row in parcel.rows],
            next((parcel.progress for parcel in reversed(parcels) if parcel.progress is not None), None),
            any(parcel.urgent for parcel in parcels),
            parcels[-1].last,
            parcels[-1].bookmark,
        )


@dataclass(frozen=True)
class _Sent:
    count: int
    at: float
    fresh: bool


class Outbox:
    """Turns the spool into reports. `now` is always seconds on a steady clock.

    Args:
        max_delay: seconds for which fusion waits. Whatever is younger may still be used live, and so is fresh.
        tick: progress is sent whenever it passes a multiple of this, since that is when the engine can take a step.
    """

    def __init__(self, spool: Spool, max_delay: float, tick: float) -> None:
        self._spool, self._max_delay, self._tick = spool, max_delay, tick
        self._heartbeat = min(_HEARTBEAT * max(tick, 1.0), 0.7 * max_delay)
        self._recent: deque[tuple[float, int]] = deque()
        self._flying: dict[int, _Sent] = {}
        self._fresh = self._sweep = 0
        self._sent_at = self._told = -math.inf
        self._urgent = False
        self._progress: float | None = None
        self._last = False
        self._last_sent: Ack | None = None
        self.last_acknowledged = False

    def put(self, parcel: Parcel, now: float) -> None:
        """Spool a parcel."""
        if parcel.rows:
            self._recent.append((now, self._spool.next))
        self._forget(now)
        if parcel.rows or parcel.last:
            self._spool.append(parcel.rows, now, parcel.bookmark)
        if parcel.progress is not None:
            self._progress = parcel.progress
        self._urgent |= parcel.urgent
        self._last |= parcel.last

    def rewind(self) -> None:
        """The connection is new: whatever was under way may have been lost."""
        self._flying.clear()
        self._fresh = self._sweep = 0
        self._sent_at, self._last_sent = -math.inf, None

    def acknowledge(self, ack: Ack) -> None:
        """Fusion has stored a report."""
        self._flying.pop(ack.first, None)
        self._spool.acknowledge(ack.first, ack.count)
        self.last_acknowledged |= ack == self._last_sent

    def discard(self, numbers: Sequence[int]) -> None:
        """These rows of a report are damaged, so it was not sent."""
        for number in numbers:
            self._spool.acknowledge(number, 1)
        self._spool.dropped["disk"] += len(numbers)
        self.rewind()
        self._urgent = True

    def reports(self, now: float) -> Iterator[Report]:
        """What is due, most urgent first. Each counts as sent once it is taken, so stop when the link is full."""
        self._forget(now)
        while self._flying and now - (oldest := next(iter(self._flying.items())))[1].at > RESEND_AFTER:
            del self._flying[oldest[0]]
        yield from self._fresh_reports(now)
        yield from self._backlog_reports(now)

    def _forget(self, now: float) -> None:
        while self._recent and now - self._recent[0][0] > self._max_delay:
            self._recent.popleft()

    def _fresh_reports(self, now: float) -> Iterator[Report]:
        end = self._spool.next
        self._fresh = max(self._fresh, min(end - FRESH_ROWS, self._recent[0][1] if self._recent else end))
        if not self._due(now):
            return
        while self._fresh < end:
            first, rows = self._spool.read(self._fresh, end, BATCH)
            self._fresh = first + len(rows)
            if rows:
                self._flying[first] = _Sent(len(rows), now, True)
                yield self._with_progress(first, rows, now) if self._fresh == end else Report(first, rows)
        if self._due(now):
            yield self._with_progress(end, [], now)

    def _due(self, now: float) -> bool:
        stepped = self._progress is not None and self._progress // self._tick != self._told
        ended = self._last and self._last_sent is None
        return self._urgent or stepped or ended or now - self._sent_at >= self._heartbeat

    def _with_progress(self, first: int, rows: Sequence[bytes], now: float) -> Report:
        self._sent_at, self._urgent = now, False
        if self._progress is not None:
            self._told = self._progress // self._tick
        if last := self._last and not rows:
            self._last_sent = Ack(first, 0)
        return Report(first, rows, self._progress, last)

    def _backlog_reports(self, now: float) -> Iterator[Report]:
        if self._spool.count == 0:
            return
        under_way = sum(not sent.fresh for sent in self._flying.values())
        end = min((first for first, sent in self._flying.items() if sent.fresh), default=self._fresh)
        if under_way == 0:
            self._sweep = 0
        for _ in range(_WINDOW - under_way):
            first, rows = self._spool.read(self._sweep, end, BATCH)
            if not rows:
                return
            self._sweep = first + len(rows)
            self._flying[first] = _Sent(len(rows), now, False)
            yield Report(first, rows)
