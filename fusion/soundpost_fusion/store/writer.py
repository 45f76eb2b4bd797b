"""Writing the store: group commits, limits, and what a restarted service needs to carry on."""

import itertools
import json
import logging
import math
import sqlite3
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.records import Estimate, Measurement, Track, as_dict, from_dict
from soundpost_common.service.database import DAY, MEGABYTE, Uptime, drop_oldest, file_id, is_disk_trouble, used_bytes
from soundpost_common.service.logs import SparseLog
from soundpost_common.wire import pack
from soundpost_fusion.live import Judged
from soundpost_fusion.store.schema import SAME, SCHEMA, Identity, identity

log = logging.getLogger(__name__)

_INSERT = "INSERT OR IGNORE INTO measurements VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL)"
_FIND = f"SELECT 1 FROM measurements WHERE {SAME}"
_JUDGE = f"UPDATE measurements SET used = ?5, residual = ?6 WHERE {SAME}"
_TABLES = ("measurements", "estimates")
_CHUNK = 500  # rows dropped at a time
_MOST_CHUNKS = 100  # in a commit: a limit that was lowered is reached over many, so that none is slow
_AGE_CHECK = 60.0  # seconds between looks for old rows
_MAX_UNSAVED = 20_000  # estimates kept in memory while the disk is full


@dataclass(frozen=True)
class Checkpoint:
    """Where the engine was: the time up to which it had stepped, its live tracks, and an id above all that it used."""

    time: float = -math.inf
    tracks: tuple[Track, ...] = ()
    next_track: int = 1


class Store:
    """Gathers what is to be stored, and writes it in one transaction at each `commit`. Use it from one thread.

    Attributes:
        checkpoint: the last that reached the disk; None if the file could not be read.
        stored: measurements by (node, kind), without the `duplicates`.
        dropped: rows lost to the limits on `age` and `size`, and estimates lost to a full `disk`.
        problem: why the last commit failed.
    """

    def __init__(self, path: Path, megabytes: float, days: float) -> None:
        self.path, self._age = path, days * DAY
        self._log = SparseLog(log)
        self._database: sqlite3.Connection | None = None
        self._file: int | None = None
        self._measurements: list[tuple[Measurement, float]] = []
        self._estimates: deque[tuple[float, Estimate]] = deque(maxlen=_MAX_UNSAVED)
        self._verdicts: dict[Identity, tuple[bool | None, float | None]] = {}
        self.checkpoint: Checkpoint | None = None
        self.limit, self.bytes = round(megabytes * MEGABYTE), 0
        self.stored: Counter[tuple[str, str]] = Counter()
        self.duplicates = 0
        self._uptime, self._all_young = Uptime(), -math.inf
        self.dropped = dict.fromkeys(("age", "size", "disk"), 0)
        self.problem: str | None = None
        try:
            self.checkpoint = _read_checkpoint(self._open())
        except sqlite3.Error as error:
            self.close()
            if not is_disk_trouble(error):
                raise InputError(
                    f"{path}: cannot use the store ({error}). Move it away, or set [fusion] store to another path."
                ) from None
            self._fail(error)

    def add_measurement(self, measurement: Measurement, clock_error: float = 0.0) -> None:
        """Store a measurement, unless it is there already."""
        self._measurements.append((measurement, clock_error))

    def add_estimates(self, estimates: Sequence[Estimate], time: float) -> None:
        """Store estimates. Those without a time of their own are filed under `time`."""
        self.dropped["disk"] += max(len(self._estimates) + len(estimates) - _MAX_UNSAVED, 0)
        self._estimates.extend((time if estimate.time is None else estimate.time, estimate) for estimate in estimates)

    def add_verdicts(self, verdicts: Iterable[Judged]) -> None:
        """Note on stored measurements what the engine made of them."""
        for verdict in verdicts:
            if verdict.used is not None:
                self._verdicts[identity(verdict.measurement)] = (verdict.used, verdict.residual)

    def commit(self, checkpoint: Checkpoint, now: float) -> bool:
        """Write all that was added, durably. `now` is seconds on a steady clock.

        False means that nothing was written. The measurements are then forgotten, since their nodes still have them.
        """
        measurements, verdicts, self._measurements, self._verdicts = self._measurements, self._verdicts, [], {}
        # Trying a full disk with all the estimates that wait would hold up the live ones.
        estimates = list(itertools.islice(self._estimates, _CHUNK if self.problem else None))
        try:
            if self._database is not None and file_id(self.path) != self._file:
                self._let_go(self._database)
            with self._database or self._open() as database:
                uptime = self._uptime.at(now)
                new = [m for m, error in measurements if _insert(database, m, error, uptime)]
                if verdicts:
                    database.executemany(_JUDGE, ((*key, *verdict) for key, verdict in verdicts.items()))
                if estimates:
                    rows = ((uptime, time, e.kind, json.dumps(as_dict(e))) for time, e in estimates)
                    database.executemany("INSERT INTO estimates VALUES (NULL, ?, ?, ?, ?)", rows)
                if checkpoint != self.checkpoint:
                    database.execute("REPLACE INTO state VALUES ('checkpoint', ?)", (_as_json(checkpoint),))
                wrote, dropped = database.in_transaction, self._trim(database, uptime)
            self.bytes = used_bytes(database)
        except (sqlite3.Error, InputError) as error:
            self._fail(error)
            return False
        if self.problem and wrote:
            self._log("well", "%s can be written again", self.path, level=logging.INFO)
            self.problem = None
        for _ in estimates:
            self._estimates.popleft()
        self.checkpoint = checkpoint
        self.stored.update((measurement.node, measurement.kind) for measurement in new)
        self.duplicates += len(measurements) - len(new)
        for reason, count in (+dropped).items():
            self.dropped[reason] += count
            self._log(reason, "%s is at its %s limit: the oldest records are dropped", self.path, reason)
        return True

    @property
    def behind(self) -> bool:
        """Whether estimates wait that another commit could write."""
        return bool(self._estimates) and self.problem is None

    def close(self) -> None:
        """Let go of the file. Call `commit` first."""
        if self._database is not None:
            self._database.close()
            self._database = None

    def _open(self) -> sqlite3.Connection:
        self._database = SCHEMA.open(self.path)
        self._database.execute("PRAGMA busy_timeout = 20")  # milliseconds; another writer must not hold up estimates
        self._file = file_id(self.path)
        for table in _TABLES:
            self._uptime.resume(self._database, table)
        return self._database

    def _let_go(self, database: sqlite3.Connection) -> None:
        log.warning("%s was moved or deleted, so a new store is begun there", self.path)
        with suppress(sqlite3.Error):
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # so that a file that was moved is whole
        self.close()
        self.checkpoint = None

    def _trim(self, database: sqlite3.Connection, uptime: float) -> Counter[str]:
        dropped: Counter[str] = Counter()
        if uptime - self._all_young > _AGE_CHECK:
            dropped["age"] = sum(drop_oldest(database, table, _CHUNK, uptime - self._age) for table in _TABLES)
            self._all_young = self._all_young if dropped["age"] >= _CHUNK else uptime
        for _ in range(_MOST_CHUNKS):
            if used_bytes(database) <= self.limit:
                break
            firsts = [(database.execute(f"SELECT uptime FROM {t} ORDER BY id LIMIT 1").fetchone(), t) for t in _TABLES]
            oldest = min((first for first in firsts if first[0]), default=(None, _TABLES[0]))
            dropped["size"] += drop_oldest(database, oldest[1], _CHUNK)
        return dropped

    def _fail(self, error: Exception) -> None:
        self.problem = f"The store cannot be written ({error}). Nodes keep their measurements until it can."
        self._log("disk", "%s: %s", self.path, self.problem, level=logging.ERROR)
        if self._database is not None:
            with suppress(sqlite3.Error):  # a log that cannot grow can still be used again from its start
                self._database.execute("PRAGMA wal_checkpoint(PASSIVE)")


def _insert(database: sqlite3.Connection, measurement: Measurement, clock_error: float, uptime: float) -> bool:
    """Whether it was new."""
    key, place = identity(measurement), (measurement.east, measurement.north, measurement.up)
    if database.execute(_FIND, key).fetchone():
        return False
    return bool(database.execute(_INSERT, (uptime, *key, *place, pack(measurement), clock_error)).rowcount)


def _as_json(checkpoint: Checkpoint) -> str:
    time = checkpoint.time if math.isfinite(checkpoint.time) else None
    return json.dumps({"time": time, "tracks": [*map(as_dict, checkpoint.tracks)], "next_track": checkpoint.next_track})


def _read_checkpoint(database: sqlite3.Connection) -> Checkpoint | None:
    if (row := database.execute("SELECT value FROM state WHERE name = 'checkpoint'").fetchone()) is None:
        return Checkpoint()
    try:
        saved = json.loads(row[0])
        tracks = tuple(from_dict(Track, track) for track in saved["tracks"])
        return Checkpoint(-math.inf if saved["time"] is None else saved["time"], tracks, saved["next_track"])
    except (ValueError, LookupError, TypeError):
        log.warning("the store's checkpoint is damaged, so no track is resumed")
        return None
