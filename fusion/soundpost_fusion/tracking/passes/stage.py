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

    @property
    def under_way(self) -> bool:
        return self.fall is self.trace.falling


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
        live = self._collect(end)
        while self._waiting and end - self._waiting[0].since > _STALE:
            del self._waiting[0]
            self._observer.refused("pass", NoEstimate("overloaded", "more passes at once than can be solved"))
        return self._solve_ready(live, end, _SOLVES)

    def finish(self) -> Sequence[Pass | Flyby]:
        """The stream has ended: solve what there is."""
        live = self._collect(math.inf)
        return self._solve_ready(live, math.inf, len(self._waiting))

    def _follow(self, reading: Doppler) -> None:
        traces = self._traces.setdefault(reading.node, [])
        traces.sort(key=lambda trace: -trace.last.time)
        same = next((trace for trace in traces if trace.last.line == reading.line), None)
        if trace := same or next((trace for trace in traces if trace.resumes(reading)), None):
            trace.add(reading)
        else:
            traces[_TRACES - 1 :] = [Trace(reading)]

    def _collect(self, now: float) -> list[Trace]:
        """Queue the falls that have ended, and forget the traces that have. Gives all the traces that there were."""
        live = [trace for traces in self._traces.values() for trace in traces]
        for node, traces in list(self._traces.items()):
            for trace in traces:
                while fall := trace.take_fall(now):
                    self._waiting.append(_Passage(trace, fall, now))
            traces[:] = [trace for trace in traces if now < trace.last.time + SILENCE]
            if not traces:
                del self._traces[node]
        return live

    def _solve_ready(self, live: list[Trace], now: float, budget: int) -> list[Pass | Flyby]:
        if not self._waiting:
            return []
        passages = [*self._waiting, *(_Passage(trace, trace.falling, now) for trace in live if trace.falling)]
        groups = _Groups(passages, self._options.speed_of_sound)
        places = np.array([(trace.last.east, trace.last.north) for trace in live]).reshape(-1, 2)
        records = []
        for index, seed in enumerate(self._waiting):
            if not budget or not (group := groups.around(index)):
                continue
            distances = np.hypot(*(places - (seed.trace.last.east, seed.trace.last.north)).T)
            nearest = np.argsort(distances, kind="stable")[:_MOST_NODES]
            witnesses = _witnesses(group, [live[near] for near in nearest if distances[near] < self._options.max_range])
            if now < seed.since + _PATIENCE and (witnesses or any(passage.under_way for passage in group)):
                continue
            groups.close(group)
            budget -= 1
            if record := self._solve(group, witnesses):
                records.append(record)
        self._waiting = [passage for index, passage in enumerate(self._waiting) if groups.open[index]]
        return sorted(records, key=lambda record: record.time or 0.0)

    def _solve(self, group: list[_Passage], witnesses: list[Trace]) -> Pass | Flyby | None:
        """The group's record, unless it is refused or is the tail of a pass that was already given."""
        traces, falls = [passage.trace for passage in group], [passage.fall for passage in group]
        for passage in group:
            if passage.under_way:
                passage.trace.spent, passage.trace.falling = passage.trace.last.time, None
        if all(passage.fall.time < passage.trace.reported for passage in group):
            return None
        # A third node settles two nodes' mirror image even without a fall of its own; a winding road needs a short arc.
        attempts = [(witnesses, 1.0)] if witnesses and len(group) > 1 else []
        attempts += [([], 1.0), ([], _NARROWER)] if len(group) >= _ENOUGH_NODES else [([], 1.0)]
        refusal = None
        for others, share in attempts:
            if share < 1 and refusal and refusal.reason != "inconsistent":
                break
            start = min(fall.time + share * (fall.start - fall.time) for fall in falls)
            end = max(fall.time + share * (fall.end - fall.time) for fall in falls)
            spans = [trace.between(start, end, fall.time) for trace, fall in zip(traces, falls, strict=True)]
            spans += [trace.between(start, end, falls[0].time) for trace in others]
            try:
                record = locate_pass([r for span in spans for r in span], self._options, self._observer.judged)
            except NoEstimate as why:
                refusal = why
                continue
            repeated = 2 * sum((record.time or 0.0) < trace.reported for trace in traces) > len(traces)
            for trace in (*traces, *others):
                trace.reported = end
            return None if repeated else record
        if refusal:
            self._observer.refused("pass", refusal)
        return None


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


def _witnesses(group: list[_Passage], neighbours: list[Trace]) -> list[Trace]:
    """For a group that is short of nodes: the other nodes' traces that may be of its source, on its way to them."""
    if len(group) >= _ENOUGH_NODES:
        return []
    fall, nodes = group[0].fall, {passage.trace.last.node for passage in group}
    alike = [trace for trace in neighbours if harmonic_ratio(trace.pitch / fall.pitch)[1] < _SAME_PITCH + fall.depth]
    others = {trace.last.node: trace for trace in alike if trace.last.node not in nodes}
    return list(others.values())
