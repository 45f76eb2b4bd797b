"""Between the aligner and the engine: holds measurements until their time, and sheds what there is no time for.

Like the engine it reads no clock: `now` is passed in, as seconds on a steady one.
"""

import heapq
import itertools
import logging
import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bias, Enter, Estimate, Leave, Measurement, Source, Track
from soundpost_common.site import Site
from soundpost_fusion.engine import ROUNDING, Engine, step_of
from soundpost_fusion.live import Judged
from soundpost_fusion.options import Options
from soundpost_fusion.service.aligner import CATCH_UP
from soundpost_fusion.service.tally import Tally
from soundpost_fusion.store.schema import Identity, identity
from soundpost_fusion.store.writer import Checkpoint
from soundpost_fusion.tracking.stage import Context, Observer

log = logging.getLogger(__name__)

MAX_WAITING = 300_000  # measurements, shared evenly among the nodes; about 150 MB
_LEAST_SHARE = 200  # of those, however many nodes there are
MAX_PER_SNAPSHOT = 16  # bearings of one node; twice the most that a detector gives
MAX_PER_SECOND = 100  # other measurements of one node
_MAX_LATE = 5000  # kept in case they turn out not to be late, because time has gone back
_MAX_SOURCES = 10_000  # still sources whose ids are remembered
_ALIVE = 2.5  # snapshots after its last estimate for which a track is resumed


@dataclass
class Output:
    """What one turn of the engine gave. `ready` is when the last message that it needed had come."""

    ready: float
    estimates: list[Estimate] = field(default_factory=list)
    judged: list[Judged] = field(default_factory=list)


class _Witness(Observer):
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self.verdicts: dict[Identity, Judged] = {}

    def refused(self, kind: str, why: NoEstimate) -> None:
        self._tally.refused(kind, why)

    def judged(self, measurement: Measurement, residual: float, used: bool) -> None:
        known = float(residual) if math.isfinite(residual) else None
        self.verdicts[identity(measurement)] = Judged(measurement, bool(used), known)

    def calibrated(self, bias: Bias) -> None:
        self._tally.biases[bias.node] = bias.bearing


class Driver:
    """Feeds one engine after another, a snapshot at a turn, so that the service can read its sockets in between.

    Attributes:
        time: the engine has been given everything before this.
    """

    def __init__(
        self,
        site: Site,
        options: Options,
        tally: Tally,
        ids: Iterator[int],
        checkpoint: Checkpoint,
        sources: Iterable[Source] = (),
    ) -> None:
        self._site, self._options, self._tally, self._ids = site, options, tally, ids
        self._witness = _Witness(tally)
        self._waiting: list[tuple[float, str, int, Identity, Measurement]] = []
        self._late: deque[tuple[float, Measurement]] = deque(maxlen=_MAX_LATE)
        self._known: set[Identity] = set()
        self._held: Counter[str] = Counter()
        self._share = max(MAX_WAITING // max(len(site.nodes), 1), _LEAST_SHARE)
        self._order = itertools.count()
        self._goals: deque[tuple[float, float, bool]] = deque()  # a watermark, when it was reached, whether to finish
        self._given: Counter[tuple[str, str]] = Counter()
        self._given_step = 0
        self._sources: dict[int, Source] = {}
        self._remember(sources)
        self.time = checkpoint.time
        self._start(checkpoint.tracks)

    @property
    def busy(self) -> bool:
        """Whether `turn` has work to do."""
        return bool(self._goals)

    @property
    def stepped(self) -> float:
        """The end of the last whole snapshot, from which a new engine would carry on."""
        return self._step(self.time) * self._options.snapshot if math.isfinite(self.time) else self.time

    @property
    def tracks(self) -> tuple[Track, ...]:
        """The last estimate of every live track."""
        return tuple(track for _, track in self._tracks.values())

    def offer(self, measurement: Measurement, now: float) -> None:
        """Keep a measurement for the engine. One that comes twice is kept once."""
        if (key := identity(measurement)) in self._known:
            return
        if measurement.time < self.time - ROUNDING:
            self._tally.unused[measurement.node, "late"] += 1
            self._late.append((now, measurement))
        elif self._held[measurement.node] >= self._share:
            self._tally.unused[measurement.node, "flood"] += 1
        else:
            self._known.add(key)
            self._held[measurement.node] += 1
            heapq.heappush(self._waiting, (measurement.time, measurement.node, next(self._order), key, measurement))

    def release(self, watermark: float, now: float, *, ended: bool = False) -> None:
        """The engine may go as far as this."""
        if ended or watermark > (self._goals[-1][0] if self._goals else self.time):
            self._goals.append((watermark, now, ended))

    def turn(self, now: float) -> Output:
        """Take the engine a snapshot further. What has been ready for over `max_delay` is shed."""
        while len(self._goals) > 1 and not self._goals[0][2] and self._overdue(self._goals[0][1], now):
            self._shed(self._goals.popleft()[0])
        goal, ready, ended = self._goals[0]
        until = goal
        if self._waiting and self._waiting[0][0] < goal:
            until = min(goal, (self._step(self._waiting[0][0]) + 1) * self._options.snapshot)
        given = [measurement for measurement in self._take(until) if self._within_quota(measurement)]
        finish = ended and until == goal
        if until == goal:
            self._goals.popleft()
        self.time = max(self.time, until)
        try:
            for measurement in given:
                self._engine.add(measurement)
            estimates = self._engine.advance(until) + (self._engine.finish() if finish else [])
        except Exception:
            log.exception("the engine failed and starts afresh; this is a bug, so please report it")
            return self._output(ready, [], given, restart="error")
        return self._output(ready, estimates, given, restart="ended" if finish else None)

    def rewind(self, time: float, now: float) -> Output:
        """End this engine, and start another at an earlier time."""
        self._goals.clear()
        output = self._output(now, self._last_words(), [], restart="rewound")
        self.time = time
        while self._late:
            came, measurement = self._late.popleft()
            if now - came <= CATCH_UP and measurement.time >= time:
                self.offer(measurement, now)
        return output

    def stop(self, now: float) -> Output:
        """The service is stopping: give what was held back, but leave the tracks alive for the next one."""
        kept = [estimate for estimate in self._last_words() if not isinstance(estimate, Track | Enter | Leave)]
        return self._output(now, kept, [])

    def _last_words(self) -> list[Estimate]:
        try:
            return self._engine.close()
        except Exception:
            log.exception("the engine failed as it ended; this is a bug, so please report it")
            return []

    def _start(self, resumed: tuple[Track, ...] = ()) -> None:
        context = Context(self._options, self._witness, self._ids, resumed, tuple(self._sources.values()))
        self._engine = Engine(context, frame=self._site.frame, zones=self._site.zones)
        self._tracks = {track.track: (self.time, track) for track in resumed}

    def _remember(self, estimates: Iterable[Estimate]) -> None:
        """Keep the last record of each still source, oldest first, so that the next engine gives it the same id."""
        for estimate in estimates:
            if isinstance(estimate, Source):
                self._sources.pop(estimate.track, None)
                self._sources[estimate.track] = estimate
                if len(self._sources) > _MAX_SOURCES:
                    del self._sources[next(iter(self._sources))]

    def _step(self, time: float) -> int:
        return step_of(time, self._options.snapshot)

    def _overdue(self, ready: float, now: float) -> bool:
        return now - ready > self._site.fusion.max_delay

    def _take(self, until: float) -> Iterator[Measurement]:
        while self._waiting and self._waiting[0][0] < until:
            _, node, _, key, measurement = heapq.heappop(self._waiting)
            self._known.remove(key)
            self._held[node] -= 1
            yield measurement

    def _shed(self, until: float) -> None:
        for measurement in self._take(until):
            self._tally.shed(measurement.node)

    def _within_quota(self, measurement: Measurement) -> bool:
        """One node must not be able to give the engine more than it can search."""
        if (step := self._step(measurement.time)) != self._given_step:
            self._given_step, self._given = step, Counter()
        self._given[key := (measurement.node, measurement.kind)] += 1
        most = MAX_PER_SNAPSHOT if measurement.kind == "bearing" else MAX_PER_SECOND * max(self._options.snapshot, 0.2)
        if self._given[key] > most:
            self._tally.unused[measurement.node, "flood"] += 1
        return self._given[key] <= most

    def _output(
        self, ready: float, estimates: list[Estimate], given: Sequence[Measurement], restart: str | None = None
    ) -> Output:
        verdicts, self._witness.verdicts = self._witness.verdicts, {}
        unjudged = [Judged(measurement) for measurement in given if identity(measurement) not in verdicts]
        if estimates or self._tracks:
            tracks = self._tracks | {e.track: (self.time, e) for e in estimates if isinstance(e, Track)}
            oldest = self.time - _ALIVE * self._options.snapshot
            self._tracks = {key: seen for key, seen in tracks.items() if seen[0] >= oldest}
        self._remember(estimates)
        if restart:
            self._tally.restarts[restart] += 1
            self._tally.occupancy.clear()
            self._start()
        return Output(ready, estimates, [*unjudged, *verdicts.values()])
