"""How far the engine may advance. This is pure: every time is passed in, and a message costs O(log nodes).

The watermark is the least progress of the nodes that are waited for. A node is waited for while its progress keeps
advancing and it is not hopelessly behind. Live nodes come first: recordings count only while there are none.
"""

import heapq
import itertools
import math
from dataclasses import dataclass

from soundpost_common.wire import Caller, Heard
from soundpost_fusion.service.clocks import TOLERANCE

CATCH_UP = 120.0
"""Seconds that a playing node may need to reach the others, and still be waited for."""

_ROUNDING = 1e-3  # seconds


def longest_lag(max_delay: float, snapshot: float) -> float:
    """How far behind the time of day a live node may be, with its detectors' delay and its link's."""
    return 2 * (max_delay + snapshot) + TOLERANCE


@dataclass(eq=False)
class _Run:
    """One process of a node, for as long as its time runs forward."""

    run: bytes
    speed: float
    progress: float
    moved: float
    ended: bool = False
    queued: bool = False
    behind_since: float | None = None


@dataclass(frozen=True)
class Decision:
    """What the engine should do.

    Attributes:
        watermark: everything before this time has come, or is not waited for.
        ended: the recordings are over, so finish the engine once it is there.
        rewound: time has gone back, so first start a new engine from this time.
    """

    watermark: float
    ended: bool = False
    rewound: float | None = None


class Aligner:
    """Follows the nodes' progress. `now` is seconds on a steady clock, and `clock` is the site's time of day.

    Args:
        nodes: how many the site has. When the first is heard, the others are given `max_delay` to join.
        snapshot: the longest that a healthy node's progress stands still.
    """

    def __init__(self, nodes: int, max_delay: float, snapshot: float, watermark: float = -math.inf) -> None:
        self._nodes, self._max_delay, self._snapshot = nodes, max_delay, snapshot
        self._longest_lag = longest_lag(max_delay, snapshot)
        self._runs: dict[str, _Run] = {}
        self._queues: tuple[list[tuple[float, int, _Run]], ...] = ([], [])  # heaps of live and of playing nodes
        self._order = itertools.count()
        self._gathered: set[str] = set()
        self._gather_until = self._furthest = -math.inf
        self._behind: set[str] = set()
        self._vote_at = math.inf
        self._idle, self._some_ended = True, False
        self.watermark = watermark

    def hear(self, caller: Caller, report: Heard, now: float, clock: float) -> None:
        """Take note of a report's progress."""
        node, speed, progress, ended = caller.node, caller.speed, report.progress, report.last
        if progress is None:
            return
        if not speed:
            if not clock - self._longest_lag <= progress <= clock + self._snapshot + TOLERANCE:
                return
            progress = min(progress, clock + TOLERANCE)  # the middle of a long snapshot may honestly lie further ahead
        state = self._runs.get(node)
        if state is None or state.run != caller.run or progress < state.progress - TOLERANCE:
            if state is not None:
                state.moved = -math.inf
            state = self._runs[node] = _Run(caller.run, speed, -math.inf, now)
            self._behind.discard(node)
        if progress <= state.progress and ended == state.ended:
            return
        state.progress, state.moved, state.ended = max(progress, state.progress), now, ended
        self._gather(node, now)
        self._some_ended |= ended
        self._furthest = max(self._furthest, progress)
        self._enqueue(state)
        if self._is_behind(state, clock):
            self._behind.add(node)
            if state.behind_since is None:
                state.behind_since = min([progress, *(m.time for m in report.measurements if speed)])
            self._vote_at = min(self._vote_at, now if len(self._behind) >= self._nodes else now + self._max_delay)

    def decide(self, now: float, clock: float) -> Decision:
        """What follows from all that was heard by now."""
        carried = now >= self._vote_at and self._vote(now, clock)
        rewound, ended = self.watermark if carried else None, False
        if not self._idle and (now >= self._gather_until or len(self._gathered) >= self._nodes):
            slowest = self._slowest(self._queues[0], now, clock) or self._slowest(self._queues[1], now, clock)
            self.watermark = max(self.watermark, slowest.progress if slowest else self._furthest)
            if slowest is None:
                ended, self._idle = self._some_ended, True
        return Decision(self.watermark, ended, rewound)

    def _gather(self, node: str, now: float) -> None:
        if self._idle:
            self._idle = self._some_ended = False
            self._gathered, self._gather_until, self._furthest = set(), now + self._max_delay, -math.inf
        self._gathered.add(node)

    def _enqueue(self, state: _Run) -> None:
        if not state.queued:
            state.queued, queue = True, self._queues[bool(state.speed)]
            if len(queue) > 2 * self._nodes:  # processes that were replaced, and have not come to the top
                queue[:] = sorted(entry for entry in queue if entry[2].moved > -math.inf)
            heapq.heappush(queue, (state.progress, next(self._order), state))

    def _is_behind(self, state: _Run, clock: float) -> bool:
        """A live node that is merely late will catch up. Its time has gone back only if the engine is in the future."""
        return self.watermark > (state.progress + _ROUNDING if state.speed else clock + 2 * TOLERANCE)

    def _active(self, state: _Run, now: float) -> bool:
        return now - state.moved <= self._max_delay + self._snapshot / (state.speed or 1)

    def _waited_for(self, state: _Run, now: float, clock: float) -> bool:
        earliest = self.watermark - CATCH_UP * state.speed if state.speed else clock - self._longest_lag
        latest = math.inf if state.speed else clock + 2 * TOLERANCE
        return not state.ended and self._active(state, now) and earliest <= state.progress <= latest

    def _slowest(self, queue: list[tuple[float, int, _Run]], now: float, clock: float) -> _Run | None:
        """Entries go stale as nodes advance, and are put right only when they come to the top."""
        while queue:
            progress, order, state = queue[0]
            if not self._waited_for(state, now, clock):
                heapq.heappop(queue)
                state.queued = False
            elif progress < state.progress:
                heapq.heapreplace(queue, (state.progress, order, state))
            else:
                return state
        return None

    def _vote(self, now: float, clock: float) -> bool:
        """Set the watermark back if most nodes are behind it."""
        voters = {node: state for node, state in self._runs.items() if self._active(state, now)}
        if any(not state.speed for state in voters.values()):
            voters = {node: state for node, state in voters.items() if not state.speed}
        times = sorted(s.behind_since for s in voters.values() if s.behind_since is not None)
        against = sum(state.behind_since is None and not state.ended for state in voters.values())
        carried = len(times) > against and len(times) >= min(2, self._nodes)
        for node in list(self._behind):
            state = self._runs[node]
            if carried or node not in voters or not self._is_behind(state, clock):
                state.behind_since = None
                self._behind.remove(node)
        self._vote_at = now + self._max_delay if self._behind else math.inf
        if not carried:
            return False
        # One node that is in another year must not take the engine there.
        middle, speed = times[len(times) // 2], max(state.speed for state in voters.values())
        self.watermark = min(time for time in times if time >= middle - CATCH_UP * max(speed, 1))
        self._idle, self._some_ended = False, any(state.ended for state in voters.values())
        self._furthest = max(state.progress for state in voters.values())
        for state in voters.values():
            self._enqueue(state)
        return True
