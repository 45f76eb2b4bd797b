"""The measurements that fusion has not yet acknowledged, numbered and kept on disk."""

import itertools
import logging
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.service.database import (
    DAY,
    MEGABYTE,
    Schema,
    Uptime,
    drop_oldest,
    error_code,
    file_id,
    is_damage,
    is_disk_trouble,
    used_bytes,
)
from soundpost_common.service.logs import SparseLog
from soundpost_common.wire.messages import SPOOL_DROPS

log = logging.getLogger(__name__)

_VERSION_1 = """
CREATE TABLE waiting (id INTEGER PRIMARY KEY, uptime REAL NOT NULL, packed BLOB NOT NULL);
CREATE TABLE bookmark (id INTEGER PRIMARY KEY CHECK (id = 1), recording TEXT NOT NULL, time REAL NOT NULL)
"""
SCHEMA = Schema("spool", int.from_bytes(b"SPsp"), [_VERSION_1])
MAX_UNSAVED = 100_000  # measurements kept in memory while the disk is full: about 20 MB
_RETRY = 5.0  # seconds between attempts at a disk that has failed
_CHUNK = 500  # rows dropped at a time

Bookmark = tuple[str, float]
"""A recording, and the time before which all of its measurements have been spooled."""


class Spool:
    """A queue that outlasts the process. While the disk is full it carries on in memory, and says so in `problem`.

    A file that is damaged or deleted is replaced, since nobody is there to do it. Only one process can have it open.
    `now` is always seconds on a steady clock.

    Attributes:
        next: the number that the next measurement gets.
        count: the measurements that wait.
        dropped: those that were given up, by reason.
    """

    def __init__(self, path: Path, megabytes: float, days: float) -> None:
        self._path, self._age = path, days * DAY
        self._log = SparseLog(log)
        self._database: sqlite3.Connection | None = None
        self._unsaved: dict[int, tuple[float, bytes]] = {}
        self._undeleted: set[int] = set()
        self._failed_at: float | None = None
        self._file: int | None = None
        self._damaged = False
        self._uptime, self._saved = Uptime(), 0
        self._saved_bookmark: Bookmark | None = None
        self.limit, self.bytes = round(megabytes * MEGABYTE), 0
        self.next = time.time_ns() // 1000  # above whatever a file that cannot be read now may turn out to hold
        self.dropped = dict.fromkeys(SPOOL_DROPS, 0)
        self.problem: str | None = None
        try:
            try:
                database = self._open()
            except sqlite3.DatabaseError as error:
                if not is_damage(error):
                    raise
                self._damaged = True
                database = self._open()
            self.next = (database.execute("SELECT max(id) FROM waiting").fetchone()[0] or 0) + 1
        except (sqlite3.Error, OSError) as error:
            self.close()
            if error_code(error) == sqlite3.SQLITE_BUSY:
                raise InputError(f"{path}: this node is already running. Stop that process first.") from None
            if not is_disk_trouble(error):
                raise InputError(
                    f"{path}: cannot use the spool ({error}). Check that you may write there, "
                    "or set [fusion] spool to another folder."
                ) from None
            self._fail(error)
        self.bookmark: Bookmark | None = self._saved_bookmark

    @property
    def count(self) -> int:
        return self._saved - len(self._undeleted) + len(self._unsaved)

    @property
    def unsaved(self) -> int:
        """Those of `count` that are only in memory."""
        return len(self._unsaved)

    def append(self, rows: Sequence[bytes], now: float, bookmark: Bookmark | None = None) -> None:
        """Add measurements. They and the bookmark reach the disk together or not at all."""
        uptime = self._uptime.at(now)
        self._unsaved.update((number, (uptime, row)) for number, row in enumerate(rows, self.next))
        self.next += len(rows)
        self.bookmark = bookmark
        self.save(now)
        for number in list(itertools.islice(self._unsaved, max(len(self._unsaved) - MAX_UNSAVED, 0))):
            del self._unsaved[number]
            self.dropped["disk"] += 1

    def read(self, first: int, end: int, most: int) -> tuple[int, list[bytes]]:
        """The earliest unbroken run of those numbered from `first` up to `end`: its first number, and its rows."""
        rows: list[bytes] = []
        for number, row in itertools.islice(self._rows(first, end), most):
            if not rows:
                first = number
            if number != first + len(rows):
                break
            rows.append(row)
        return (first if rows else end), rows

    def acknowledge(self, first: int, count: int) -> None:
        """Forget measurements that fusion has stored. The disk learns of it at the next `save`."""
        for number in [number for number, _ in self._rows(first, min(first + count, self.next))]:
            if self._unsaved.pop(number, None) is None:
                self._undeleted.add(number)

    def save(self, now: float, *, retry: bool = False) -> None:
        """Bring the file up to date, and within its limits. `retry` tries even a disk that has only just failed."""
        if not retry and self._failed_at is not None and now - self._failed_at < _RETRY:
            return
        with self._writing(now):
            database = self._database
            if database is None or self._damaged or file_id(self._path) != self._file:
                database = self._open()
            with database:
                if self._undeleted:
                    database.executemany("DELETE FROM waiting WHERE id = ?", ((n,) for n in self._undeleted))
                if self._unsaved:
                    rows = ((number, *row) for number, row in self._unsaved.items())
                    database.executemany("INSERT INTO waiting SELECT ?, ?, ?", rows)
                if self.bookmark != self._saved_bookmark:
                    database.execute("DELETE FROM bookmark")
                    database.executemany("INSERT INTO bookmark VALUES (1, ?, ?)", filter(None, [self.bookmark]))
                aged, crowded, size = self._trim(database, now)
            self._saved += len(self._unsaved) - len(self._undeleted) - aged - crowded
            self._saved_bookmark, self.bytes = self.bookmark, size
            self._unsaved, self._undeleted = {}, set()
            for reason, gone in (("age", aged), ("size", crowded)):
                if gone:
                    self.dropped[reason] += gone
                    self._log(reason, "%s is at its %s limit: the oldest measurements are dropped", self._path, reason)

    def close(self) -> None:
        """Let go of the file. Call `save` first."""
        if self._database is not None:
            self._database.close()
            self._database = None

    def _open(self) -> sqlite3.Connection:
        """Open the file, and carry over what can still be read of one that was open before."""
        if self._damaged and self._file in (None, file_id(self._path)):
            self._set_aside()
        old, database = self._database, SCHEMA.open(self._path, exclusive=True)
        try:
            with database:
                database.execute("BEGIN EXCLUSIVE")
                if old is not None:
                    rows = (row for row in _readable(old) if row[0] not in self._undeleted)
                    database.executemany("INSERT OR IGNORE INTO waiting VALUES (?, ?, ?)", rows)
                saved = database.execute("SELECT count(*) FROM waiting").fetchone()[0]
                self._saved_bookmark = database.execute("SELECT recording, time FROM bookmark").fetchone()
                self._uptime.resume(database, "waiting")
        except sqlite3.Error as error:
            if old is None and is_damage(error):
                self._database, self._file = database, file_id(self._path)  # to be carried over in its turn
            else:
                database.close()
            raise
        if old is not None:
            old.close()
            self.dropped["disk"] += max(self._saved - len(self._undeleted) - saved, 0)
            log.warning("%s is made anew, with the %d measurements that could be read", self._path, saved)
        self._database, self._file, self._damaged = database, file_id(self._path), False
        self._saved, self._undeleted, self.bytes = saved, set(), used_bytes(database)
        return database

    def _trim(self, database: sqlite3.Connection, now: float) -> tuple[int, int, int]:
        """Drop the oldest rows: how many for their age, how many for room, and the bytes that are left."""
        aged, crowded = drop_oldest(database, "waiting", _CHUNK, self._uptime.at(now) - self._age), 0
        while (size := used_bytes(database)) > self.limit and (gone := drop_oldest(database, "waiting", _CHUNK)):
            crowded += gone
        return aged, crowded, size

    def _set_aside(self) -> None:
        for ending in ("", "-wal"):
            with suppress(FileNotFoundError):
                Path(f"{self._path}{ending}").replace(f"{self._path}.damaged{ending}")
        self._damaged = False
        log.error("%s is damaged, and is kept as %s.damaged", self._path, self._path.name)

    def _rows(self, first: int, end: int) -> Iterator[tuple[int, bytes]]:
        if self._database is not None and first < end:
            query = "SELECT id, packed FROM waiting WHERE id >= ? AND id < ? ORDER BY id"
            try:
                yield from (row for row in self._database.execute(query, (first, end)) if row[0] not in self._undeleted)
            except sqlite3.Error as error:
                self._fail(error)
        for number in range(max(first, next(iter(self._unsaved), end)), end):
            if number in self._unsaved:
                yield number, self._unsaved[number][1]

    @contextmanager
    def _writing(self, now: float) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, InputError) as error:
            self._fail(error)
            self._failed_at = now
        else:
            if self.problem:
                self._log("well", "%s can be written again", self._path, level=logging.INFO)
            self._failed_at = self.problem = None

    def _fail(self, error: Exception) -> None:
        self._damaged |= is_damage(error)
        self.problem = f"The spool cannot be written ({error}), so measurements wait in memory."
        self._log("disk", "%s: %s", self._path, self.problem, level=logging.ERROR)


def _readable(database: sqlite3.Connection) -> Iterator[tuple[int, float, bytes]]:
    """The rows from each end of a table, as far as the first damage. Those of a sound table come twice."""
    for direction in ("ASC", "DESC"):
        with suppress(sqlite3.DatabaseError):
            yield from database.execute(f"SELECT id, uptime, packed FROM waiting ORDER BY id {direction}")
