"""CSV that is safe to open in a spreadsheet."""

import csv
import json
from collections.abc import Iterable
from tempfile import SpooledTemporaryFile
from typing import Any, TextIO

from soundpost_common.tables.delimited import guarded

_FIRST = ("kind", "time", "event", "node", "track", "zone", "east", "north", "up", "latitude", "longitude")
_EMPTY = ("kind", "time", "east", "north")
_IN_MEMORY = 4 << 20


def write_csv(records: Iterable[dict[str, Any]], stream: TextIO) -> None:
    """One row a record, under the columns that any of them has. Rows wait in a temporary file until those are known."""
    seen: dict[str, None] = {}
    with SpooledTemporaryFile(_IN_MEMORY, "w+", encoding="ascii") as held:
        whole = False
        try:
            for record in records:
                seen.update(dict.fromkeys(record))
                held.write(json.dumps(record) + "\n")
            whole = True
        finally:
            if whole or seen:
                header = [*(key for key in _FIRST if key in seen), *(key for key in seen if key not in _FIRST)]
                writer = csv.writer(stream)
                writer.writerow(header or _EMPTY)
                held.seek(0)
                writer.writerows([_cell(row.get(key)) for key in header] for row in map(json.loads, held))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return guarded(value)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict | bool) else value
