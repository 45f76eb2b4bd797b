"""The tables of the store. docs/formats.md describes them."""

from pathlib import Path

from soundpost_common.database import Schema
from soundpost_common.records import Bearing, Doppler, Measurement
from soundpost_common.site import Site

_VERSION_1 = """
CREATE TABLE measurements (
    id INTEGER PRIMARY KEY,
    uptime REAL NOT NULL,
    time REAL NOT NULL, node TEXT NOT NULL, kind TEXT NOT NULL, value REAL NOT NULL,
    east REAL NOT NULL, north REAL NOT NULL, up REAL NOT NULL,
    packed BLOB NOT NULL,
    clock_error REAL NOT NULL,
    used INTEGER, residual REAL
);
CREATE UNIQUE INDEX measurement_identity ON measurements (time, node, kind, value);
CREATE TABLE estimates (
    id INTEGER PRIMARY KEY, uptime REAL NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL, record TEXT NOT NULL
);
CREATE INDEX estimate_time ON estimates (time);
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL)
"""

SCHEMA = Schema("store", int.from_bytes(b"SPst"), [_VERSION_1])
Identity = tuple[float, str, str, float]


def identity(measurement: Measurement) -> Identity:
    """What makes two measurements the same one: their time, node, kind and value.

    It does not depend on how a measurement was numbered or delivered, so nothing is doubled by a lost
    acknowledgement or a recording played again, and nothing new is mistaken for old after a spool is deleted.
    """
    value = 0.0
    if isinstance(measurement, Bearing):
        value = measurement.bearing
    elif isinstance(measurement, Doppler):
        value = measurement.frequency
    return measurement.time, measurement.node, measurement.kind, value


def store_path(site: Site) -> Path:
    """Where a site's store is."""
    return site.path.parent / site.fusion.store
