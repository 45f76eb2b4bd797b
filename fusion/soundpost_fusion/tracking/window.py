"""One source, followed by solving a sliding window of bearings afresh at every snapshot."""

from collections.abc import Sequence

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Estimate, Measurement
from soundpost_fusion.estimators.bearings.fit import Solver, name_nodes
from soundpost_fusion.estimators.bearings.mixture import with_estimated_scale
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.tracking.report import report_verdicts, track_record
from soundpost_fusion.tracking.stage import Context

_LOST_AFTER = 10.0  # seconds without an estimate, after which the next one starts a new track
_WINDOWS = {"manoeuvring": 1, "straight": 3, "still": 3}  # steadier motion allows a longer window


class WindowStage:
    """Fits position and velocity to the last `window` seconds, and reports them for the newest sound in it."""

    def __init__(self, context: Context, solver: Solver) -> None:
        self._context, self._solver = context, solver
        options = context.options
        self.period = options.snapshot
        self._span = max(options.window * _WINDOWS[options.motion], 2 * self.period)
        self._order = 1 if options.motion == "still" else 2
        self._window: list[Bearing] = []
        self._number, self._last_time = 0, float("-inf")
        for track in context.resumed[-1:]:
            self._number, self._last_time = track.track, track.time or 0.0

    @property
    def idle(self) -> bool:
        """Always: only new bearings give an estimate."""
        return True

    def step(self, end: float, measurements: Sequence[Measurement]) -> Sequence[Estimate]:
        """Solve the window that ends here."""
        fresh = [m for m in measurements if isinstance(m, Bearing)]
        self._window = [b for b in self._window if b.time >= end - self._span] + fresh
        if not fresh:
            return []
        try:
            return [self._solve(fresh)]
        except NoEstimate as why:
            self._context.observer.refused("track", why)
            return []

    def finish(self) -> Sequence[Estimate]:
        """Nothing is held back."""
        return []

    def _solve(self, fresh: list[Bearing]) -> Estimate:
        options, newest = self._context.options, slice(-len(fresh), None)
        heard = fresh[0].time + sum(b.time - fresh[0].time for b in fresh) / len(fresh)
        sightings = Sightings.of(self._window, options.speed_of_sound, options.dimensions, epoch=heard)
        sightings = with_estimated_scale(sightings, self._order, options)
        solution = self._solver(sightings, self._order, options)
        report_verdicts(self._context.observer, fresh, solution.residuals[newest], solution.used[newest])
        shift = float(sightings.sight(solution.motion).emitted[newest].mean())
        motion, cov, size = solution.motion.copy(), solution.cov.copy(), sightings.dimensions
        if self._order == 2:
            motion[0] += shift * motion[1]
            cov[:size] += shift * cov[size:]
            cov[:, :size] += shift * cov[:, size:]
        motion[0] += sightings.origin
        if heard + shift - self._last_time > max(_LOST_AFTER, 3 * self.period):
            self._number = next(self._context.track_ids)
        self._last_time = heard + shift
        nodes = name_nodes(sightings, solution.used)
        return track_record(self._number, self._last_time, motion, cov, options.method, nodes)
