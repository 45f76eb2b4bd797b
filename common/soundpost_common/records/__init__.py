"""The frozen records that flow through Soundpost: measurements from nodes, estimates from fusion."""

from soundpost_common.records.base import Estimate, Located, Measurement, as_dict, from_dict, placed
from soundpost_common.records.bearings import Bearing, Bias, Fix, Source, Track
from soundpost_common.records.doppler import Doppler, Flyby, Pass
from soundpost_common.records.transients import Arrival, Event
from soundpost_common.records.zones import Enter, Leave

MEASUREMENT_KINDS: dict[str, type[Measurement]] = {cls.kind: cls for cls in (Bearing, Doppler, Arrival)}
ESTIMATE_KINDS: dict[str, type[Estimate]] = {
    cls.kind: cls for cls in (Fix, Track, Source, Bias, Event, Pass, Flyby, Enter, Leave)
}

__all__ = [
    "ESTIMATE_KINDS",
    "MEASUREMENT_KINDS",
    "Arrival",
    "Bearing",
    "Bias",
    "Doppler",
    "Enter",
    "Estimate",
    "Event",
    "Fix",
    "Flyby",
    "Leave",
    "Located",
    "Measurement",
    "Pass",
    "Source",
    "Track",
    "as_dict",
    "from_dict",
    "placed",
]
