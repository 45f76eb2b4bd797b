"""Soundpost: locate and track sounds with a network of microphones.

The names here are the public API, and docs/python.md shows them in use. Each is loaded when it is first used, so that
a node's process stays small.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from soundpost.arrays import (
        bearing_bound,
        find_arrivals,
        find_bearings,
        find_frequencies,
        locate_arrivals,
        locate_bearings,
        locate_frequencies,
    )
    from soundpost.calls import locate_calls
    from soundpost.checkup import AudioFile, Checkup, Finding, check_site
    from soundpost.evaluation import Score, evaluate
    from soundpost.offline.calibration import calibrate
    from soundpost.offline.recordings import measure, replay
    from soundpost.offline.tables import locate
    from soundpost.output import write_records
    from soundpost.planning import Plan, plan
    from soundpost.reporting import report
    from soundpost.simulation import Simulation, simulate
    from soundpost.starter import init_site
    from soundpost.stored import stored_estimates, stored_measurements
    from soundpost_common.errors import InputError, NoEstimate
    from soundpost_common.geodesy import Frame
    from soundpost_common.records import (
        Arrival,
        Bearing,
        Bias,
        Doppler,
        Enter,
        Estimate,
        Event,
        Fix,
        Flyby,
        Leave,
        Located,
        Measurement,
        Pass,
        Source,
        Track,
        as_dict,
    )
    from soundpost_common.site import Node, Site, load_site
    from soundpost_common.tables.measurements import Table, read_measurements
    from soundpost_common.tables.paths import Waypoints, read_path
    from soundpost_fusion.estimators.doppler import pass_bound
    from soundpost_fusion.options import Options
    from soundpost_node.audio.inputs import Device, list_devices

_HOMES = {
    "soundpost.arrays": [
        "bearing_bound",
        "find_arrivals",
        "find_bearings",
        "find_frequencies",
        "locate_arrivals",
        "locate_bearings",
        "locate_frequencies",
    ],
    "soundpost.calls": ["locate_calls"],
    "soundpost.checkup": ["AudioFile", "Checkup", "Finding", "check_site"],
    "soundpost.evaluation": ["Score", "evaluate"],
    "soundpost.offline.calibration": ["calibrate"],
    "soundpost.offline.recordings": ["measure", "replay"],
    "soundpost.offline.tables": ["locate"],
    "soundpost.output": ["write_records"],
    "soundpost.planning": ["Plan", "plan"],
    "soundpost.reporting": ["report"],
    "soundpost.simulation": ["Simulation", "simulate"],
    "soundpost.starter": ["init_site"],
    "soundpost.stored": ["stored_estimates", "stored_measurements"],
    "soundpost_common.errors": ["InputError", "NoEstimate"],
    "soundpost_common.geodesy": ["Frame"],
    "soundpost_common.records": [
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
    ],
    "soundpost_common.site": ["Node", "Site", "load_site"],
    "soundpost_common.tables.measurements": ["Table", "read_measurements"],
    "soundpost_common.tables.paths": ["Waypoints", "read_path"],
    "soundpost_fusion.estimators.doppler": ["pass_bound"],
    "soundpost_fusion.options": ["Options"],
    "soundpost_node.audio.inputs": ["Device", "list_devices"],
}

__all__ = [
    "Arrival",
    "AudioFile",
    "Bearing",
    "Bias",
    "Checkup",
    "Device",
    "Doppler",
    "Enter",
    "Estimate",
    "Event",
    "Finding",
    "Fix",
    "Flyby",
    "Frame",
    "InputError",
    "Leave",
    "Located",
    "Measurement",
    "NoEstimate",
    "Node",
    "Options",
    "Pass",
    "Plan",
    "Score",
    "Simulation",
    "Site",
    "Source",
    "Table",
    "Track",
    "Waypoints",
    "as_dict",
    "bearing_bound",
    "calibrate",
    "check_site",
    "evaluate",
    "find_arrivals",
    "find_bearings",
    "find_frequencies",
    "init_site",
    "list_devices",
    "load_site",
    "locate",
    "locate_arrivals",
    "locate_bearings",
    "locate_calls",
    "locate_frequencies",
    "measure",
    "pass_bound",
    "plan",
    "read_measurements",
    "read_path",
    "replay",
    "report",
    "simulate",
    "stored_estimates",
    "stored_measurements",
    "write_records",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'soundpost' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
