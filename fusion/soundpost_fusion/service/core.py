"""The base station without its sockets and clocks: messages and times in; replies, estimates and commits out."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from soundpost_common import wire
from soundpost_common.errors import InputError
from soundpost_common.records import Estimate, Source
from soundpost_common.service.database import CLOCK_SET, DAY
from soundpost_common.site import Site
from soundpost_fusion.live import Live, NodeStatus
from soundpost_fusion.options import Options
from soundpost_fusion.service.aligner import Aligner
from soundpost_fusion.service.clocks import TOLERANCE, screened
from soundpost_fusion.service.driver import MAX_WAITING, Driver, Output
from soundpost_fusion.service.roster import Member, Roster
from soundpost_fusion.service.tally import Tally
from soundpost_fusion.store.reader import StoreReader
from soundpost_fusion.store.writer import Checkpoint, Store

log = logging.getLogger(__name__)

PING = 5.0  # seconds between pings of a node
_FIRST_PINGS = 3  # come with a new process's first messages, to learn its clock and health soon
_FIRST_PING = 0.5  # seconds between those
_RESERVE = 1000  # track ids set aside on disk ahead of their use; a crash skips as many
_SOON, _AT_LAST = 0.25, 1.2  # seconds between commits
_LAST_TURNS = 5.0  # seconds that the engine gets at a stop, for what nodes have played ahead of it
_RECENT = 60.0  # seconds; what is known of a clock now says nothing about an older backlog


class Outlets(Protocol):
    """Where the core's words go. Neither may block."""

    def reply(self, routing_id: bytes, message: wire.Ack | wire.Ping) -> None: ...

    def publish(self, estimates: list[Estimate]) -> None: ...


class Moment(NamedTuple):
    """A reading of the steady clock and of the time of day."""

    steady: float
    time: float


class TrackIds(Iterator[int]):
    """Ids that no earlier or later run of the service uses.

    Each is covered by a reservation in the store. If the disk is too full for one, they go on from the time of day
    in milliseconds, which is above any that was counted.
    """

    def __init__(self, store: Store, clock: Callable[[], Moment]) -> None:
        self._store, self._clock = store, clock
        self.next = store.checkpoint.next_track if store.checkpoint else self._from_clock()

    def __next__(self) -> int:
        if self._store.problem and (self._store.checkpoint is None or self.next >= self._store.checkpoint.next_track):
            self.next = max(self.next, self._from_clock())
        self.next += 1
        return self.next - 1

    def _from_clock(self) -> int:
        return round(max(self._clock().time, CLOCK_SET) * 1000)


class Core:
    """Stores what nodes send, acknowledges it once committed, and drives the engine. Use it from one thread."""

    def __init__(
        self, site: Site, options: Options, store: Store, tally: Tally, outlets: Outlets, clock: Callable[[], Moment]
    ) -> None:
        self._settings, self._outlets, self._clock = site.fusion, outlets, clock
        self.store, self.tally, self.roster = store, tally, Roster(site)
        self.live = Live(self._statuses, lambda: [store.problem] if store.problem else [])
        checkpoint = store.checkpoint or Checkpoint()
        self._ids = TrackIds(store, clock)
        self._aligner = Aligner(len(site.nodes), site.fusion.max_delay, options.snapshot, checkpoint.time)
        self.driver = Driver(site, options, tally, self._ids, checkpoint, _known_sources(store, options))
        self._acks: list[tuple[bytes, wire.Ack]] = []
        self._hurry = False
        self._reference_due = 0.0
        if store.checkpoint is not None:
            self._reload(checkpoint.time)
        self.commit()

    def receive(self, routing_id: bytes, caller: wire.Caller, frame: bytes, now: Moment) -> None:
        """Take a message from a node of the site."""
        member = self.roster.members[caller.node]
        if not member.allowance.remains(now.steady):
            self.tally.drop("rate", f"node '{caller.node}' sends too fast")
            return
        member.allowance.spend_on_message(len(frame))
        try:
            message = wire.decode(frame, caller.node, member.node.position)
        except wire.Malformed as error:
            self.tally.drop("malformed", f"from node '{caller.node}', {error}")
            return
        if member.run != caller.run:
            member.change_to(caller, now.steady)
        member.heard, member.last_seen = now
        if isinstance(message, wire.Status):
            member.status = message
            if (round_trip := now.steady - message.echo / 1e6) >= 0:
                member.clock.observe(message.clock, now.time, round_trip, now.steady)
            return
        member.allowance.spend_on_measurements(message.count)
        self._take_report(member, caller, message, now)
        if message.count or message.last:
            self._acks.append((routing_id, wire.Ack(message.first, message.count)))
            self._hurry |= message.last or message.progress is None  # that node waits for the answer
        if now.steady >= member.ping_due:
            member.pings += 1
            member.ping_due = now.steady + (_FIRST_PING if member.pings < _FIRST_PINGS else PING)
            self._outlets.reply(routing_id, wire.Ping(int(self._clock().steady * 1e6)))

    def estimate(self, now: Moment) -> None:
        """Give the engine one turn, if all that it waits for has come."""
        if now.steady >= self._reference_due:
            self._reference_due = now.steady + 1
            self.roster.update_reference(*now)
            self.roster.log_changes(now.steady)
        decision = self._aligner.decide(now.steady, now.time + self.roster.reference.offset)
        if decision.rewound is not None:
            log.warning("the nodes' time has gone back by %.0f s: starting afresh", self.driver.time - decision.rewound)
            self._emit(self.driver.rewind(decision.rewound, now.steady))
        self.driver.release(decision.watermark, now.steady, ended=decision.ended)
        if self.driver.busy:
            self._emit(self.driver.turn(now.steady))

    def commit_due(self, now: float) -> bool:
        """A commit waits for the disk, so it is best made just after a step, when the next is furthest away."""
        began, stepped = self._committed
        return now - began > (_SOON if self._hurry or stepped != self.driver.stepped else _AT_LAST)

    def commit(self, reserve: int = _RESERVE) -> None:
        """Write what has come, and only then acknowledge it."""
        acks, self._acks, self._hurry = self._acks, [], False
        self._committed = (self._clock().steady, self.driver.stepped)
        checkpoint = Checkpoint(self.driver.stepped, self.driver.tracks, self._ids.next + reserve)
        if self.store.commit(checkpoint, self._clock().steady):
            for routing_id, ack in acks:
                self._outlets.reply(routing_id, ack)

    def stop(self) -> None:
        """Give out what the engine has held back, and leave the store ready for the next run."""
        deadline = self._clock().steady + _LAST_TURNS
        while self.driver.busy and (now := self._clock().steady) < deadline:
            self._emit(self.driver.turn(now))
        self.live.closed = True
        self._emit(self.driver.stop(self._clock().steady))
        self.commit(reserve=0)
        if self.store.behind:
            self.commit(reserve=0)

    def _take_report(self, member: Member, caller: wire.Caller, report: wire.Heard, now: Moment) -> None:
        if malformed := report.count - len(report.measurements):
            self.tally.drop("malformed", f"node '{caller.node}' sent a measurement that cannot be read", malformed)
        clock, error = now.time + self.roster.reference.offset, self.roster.clock_error(member)
        own_clock = now.time + member.clock.best.offset if member.clock.best else clock
        earliest = CLOCK_SET if member.live and clock > CLOCK_SET else -math.inf
        latest = clock + TOLERANCE if member.live else math.inf
        for measurement in report.measurements:
            wrong = error if abs(measurement.time - own_clock) < _RECENT else 0.0
            if measurement.time < earliest:  # made before the node's clock was set, whatever that says now
                wrong = clock - measurement.time
            self.store.add_measurement(measurement, wrong)
            usable = screened(measurement, wrong, self._settings.max_clock_error)
            if usable is not None and measurement.time <= latest:
                self.driver.offer(usable, now.steady)
            else:
                self.tally.unused[caller.node, "clock"] += 1
        if report.progress is None:
            return
        member.progress, member.ended, member.lag = report.progress, report.last, clock - report.progress
        for newest in report.measurements[-1:]:
            member.place = (newest.east, newest.north, newest.up)
        if error <= max(TOLERANCE, self._settings.max_clock_error):
            self._aligner.hear(caller, report, now.steady, clock)

    def _reload(self, start: float) -> None:
        """Take up what the last run had acknowledged but not yet used, since no node will send it again."""
        stored = StoreReader(self.store.path).timed(start, start + DAY if math.isfinite(start) else None)
        try:
            for measurement, error in itertools.islice(stored, MAX_WAITING):
                usable = screened(measurement, error, self._settings.max_clock_error)
                if usable is not None and measurement.node in self.roster.members:
                    self.driver.offer(usable, self._clock().steady)
        except InputError as unreadable:  # live estimates matter more than these few seconds
            log.warning("%s", unreadable)

    def _emit(self, output: Output) -> None:
        if output.estimates:
            self._outlets.publish(output.estimates)
            self.tally.published(output.estimates, self._clock().steady - output.ready)
            self.store.add_estimates(output.estimates, self.driver.time)
        self.tally.judged(output.judged)
        self.store.add_verdicts(output.judged)
        self.live.time = self.driver.time if math.isfinite(self.driver.time) else None
        self.live.announce(itertools.chain(output.judged, output.estimates))

    def _statuses(self) -> list[NodeStatus]:
        now, biases = self._clock().steady, self.tally.biases
        return [self.roster.describe(member, now, biases.get(name)) for name, member in self.roster.members.items()]


def _known_sources(store: Store, options: Options) -> list[Source]:
    """The still sources of earlier runs. Looking for them takes time, so only a method that finds them does."""
    if options.motion == "still" or options.method.endswith("ifilter"):
        try:
            return StoreReader(store.path).sources()
        except InputError as unreadable:
            log.warning("%s", unreadable)
    return []
