"""`calibrate`: which way each array really points, from a recorded drive."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from soundpost.offline.tables import as_table, locate
from soundpost_common.errors import InputError
from soundpost_common.records import Bearing, Bias, Measurement
from soundpost_common.tables.measurements import Table
from soundpost_common.tables.paths import Waypoints
from soundpost_fusion.estimators.bearings.headings import REVEALED
from soundpost_fusion.estimators.bearings.known_path import heading_from_path
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options


def calibrate(
    table: Table | Iterable[Measurement] | Path | str, options: Options | None = None, truth: Waypoints | None = None
) -> list[Bias]:
    """Each node's heading error, measured minus true: its real heading is the stated one less `bearing`.

    Without `truth`, the source must move among three or more nodes, whose errors are within about 20 degrees. With a
    GPS track of the source, one node is enough and its error may be anything. Nodes whose error the data does not
    reveal are left out.
    """
    options = options or Options()
    bearings = [m for m in as_table(table).measurements if isinstance(m, Bearing) and math.isfinite(m.time)]
    if truth is None:
        stream = [replace(bearing, event=None) for bearing in bearings]
        return [e for e in locate(stream, replace(options, method="auto", biased=True)) if isinstance(e, Bias)]
    if bearings and not any(truth.times.min() <= bearing.time <= truth.times.max() for bearing in bearings):
        hours = (bearings[0].time - truth.times.min()) / 3600
        raise InputError(
            f"The track and the bearings share no time: the bearings begin {hours:+.2f} hours from the track's start. "
            "Check the time zones and the recorders' clocks."
        )
    biases = []
    for node in sorted({bearing.node for bearing in bearings}):
        epoch = float(truth.times[0])
        own = [bearing for bearing in bearings if bearing.node == node]
        seen = Sightings.of(own, options.speed_of_sound, 2, epoch=epoch, origin=np.zeros(2))
        found = heading_from_path(seen, truth.times - epoch, truth.positions[:, :2])
        if found is not None and math.degrees(found[1]) <= REVEALED:
            biases.append(Bias(node=node, bearing=math.degrees(found[0]), bearing_sigma=math.degrees(found[1])))
    return biases
