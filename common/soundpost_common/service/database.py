"""What the spool and the store share: versioned SQLite files in WAL mode, kept within a size and an age."""

import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from soundpost_common.errors import InputError

CLOCK_SET = 1_577_836_800.0
"""The start of 2020. A computer that gives an earlier time of day has not had its clock set."""

DAY = 86_400.0
MEGABYTE = 1_000_000


@dataclass(frozen=True)
class Schema:
    """A kind of file. Script n of `migrations` takes it from version n to n + 1, so scripts are only ever appended."""

    name: str
    application_id: int
    migrations: Sequence[str]

    def version(self, database: sqlite3.Connection, path: Path) -> int:
        """The version of a file, which is 0 while it is empty. Another kind of file, or a later one, is bad input."""
        owner, version = (_pragma(database, name) for name in ("application_id", "user_version"))
        if owner != self.application_id and _pragma(database, "schema_version") != 0:
            raise InputError(f"{path}: this is not a Soundpost {self.name}. Move it away, or choose another path.")
        if version > len(self.migrations):
            raise InputError(f"{path}: this {self.name} is of version {version}. Upgrade Soundpost to use it.")
        return version

    def open(self, path: Path, *, exclusive: bool = False) -> sqlite3.Connection:
        """Open a file for writing, after making it or bringing it up to date. Each migration is all or nothing."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path.parent}: cannot make this folder ({error.strerror}). Choose another.") from None
        database = sqlite3.connect(path, timeout=1.0)
        try:
            if exclusive:
                database.execute("PRAGMA locking_mode = EXCLUSIVE")
            version = self.version(database, path)
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute(f"PRAGMA journal_size_limit = {8 * MEGABYTE}")
            for number, script in enumerate(self.migrations[version:], version + 1):
                stamp = f"PRAGMA application_id = {self.application_id}; PRAGMA user_version = {number}"
                database.executescript(f"BEGIN; {script}; {stamp}; COMMIT")
        except BaseException:
            database.close()
            raise
        return database


class Uptime:
    """Seconds for which a file has been in use, over all runs.

    Ages are counted in these, because a time of day that is set years ahead would expire everything at once.
    """

    def __init__(self) -> None:
        self._seconds = 0.0
        self._read_at: float | None = None

    def resume(self, database: sqlite3.Connection, table: str) -> None:
        """Go on from the last row of a table."""
        for (uptime,) in database.execute(f"SELECT CAST(uptime AS REAL) FROM {table} ORDER BY id DESC LIMIT 1"):
            self._seconds = max(self._seconds, uptime or 0.0)

    def at(self, now: float) -> float:
        """The uptime when the steady clock reads `now`."""
        self._seconds += 0.0 if self._read_at is None else now - self._read_at
        self._read_at = now
        return self._seconds


def error_code(error: Exception) -> int:
    """SQLite's primary result code, or 0 for an error that has none."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def is_disk_trouble(error: Exception) -> bool:
    """Whether the disk is full or failing, which may pass, as opposed to a wrong path or a file in use."""
    return error_code(error) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def is_damage(error: Exception) -> bool:
    """Whether the file itself is broken, which waiting does not mend."""
    return error_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def file_id(path: Path) -> int | None:
    """Changes when a file is moved, deleted or replaced, after which SQLite would go on writing to the old one."""
    try:
        return path.stat().st_ino
    except OSError:
        return None


def used_bytes(database: sqlite3.Connection) -> int:
    """The size of the pages in use. Freed pages stay in the file, and are used again before it grows."""
    return (_pragma(database, "page_count") - _pragma(database, "freelist_count")) * _pragma(database, "page_size")


def drop_oldest(database: sqlite3.Connection, table: str, count: int, before: float = math.inf) -> int:
    """Delete up to `count` of the first rows of a table, as far as their `uptime` is before this one."""
    last = None
    for number, uptime in database.execute(f"SELECT id, uptime FROM {table} ORDER BY id LIMIT ?", (count,)):
        if not isinstance(uptime, float) or uptime < before:  # a damaged one must not stop the limits
            last = number
        else:
            break
    return 0 if last is None else database.execute(f"DELETE FROM {table} WHERE id <= ?", (last,)).rowcount


def _pragma(database: sqlite3.Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])
