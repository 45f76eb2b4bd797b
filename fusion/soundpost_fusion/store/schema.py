"""The tables of the store. docs/architecture.md describes them."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.records import Bearing, Doppler, Measurement
from soundpost_common.service.database import Schema, error_code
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

_ROUNDING = 0.001  # degrees or hertz; the last bits of a value differ between releases, by under a tenth of this
SAME = f"time = ?1 AND node = ?2 AND kind = ?3 AND value BETWEEN ?4 - {_ROUNDING} AND ?4 + {_ROUNDING}"
"""SQL for the stored measurement that has an identity, but for rounding."""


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


@contextmanager
def sole_use(path: Path) -> Iterator[None]:
    """Keep a second service from a store, where it would give out the same track ids.

    The lock is SQLite's on an empty file beside the store, so it works on every system and ends with the process.
    """
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(closing(sqlite3.connect(f"{path}-lock", timeout=1.0)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:  # any other trouble is the store's too, which reports it
            if error_code(error) == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"{path}: another fusion service is using this store. Stop it, or give [fusion] another store."
                ) from None
        yield
