"""From a method's name to the code that carries it out: a stage for a stream, a solver for one event."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from soundpost_common.records import Arrival, Bearing, Doppler, Estimate, Measurement
from soundpost_fusion.estimators.arrivals import locate_event
from soundpost_fusion.estimators.bearings import SOLVERS
from soundpost_fusion.estimators.bearings.fix import locate_fix
from soundpost_fusion.estimators.doppler import locate_pass
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.auto import AutoStage
from soundpost_fusion.tracking.events import EventStage
from soundpost_fusion.tracking.passes import PassStage
from soundpost_fusion.tracking.single import FilterStage, WindowStage
from soundpost_fusion.tracking.stage import Context, Stage
from soundpost_fusion.tracking.still import IntensityStage, StillStage


@dataclass(frozen=True)
class Route:
    """The stage for one kind of measurement, and maybe a second kind `also`. It is made when the first arrives."""

    kind: str
    make: Callable[[Context], Stage]
    also: str | None = None


def routes(options: Options) -> tuple[Route, ...]:
    """Where each kind of measurement goes."""
    return _bearing_route(options), Route(Arrival.kind, EventStage), Route(Doppler.kind, PassStage)


def _bearing_route(options: Options) -> Route:
    if options.method == "auto" and options.motion == "still":
        return Route(Bearing.kind, StillStage)
    if options.method == "auto":
        return Route(Bearing.kind, AutoStage, also=Doppler.kind)
    if options.method in SOLVERS:
        return Route(Bearing.kind, lambda context: WindowStage(context, SOLVERS[options.method]))
    if options.method.endswith("ifilter"):
        return Route(Bearing.kind, IntensityStage)
    return Route(Bearing.kind, FilterStage)


def solve_event(measurements: Sequence[Measurement], options: Options) -> Estimate:
    """One estimate from measurements of one source, by the kind that most of them are. Raises NoEstimate.

    A filter needs a stream, so a group of bearings is then solved by `auto`, and its record says so.
    """
    kind = Counter(m.kind for m in measurements).most_common(1)[0][0]
    if kind == Arrival.kind:
        return locate_event([m for m in measurements if isinstance(m, Arrival)], options)
    if kind == Doppler.kind:
        return locate_pass([m for m in measurements if isinstance(m, Doppler)], options)
    options = options if options.method in SOLVERS else replace(options, method="auto")
    return locate_fix([m for m in measurements if isinstance(m, Bearing)], SOLVERS[options.method], options)
