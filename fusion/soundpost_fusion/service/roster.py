"""What the base station knows of each node, and why one is unwell."""

import itertools
import logging
import math
from dataclasses import dataclass, field

from soundpost_common.service.database import CLOCK_SET, DAY
from soundpost_common.service.logs import SparseLog
from soundpost_common.site import Node, Site
from soundpost_common.wire import Caller, Place, Status
from soundpost_common.wire.limits import Allowance
from soundpost_fusion.live import NodeStatus, State
from soundpost_fusion.service.aligner import longest_lag
from soundpost_fusion.service.clocks import TOLERANCE, NodeClock, Reading, site_reference

log = logging.getLogger(__name__)

_SPOOL_FILLING = 0.5
_LOOKS = 20  # nodes looked at in one call of `log_changes`, so that a large site delays no estimate
_ABSENT = 60.0  # seconds after the start at which a node that was never heard is logged
_STARTING = 10.0  # seconds that a node has to open its input and say so, before it is logged as unwell
_TWINS = 10.0  # seconds for which two processes must take turns; the queue of one that was restarted empties sooner


@dataclass(eq=False)
class Member:
    """One node of the site. `heard` and `ping_due` are on the steady clock, and `last_seen` is the time of day."""

    node: Node
    place: Place
    allowance: Allowance = field(default_factory=Allowance)
    clock: NodeClock = field(default_factory=NodeClock)
    status: Status | None = None
    live: bool = True
    ended: bool = False
    heard: float | None = None
    last_seen: float | None = None
    progress: float | None = None
    ping_due: float = 0.0
    pings: int = 0
    lag: float = 0.0
    started: float = -math.inf
    run: bytes = b""
    former_run: bytes = b""
    twins_since: float = math.inf
    twins_until: float = -math.inf
    logged: State | None = None

    def change_to(self, caller: Caller, now: float) -> None:
        """Another process speaks for the node: it was restarted, or it is running twice."""
        if caller.run == self.former_run:
            self.twins_since = now if now - self.twins_until > _TWINS else self.twins_since
            self.twins_until = now
        else:
            self.started = now
        self.run, self.former_run = caller.run, self.run
        self.live, self.ended, self.clock, self.pings, self.ping_due = not caller.speed, False, NodeClock(), 0, now


class Roster:
    """The nodes of the site file. Nobody else is let in, which bounds memory and the metrics' labels."""

    def __init__(self, site: Site) -> None:
        self._settings = site.fusion
        self.members = {node.id: Member(node, node.position) for node in site.nodes}
        self.reference = Reading(0.0, 0.0, 0.0)
        self._longest_lag = longest_lag(site.fusion.max_delay, site.bearing.snapshot)
        self._log, self._turns = SparseLog(log), itertools.cycle(self.members.values())
        self._began = math.inf

    def update_reference(self, now: float, time_of_day: float) -> None:
        """Work out the site's time anew. This looks at every node, so do it about once a second."""
        present = (member.clock.best for member in self.members.values() if member.live and self.up(member, now))
        self.reference = site_reference([reading for reading in present if reading], time_of_day)

    def log_changes(self, now: float) -> None:
        """Log the nodes whose state has changed. Call it about once a second."""
        self._began = min(self._began, now)
        for member in itertools.islice(self._turns, min(len(self.members), _LOOKS)):
            status = self.describe(member, now, None)
            due = {"waiting": self._began + _ABSENT, "unwell": member.started + _STARTING}.get(status.state, now)
            if status.state != member.logged and now >= due:
                level = logging.WARNING if status.problems else logging.INFO
                sentences = " ".join([f"node '{status.id}' is {status.state}.", *status.problems])
                if self._log((status.id, status.state), "%s", sentences, level=level):
                    member.logged = status.state

    def up(self, member: Member, now: float) -> bool:
        """Whether a node has been heard lately."""
        return member.heard is not None and now - member.heard <= 2 * self._settings.max_delay

    def clock_error(self, member: Member) -> float:
        """Seconds by which a node's clock is certainly wrong. A recording carries its own times, so it has none."""
        return member.clock.error(self.reference) if member.live else 0.0

    def describe(self, member: Member, now: float, bias: float | None) -> NodeStatus:
        """A node as the map shows it."""
        status, reading = member.status or Status(), member.clock.best
        fill = status.spool_bytes / status.spool_limit if status.spool_limit else None
        problems = [*status.problems, *(f"Channel {number} is {fault}." for number, fault in status.faults.items())]
        problems += self._clock_problems(member)
        if member.live and member.lag > self._longest_lag and not problems:
            problems.append(f"Its reports are {_duration(member.lag)} behind, which is too late for live estimates.")
        if member.twins_until - member.twins_since > _TWINS > now - member.twins_until:
            problems.append("Two processes report under this id. Give each computer a node of its own.")
        if fill is not None and fill > _SPOOL_FILLING:
            problems.append(f"Its spool is {min(fill, 1):.0%} full.")
        if lost := sum(status.dropped.values()):
            problems.append(f"It has dropped {lost:,} measurements since it started.")
        if member.heard is None:
            problems = ["It has not been heard since fusion started."]
        elif not member.ended and not self.up(member, now):
            problems.insert(0, f"It has been silent for {_duration(now - member.heard)}.")
        return NodeStatus(
            id=member.node.id,
            state=self._state(member, now, well=not problems),
            problems=tuple(problems),
            east=member.place[0],
            north=member.place[1],
            last_seen=member.last_seen,
            progress=member.progress,
            levels=status.levels,
            clock_offset=reading.offset if reading else None,
            round_trip=reading.round_trip if reading else None,
            spool_fill=fill,
            heading_bias=bias,
        )

    def _state(self, member: Member, now: float, *, well: bool) -> State:
        if member.heard is None:
            return "waiting"
        if member.ended:
            return "finished"
        if not self.up(member, now):
            return "silent"
        return "well" if well else "unwell"

    def _clock_problems(self, member: Member) -> list[str]:
        error, limit = self.clock_error(member), self._settings.max_clock_error
        if error > max(TOLERANCE, limit):
            unset = member.status is not None and member.status.clock < CLOCK_SET
            fault = "has not been set" if unset else f"is {_duration(error)} off"
            return [f"Its clock {fault}, so its measurements are set aside."]
        if error > limit and "transient" in member.node.detect:
            return [f"Its clock is {_duration(error)} off, so its arrivals are set aside."]
        return []


def _duration(seconds: float) -> str:
    for unit, size in (("days", DAY), ("hours", 3600), ("minutes", 60), ("s", 1)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds * 1000:.0f} ms"
