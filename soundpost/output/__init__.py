"""Writing records as a table for the terminal, JSON lines, CSV or GeoJSON, in bounded memory.

`wording` and `pages` hold what the commands share of text and HTML for people.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

from soundpost.output.destination import destination
from soundpost.output.geojson import write_geojson
from soundpost.output.spreadsheet import write_csv
from soundpost.output.terminal import write_table
from soundpost_common.errors import InputError, suggestion
from soundpost_common.geodesy import Frame
from soundpost_common.records import Estimate, Measurement, as_dict

__all__ = ["destination", "format_of", "write_records"]

_ENDINGS = {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".csv": "csv", ".geojson": "geojson"}
_ENDINGS |= dict.fromkeys(("", ".txt", ".log"), "table")


def write_records(
    records: Iterable[Measurement | Estimate | dict[str, Any]],
    format: str | None = None,
    out: Path | str | None = None,
    frame: Frame | None = None,
) -> int:
    """Write records to stdout or a file, and return how many there were.

    Args:
        format: table, jsonl, csv or geojson. By default the ending of `out` decides, and stdout gets a table.
        out: a file, which is replaced only once all records are written.
        frame: puts records that have no latitude and longitude on the globe, for GeoJSON.
    """
    path = None if out is None or str(out) == "-" else Path(out)
    writers: dict[str, Callable[[Iterator[dict[str, Any]], TextIO], None]] = {
        "table": write_table,
        "jsonl": _write_jsonl,
        "csv": write_csv,
        "geojson": lambda plain, stream: write_geojson(plain, stream, frame),
    }
    format = format or format_of(out)
    if format not in writers:
        raise InputError(f"There is no format '{format}'. {suggestion(format, writers)}")
    count = 0

    def printable(stream: TextIO) -> Iterator[dict[str, Any]]:
        nonlocal count
        for record in records:
            plain = record if isinstance(record, dict) else as_dict(record)
            count += 1
            yield {key: value for key, value in plain.items() if _is_known(value)}
            if path is None:
                stream.flush()  # the next record may be long in coming, and a pipe should not wait for it

    with destination(path) as stream:
        writers[format](printable(stream), stream)
    return count


def format_of(out: Path | str | None) -> str:
    """The format that a file's ending asks for. Others, such as .kml, are refused: no program would open them."""
    if (ending := Path(out or "").suffix.lower()) not in _ENDINGS:
        raise InputError(f"{out}: no format ends in {ending}. Use .csv, .geojson, .jsonl or .txt, or add --format.")
    return _ENDINGS[ending]


def _is_known(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return all(map(_is_known, value)) if isinstance(value, list | tuple) else value is not None


def _write_jsonl(records: Iterator[dict[str, Any]], stream: TextIO) -> None:
    for record in records:
        stream.write(json.dumps(record, allow_nan=False) + "\n")
