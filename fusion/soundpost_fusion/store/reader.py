"""Reading the store, from any thread or process, while the service runs or after it."""

import json
import logging
import math
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from soundpost_common.errors import InputError
from soundpost_common.records import ESTIMATE_KINDS, Estimate, Measurement, Source, from_dict
from soundpost_common.service.logs import SparseLog
from soundpost_common.wire import Malformed, unpack
from soundpost_fusion.live import Judged
from soundpost_fusion.store.schema import SCHEMA

log = logging.getLogger(__name__)

_PAGE = 2000  # rows
_LATELY = 200_000  # estimates; reading more would hold up a small board's start
_LAST_SOURCES = f"""
SELECT kind, record FROM estimates WHERE id IN (
    SELECT max(id) FROM estimates
    WHERE id > (SELECT max(id) FROM estimates) - {_LATELY} AND kind = 'source' AND json_valid(record)
    GROUP BY json_extract(record, '$.track')
) ORDER BY id
"""


class StoreReader:
    """Records in time order, from `start` up to but not including `end`, in bounded memory.

    It reads a page at a time and holds nothing open in between, so a slow reader never holds back the service's log.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._log = path, SparseLog(log)

    def span(self) -> tuple[float, float] | None:
        """The first and last time of anything stored."""
        ends = [
            f"(SELECT {end}(time) FROM {table})" for table in ("measurements", "estimates") for end in ("min", "max")
        ]
        times = [time for row in self._query(f"SELECT {', '.join(ends)}") for time in row if time is not None]
        return (min(times), max(times)) if times else None

    def estimates(self, start: float | None = None, end: float | None = None) -> Iterator[Estimate]:
        """What the service published."""
        return self._estimates(self._pages("estimates", "kind, record", "time, id", start, end))

    def sources(self) -> list[Source]:
        """The last record of each still source that was published lately, in the order of writing."""
        return [source for source in self._estimates(self._query(_LAST_SOURCES)) if isinstance(source, Source)]

    def judged(self, start: float | None = None, end: float | None = None) -> Iterator[Judged]:
        """Measurements with the engine's last verdict on each."""
        for measurement, used, residual in self._measurements("used, residual", start, end):
            yield Judged(measurement, None if used is None else bool(used), residual)

    def timed(self, start: float | None = None, end: float | None = None) -> Iterator[tuple[Measurement, float]]:
        """Measurements as they were sent, with the seconds by which the node's clock was known to be wrong."""
        yield from self._measurements("clock_error", start, end)

    def _estimates(self, rows: Iterable[tuple[str, str]]) -> Iterator[Estimate]:
        for kind, record in rows:
            try:
                if kind in ESTIMATE_KINDS:
                    yield from_dict(ESTIMATE_KINDS[kind], json.loads(record))
            except (ValueError, LookupError, TypeError, AttributeError):
                self._log("estimate", "%s: damaged estimates are left out", self._path)

    def _measurements(self, columns: str, start: float | None, end: float | None) -> Iterator[Any]:
        columns = f"node, east, north, up, packed, {columns}"
        for node, east, north, up, packed, *rest in self._pages("measurements", columns, "time, node, id", start, end):
            try:
                yield unpack(packed, node, (east, north, up)), *rest
            except Malformed:
                self._log("measurement", "%s: damaged measurements are left out", self._path)

    def _pages(self, table: str, columns: str, order: str, start: float | None, end: float | None) -> Iterator[Any]:
        size = order.count(",") + 1
        after: tuple[Any, ...] = (-math.inf, *[0] * (size - 1))
        start, end = -math.inf if start is None else start, math.inf if end is None else end
        query = (
            f"SELECT {order}, {columns} FROM {table} WHERE time >= ? AND time < ? "
            f"AND ({order}) > ({', '.join('?' * size)}) ORDER BY {order} LIMIT {_PAGE}"
        )
        while True:
            rows = self._query(query, max(start, after[0]), end, *after)
            yield from (row[size:] for row in rows)
            if len(rows) < _PAGE:
                return
            after = rows[-1][:size]

    def _query(self, query: str, *values: object) -> list[Any]:
        if not self._path.is_file():
            raise InputError(f"{self._path}: there is no store. Run `soundpost fusion` first, or set [fusion] store.")
        try:
            with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro", uri=True)) as database:
                return database.execute(query, values).fetchall() if SCHEMA.version(database, self._path) else []
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self._path}: cannot read the store ({error}). Check that you may write to its folder, "
                "or rescue it with the sqlite3 program's .recover."
            ) from None
