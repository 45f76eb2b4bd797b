"""One source, followed by solving a sliding window of bearings afresh at every snapshot."""

from collections.abc import Sequence

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Estimate, Measurement
from soundpost_fusion.estimators.bearings.fit import Solver
from soundpost_fusion.tracking.single.track import SoleTrack, WindowFit
from soundpost_fusion.tracking.stage import Context

_WINDOWS = {"manoeuvring": 1, "straight": 3, "still": 3}  # steadier motion allows a longer window


class WindowStage:
    """Fits position and velocity to the last `window` seconds, and reports them for the newest sound in it."""

    def __init__(self, context: Context, solver: Solver) -> None:
        self._context, self._solver = context, solver
        options = context.options
        self.period = options.snapshot
        self._span = max(options.window * _WINDOWS[options.motion], 2 * self.period)
        self._window: list[Bearing] = []
        self._track = SoleTrack(context)

    @property
    def idle(self) -> bool:
        """Always: only new bearings give an estimate."""
        return True

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Solve the window that ends here."""
        fresh = [m for m in measurements if isinstance(m, Bearing)]
        older = [b for b in self._window if b.time >= end - self._span]
        self._window = older + fresh
        if not fresh:
            return []
        heard = fresh[0].time + sum(b.time - fresh[0].time for b in fresh) / len(fresh)
        try:
            fit = WindowFit.of(older, fresh, heard, self._solver, self._context.options)
        except NoEstimate as why:
            self._context.observer.refused("track", why)
            return []
        fit.tell(self._context.observer)
        return [self._track.record(*fit.newest(), fit.sightings.origin, fit.nodes)]

    def finish(self) -> Sequence[Estimate]:
        """Nothing is held back."""
        return []
