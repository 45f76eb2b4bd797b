"""The event-time engine: measurements in, estimates out. The service, `replay` and `locate` all drive this."""

import math
from collections.abc import Sequence
from dataclasses import replace

from soundpost_common.geodesy import Frame
from soundpost_common.records import Estimate, Located, Measurement
from soundpost_common.site.zone import Zone
from soundpost_fusion.methods import Route, routes
from soundpost_fusion.tracking.stage import Context, Stage
from soundpost_fusion.tracking.zones import ZoneWatch

ROUNDING = 1e-6  # seconds; Unix times are exact to about a quarter of this


def step_of(time: float, period: float) -> int:
    """The step that takes a measurement of this time. One on the edge, but for rounding, falls in the later step."""
    return math.floor((time + 2 * ROUNDING) / period)


class _Lane:
    """One stage, and the measurements that wait for its steps. Step k takes those from k to k + 1 periods."""

    def __init__(self, route: Route, context: Context) -> None:
        self.stage: Stage = route.make(context)
        self.waiting: dict[int, list[Measurement]] = {}
        self._next: int | None = None

    def add(self, measurement: Measurement) -> None:
        step = step_of(measurement.time, self.stage.period)
        self.waiting.setdefault(step if self._next is None else max(step, self._next), []).append(measurement)

    def due(self) -> int | None:
        """The next step that has work to do."""
        if self._next is not None and not self.stage.idle:
            return self._next
        return min(self.waiting, default=None)

    def run(self, step: int) -> Sequence[Estimate]:
        self._next = step + 1
        batch = sorted(self.waiting.pop(step, ()), key=lambda m: (m.time, m.node))
        return self.stage.step(self._next * self.stage.period, batch)


class Engine:
    """Steps its stages through event time on a fixed grid.

    Measurements may be added in any order and `advance` called at any pace: as long as none is late, the estimates
    are the same. It opens no socket, reads no clock and touches no file.
    """

    def __init__(self, context: Context, frame: Frame | None = None, zones: Sequence[Zone] = ()) -> None:
        self._context, self._frame = context, frame
        self._routes = routes(context.options)
        self._lanes: dict[str, _Lane] = {}
        self._zones = ZoneWatch(zones, context.resumed)
        self._newest = -math.inf
        self.time = -math.inf

    def add(self, measurement: Measurement) -> bool:
        """Queue a measurement. False means that the engine has already passed its time, and it is not used."""
        if not self.time - ROUNDING <= measurement.time < math.inf:
            return False
        self._newest = max(self._newest, measurement.time)
        for route in self._routes:
            if measurement.kind in (route.kind, route.also):
                if route.kind not in self._lanes:
                    self._lanes[route.kind] = _Lane(route, self._context)
                self._lanes[route.kind].add(measurement)
        return True

    def advance(self, time: float) -> list[Estimate]:
        """Everything before `time` has been added: take the steps that end by then."""
        self.time = max(self.time, time)
        estimates: list[Estimate] = []
        while due := [
            (end, kind, step)
            for kind, lane in self._lanes.items()
            if (step := lane.due()) is not None and (end := (step + 1) * lane.stage.period) <= self.time + ROUNDING
        ]:
            end, kind, step = min(due)
            estimates += self._publishable(end, self._lanes[kind].run(step))
        if not self._zones.idle and math.isfinite(self.time) and all(lane.stage.idle for lane in self._lanes.values()):
            estimates += self._zones.update(self.time, [])
        return estimates

    def finish(self) -> list[Estimate]:
        """The stream has ended: take the steps that hold measurements, then give what the stages held back."""
        return self.drain() + self.close()

    def drain(self) -> list[Estimate]:
        """The first half of `finish`: take the steps that still hold measurements."""
        ends = [(max(lane.waiting) + 1) * lane.stage.period for lane in self._lanes.values() if lane.waiting]
        return self.advance(max(ends)) if ends else []

    def close(self) -> list[Estimate]:
        """The second half of `finish`: the stages' last words."""
        held = [estimate for _, lane in sorted(self._lanes.items()) for estimate in lane.stage.finish()]
        return [*self._publishable(self._newest, held), *self._zones.finish()]

    def _publishable(self, time: float, estimates: Sequence[Estimate]) -> list[Estimate]:
        placed = [on_globe(estimate, self._frame) for estimate in estimates]
        return [*placed, *self._zones.update(time, placed)]


def on_globe(estimate: Estimate, frame: Frame | None) -> Estimate:
    """The estimate with its latitude and longitude, where the site is on the globe."""
    if frame is None or not isinstance(estimate, Located):
        return estimate
    latitude, longitude = frame.to_globe(estimate.east, estimate.north)
    return replace(estimate, latitude=latitude, longitude=longitude)
