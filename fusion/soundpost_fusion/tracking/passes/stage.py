"""Gathers the falls of pitch that neighbouring nodes hear into passes, and has each one solved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Doppler, Flyby, Measurement, Pass
from soundpost_fusion.estimators.doppler import locate_pass
from soundpost_fusion.estimators.doppler.curves import harmonic_ratio
from soundpost_fusion.tracking.passes.traces import SILENCE, Fall, Trace
from soundpost_fusion.tracking.stage import Context

_TRACES = 4  # tones that are followed at once at a node
_MOST_NODES = 8  # in one pass; further ones add cost, and stretch the arc beyond what a road keeps to
_ENOUGH_NODES = 3  # with these, a pass does not wait for nodes that the source has yet to reach
_PATIENCE = 20.0  # seconds that a fall waits for its neighbours' falls
_SOLVES = 8  # in one step at most, which bounds its cost
_STALE = 60.0  # seconds after which a fall that found no turn is dropped
_SAME_PITCH = 0.04  # relative difference between two nodes' mid-fall pitches, beyond a share of the depth
_SLACK = 1.6  # on the distance that two nodes of one pass can be apart, since a fall gives it only roughly
_NARROWER = 0.5  # of the margins around the falls, for a second try when the first fits no single arc


@dataclass(frozen=True, eq=False)
class _Passage:
    """A fall at one node, and the time since which it has waited."""

    trace: Trace
    fall: Fall
    since: float


class PassStage:
    """Gives one `Pass` for each source that goes by a group of nodes, or a `Flyby` where only one node heard it.

    A pass is solved a few seconds after the pitch has levelled off at the last of its nodes. A steady tone starts no
    work, and its readings are forgotten after a while.
    """

    period = 1.0

    def __init__(self, context: Context) -> None:
        self._options, self._observer = context.options, context.observer
        self._traces: dict[str, list[Trace]] = {}
        self._waiting: list[_Passage] = []

    @property
    def idle(self) -> bool:
        """Whether no tone is being followed and no fall waits."""
        return not self._traces and not self._waiting

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Pass | Flyby]:
        """Take a step's readings, and give the passes that are now complete."""
        for reading in measurements:
            if isinstance(reading, Doppler) and 0 < reading.frequency < math.inf:
                self._follow(reading)
        self._collect(end)
        while self._waiting and end - self._waiting[0].since > _STALE:
            del self._waiting[0]
            self._observer.refused("pass", NoEstimate("overloaded", "more passes at once than can be solved"))
        return self._solve_ready(end, _SOLVES)

    def finish(self) -> Sequence[Pass | Flyby]:
        """The stream has ended: solve what there is."""
        self._collect(math.inf)
        return self._solve_ready(math.inf, len(self._waiting))

    def _follow(self, reading: Doppler) -> None:
        traces = self._traces.setdefault(reading.node, [])
        traces.sort(key=lambda trace: -trace.last.time)
        same = next((trace for trace in traces if trace.last.line == reading.line), None)
        if trace := same or next((trace for trace in traces if trace.resumes(reading)), None):
            trace.add(reading)
        else:
            traces[_TRACES - 1 :] = [Trace(reading)]

    def _collect(self, now: float) -> None:
        """Queue the falls that have ended, and forget the traces that have."""
        for node, traces in list(self._traces.items()):
            for trace in traces:
                while fall := trace.take_fall(now):
                    self._waiting.append(_Passage(trace, fall, now))
            traces[:] = [trace for trace in traces if now < trace.last.time + SILENCE]
            if not traces:
                del self._traces[node]

    def _solve_ready(self, now: float, budget: int) -> list[Pass | Flyby]:
        if not self._waiting:
            return []
        live = [trace for traces in self._traces.values() for trace in traces]
        passages = [*self._waiting, *(_Passage(trace, trace.falling, now) for trace in live if trace.falling)]
        groups = _Groups(passages, self._options.speed_of_sound)
        places = np.array([(trace.last.east, trace.last.north) for trace in live]).reshape(-1, 2)
        records = []
        for index, seed in enumerate(self._waiting):
            if not budget or not (group := groups.around(index)):
                continue
            if now < seed.since + _PATIENCE:
                distances = np.hypot(*(places - (seed.trace.last.east, seed.trace.last.north)).T)
                nearest = np.argsort(distances, kind="stable")[:_MOST_NODES]
                if _unfinished(group, [live[near] for near in nearest if distances[near] < self._options.max_range]):
                    continue
            groups.close(group)
            budget -= 1
            if record := self._solve(group):
                records.append(record)
        self._waiting = [passage for index, passage in enumerate(self._waiting) if groups.open[index]]
        return sorted(records, key=lambda record: record.time or 0.0)

    def _solve(self, group: list[_Passage]) -> Pass | Flyby | None:
        """The group's record, unless it is refused or is the tail of a pass that was already given."""
        for passage in group:
            if passage.fall is passage.trace.falling:
                passage.trace.spent, passage.trace.falling = passage.trace.last.time, None
        if all(passage.fall.time < passage.trace.reported for passage in group):
            return None
        try:
            record, end = self._locate(group, 1.0)
        except NoEstimate as first:
            try:
                if first.reason != "inconsistent" or len(group) < _ENOUGH_NODES:
                    raise
                record, end = self._locate(group, _NARROWER)
            except NoEstimate:
                self._observer.refused("pass", first)
                return None
        for passage in group:
            passage.trace.reported = end
        return record

    def _locate(self, group: list[_Passage], share: float) -> tuple[Pass | Flyby, float]:
        """The record from the readings around the falls, with this share of their margins, and where they end."""
        falls = [passage.fall for passage in group]
        start = min(fall.time + share * (fall.start - fall.time) for fall in falls)
        end = max(fall.time + share * (fall.end - fall.time) for fall in falls)
        readings = [reading for passage in group for reading in passage.trace.between(start, end, passage.fall.time)]
        return locate_pass(readings, self._options, self._observer.judged), end


class _Groups:
    """Which falls can be of one source. `open` marks those that no group has taken."""

    def __init__(self, passages: list[_Passage], speed_of_sound: float) -> None:
        self._passages = passages
        self._indices = {passage: index for index, passage in enumerate(passages)}
        rows = [(p.trace.last.east, p.trace.last.north, p.fall.time, p.fall.width, p.fall.depth) for p in passages]
        self._east, self._north, self._times, self._widths, self._depths = np.array(rows).T
        self._speeds = speed_of_sound * self._depths / 2
        self.open = np.ones(len(passages), bool)

    def around(self, seed: int) -> list[_Passage]:
        """An open fall and the nearest that go with it, one for each node; nothing if it has been taken.

        The depth of a fall gives the source's speed, and its width the passing distance in seconds of travel. Two
        nodes are no further apart than their passing distances and the run between their passing times.
        """
        if not self.open[seed]:
            return []
        apart = np.hypot(self._east - self._east[seed], self._north - self._north[seed])
        delays, widths = np.abs(self._times - self._times[seed]), self._widths + self._widths[seed] + 1
        speeds = np.maximum(self._speeds, self._speeds[seed])
        # Nor is the run much longer than the way from one node to the other.
        possible = (apart < _SLACK * speeds * (delays + widths)) & (delays < _SLACK * (apart / speeds + widths))
        (near,) = np.nonzero(self.open & possible)
        first = self._passages[seed]
        group = {first.trace.last.node: first}
        for index in near[np.argsort((apart / speeds + delays)[near], kind="stable")]:
            other = self._passages[index]
            tolerance = _SAME_PITCH + max(first.fall.depth, other.fall.depth) / 4
            if harmonic_ratio(other.fall.pitch / first.fall.pitch)[1] < tolerance:
                group.setdefault(other.trace.last.node, other)
            if len(group) == _MOST_NODES:
                break
        return list(group.values())

    def close(self, group: list[_Passage]) -> None:
        """These falls are taken."""
        self.open[[self._indices[passage] for passage in group]] = False


def _unfinished(group: list[_Passage], neighbours: list[Trace]) -> bool:
    """Whether a fall of the group is still under way, or it is short of nodes and a neighbour hears it coming."""
    if any(passage.fall is passage.trace.falling for passage in group):
        return True
    fall, nodes = group[0].fall, {passage.trace.last.node for passage in group}
    return len(group) < _ENOUGH_NODES and any(
        trace.last.node not in nodes and harmonic_ratio(trace.pitch / fall.pitch)[1] < _SAME_PITCH + fall.depth
        for trace in neighbours
    )
