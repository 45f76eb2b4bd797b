"""The one track of a stage that follows one source, and the fit that starts or renews it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from soundpost_common.arrays import Floats
from soundpost_common.records import Bearing, Track
from soundpost_fusion.estimators.bearings.fit import Solution, Solver, name_nodes
from soundpost_fusion.estimators.bearings.mixture import with_estimated_scale
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters.kalman import Gaussian, predict
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.report import Nodes, patience, report_verdicts, track_record
from soundpost_fusion.tracking.stage import Context, Observer


@dataclass(frozen=True)
class WindowFit:
    """A solution of some bearings, of which the last ones are `fresh`."""

    sightings: Sightings
    solution: Solution
    fresh: Sequence[Bearing]

    @classmethod
    def of(
        cls, older: Sequence[Bearing], fresh: Sequence[Bearing], epoch: float, solver: Solver, options: Options
    ) -> "WindowFit":
        """Solve for the position at `epoch` and, unless the source is still, its velocity. Raises NoEstimate."""
        order = 1 if options.motion == "still" else 2
        sightings = Sightings.of([*older, *fresh], options.speed_of_sound, options.dimensions, epoch=epoch)
        sightings = with_estimated_scale(sightings, order, options)
        return cls(sightings, solver(sightings, order, options), fresh)

    @property
    def nodes(self) -> Nodes:
        """Those used, and those rejected."""
        return name_nodes(self.sightings, self.solution.used)

    def newest(self) -> tuple[float, Gaussian]:
        """When the sound of the fresh bearings left the source, and its motion then."""
        motion = self.solution.motion
        shift = float(self.sightings.sight(motion).emitted[-len(self.fresh) :].mean())
        return self.sightings.epoch + shift, predict(Gaussian(motion, self.solution.cov), shift, 0.0)

    def tell(self, observer: Observer) -> None:
        """Report the verdicts on the fresh bearings."""
        rows = slice(-len(self.fresh), None)
        report_verdicts(observer, self.fresh, self.solution.residuals[rows], self.solution.used[rows])


class SoleTrack:
    """Makes the records. Their id lasts through a restart, but not through `patience` seconds without one."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.patience = patience(context.options.snapshot)
        self._number, self._time = 0, -math.inf
        for track in context.resumed[-1:]:
            self._number, self._time = track.track, track.time or 0.0

    def record(self, time: float, state: Gaussian, origin: Floats, nodes: Nodes) -> Track:
        """From a state about `origin`."""
        if time - self._time > self.patience:
            self._number = next(self._context.track_ids)
        self._time = time
        motion = state.motion.copy()
        motion[0] += origin
        return track_record(self._number, time, motion, state.cov, self._context.options.method, nodes)
