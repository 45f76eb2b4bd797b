"""What the service knows at this moment, for the map. The service writes to it, and any thread may read."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from soundpost_common.records import Estimate, Measurement

State = Literal["waiting", "well", "unwell", "silent", "finished"]
MAX_SUBSCRIPTIONS = 64
_QUEUE = 5000  # items that a subscriber may fall behind


@dataclass(frozen=True, slots=True)
class Judged:
    """A measurement, and whether the engine used it. `used` and `residual` are None where it gave no verdict."""

    measurement: Measurement
    used: bool | None = None
    residual: float | None = None


@dataclass(frozen=True, kw_only=True)
class NodeStatus:
    """How a node is. `problems` says in sentences why it is not well.

    Attributes:
        state: waiting (never heard), well, unwell, silent, or finished (its recording has ended).
        last_seen: Unix time of its last message, by the base station's clock.
        progress: the time up to which it has reported, by its own.
        clock_offset: seconds by which its clock is ahead.
        spool_fill: from 0 to 1.
        heading_bias: degrees, measured minus true.
    """

    id: str
    state: State
    problems: tuple[str, ...] = ()
    east: float
    north: float
    last_seen: float | None = None
    progress: float | None = None
    levels: tuple[float, ...] = ()
    clock_offset: float | None = None
    round_trip: float | None = None
    spool_fill: float | None = None
    heading_bias: float | None = None


class Subscription:
    """A bounded queue of what happens from now on. A reader that falls behind loses the oldest, and delays nobody."""

    def __init__(self, live: "Live") -> None:
        self._live = live
        self._queue: deque[Estimate | Judged] = deque(maxlen=_QUEUE)

    def drain(self) -> list[Estimate | Judged]:
        """Whatever has come since the last call. It never blocks."""
        return [self._queue.popleft() for _ in range(len(self._queue))]

    def close(self) -> None:
        """Stop receiving."""
        with self._live._lock:
            self._live._subscriptions = tuple(other for other in self._live._subscriptions if other is not self)


class Live:
    """The nodes' health, and a feed of estimates and verdicts.

    Attributes:
        nodes: gives the status of every node, in the order of the site file.
        problems: gives what is wrong with the service itself, in sentences.
        time: the event time that the engine has reached, which for recordings is not the time of day.
        closed: the service is stopping, so streams should end.
    """

    def __init__(
        self, nodes: Callable[[], Sequence[NodeStatus]] = tuple, problems: Callable[[], Sequence[str]] = tuple
    ) -> None:
        self.nodes = nodes
        self.problems = problems
        self.time: float | None = None
        self.closed = False
        self._lock = threading.Lock()
        self._subscriptions: tuple[Subscription, ...] = ()

    def subscribe(self) -> Subscription | None:
        """A new subscription, which the caller must close; or None if there are too many."""
        with self._lock:
            if len(self._subscriptions) >= MAX_SUBSCRIPTIONS:
                return None
            self._subscriptions += (Subscription(self),)
            return self._subscriptions[-1]

    def announce(self, items: Iterable[Estimate | Judged]) -> None:
        """Hand these to every subscriber."""
        if subscriptions := self._subscriptions:
            batch = list(items)
            for subscription in subscriptions:
                subscription._queue.extend(batch)
