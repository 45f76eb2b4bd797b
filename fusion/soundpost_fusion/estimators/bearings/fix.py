"""One position from one group of bearings to a still source."""

import math
from collections.abc import Sequence

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Bearing, Fix, placed
from soundpost_fusion.estimators.bearings.fit import Solver, name_nodes
from soundpost_fusion.estimators.bearings.mixture import with_estimated_scale
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options


def locate_fix(bearings: Sequence[Bearing], solver: Solver, options: Options) -> Fix:
    """Solve for the source. Its time, where the bearings have one, is the mean time at which their sound left it."""
    if not bearings:
        raise NoEstimate("too_few_nodes", "there are no bearings")
    timed = all(math.isfinite(bearing.time) for bearing in bearings)
    epoch = bearings[0].time if timed else 0.0
    sightings = Sightings.of(bearings, options.speed_of_sound, options.dimensions, epoch=epoch)
    sightings = with_estimated_scale(sightings, 1, options)
    solution = solver(sightings, 1, options)
    nodes, rejected = name_nodes(sightings, solution.used)
    return Fix(
        time=epoch + float(sightings.sight(solution.motion).emitted[solution.used].mean()) if timed else None,
        event=bearings[0].event,
        **placed(solution.motion[0] + sightings.origin, solution.cov),
        method=options.method,
        nodes=nodes,
        rejected=rejected,
    )
