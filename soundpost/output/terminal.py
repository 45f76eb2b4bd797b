"""A table for people. Each row is printed as it comes, so the columns have set widths."""

import logging
import math
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from soundpost.output.wording import printable
from soundpost_common.ellipse import radius_95
from soundpost_common.geometry import bearing_of, compass_degrees
from soundpost_common.records import MEASUREMENT_KINDS

log = logging.getLogger(__name__)

_WIDTHS = {"kind": 7, "time": 14, "id": 5, "node": 8, "latitude": 10, "longitude": 11}
_NUMBER_WIDTH = 8
_LEFT = ("kind", "id", "node")
_NOTES = {
    "label": "{}",
    "zone": "zone {}",
    "inside": "{} inside",
    "bearing": "bearing {:.1f}",
    "bearing_sigma": "+-{:.2g}",
    "elevation": "elevation {:.1f}",
    "speed": "{:.1f} m/s",
    "course": "course {:.0f}",
    "distance": "at {:.1f} m",
    "frequency": "{:.2f} Hz",
    "strength": "{:.0f} dB",
    "snr": "{:.0f} dB",
    "ended": "track ended",
}


def write_table(records: Iterable[dict[str, Any]], stream: TextIO) -> None:
    """Print the main fields of each record. The header is printed again when a column appears or has to grow."""
    widths: dict[str, int] = {}
    for record in records:
        cells = _cells(record)
        if any(len(cell) > widths.get(name, 0) for name, cell in cells.items()):
            stream.write("\n" if widths else "")
            widths = {
                name: max(widths.get(name, 0), _room(name, cell))
                for name, cell in (cells | {name: cells.get(name, "") for name in widths}).items()
                if cell or name in widths
            }
            stream.write(_line({name: name for name in widths}, widths, "notes"))
        stream.write(_line(cells, widths, _notes(record)))
    if not widths:
        log.info("Nothing was found.")


def _room(name: str, cell: str) -> int:
    """A little more than the cell needs, so that the next one fits too."""
    width = _WIDTHS.get(name, _NUMBER_WIDTH)
    return width if len(cell) <= width else len(cell) + 2


def _line(cells: dict[str, str], widths: dict[str, int], notes: str) -> str:
    padded = [f"{cells.get(name, ''):{'<' if name in _LEFT else '>'}{width}}" for name, width in widths.items()]
    return printable(" ".join([*padded, "", notes]).rstrip()) + "\n"


def _cells(record: dict[str, Any]) -> dict[str, str]:
    def number(key: str, style: str) -> str:
        return format(record[key], style) if key in record else ""

    cells = {"kind": str(record.get("kind", "")), "time": number("time", ".3f")}
    if cells["kind"] in MEASUREMENT_KINDS:
        return cells | {"id": record.get("event", ""), "node": record["node"], "sigma": number("sigma", ".2g")}
    cells["id"] = str(record.get("event", record.get("track", record.get("node", ""))))
    cells |= {key: number(key, "z.1f") for key in ("east", "north", "up")}
    cells["95% (m)"] = f"{radius_95(record['cov']):.1f}" if "cov" in record else ""
    return cells | {key: number(key, ".6f") for key in ("latitude", "longitude")}


def _notes(record: dict[str, Any]) -> str:
    if "v_east" in record and "v_north" in record:
        velocity = np.array([record["v_east"], record["v_north"]])
        record = record | {"speed": math.hypot(*velocity), "course": compass_degrees(bearing_of(velocity))}
    notes = [style.format(record[key]) for key, style in _NOTES.items() if record.get(key, False) is not False]
    if "nodes" in record:
        notes.append({0: "coasting", 1: "1 node"}.get(len(record["nodes"]), f"{len(record['nodes'])} nodes"))
    if record.get("rejected"):
        notes.append(f"rejected {' & '.join(record['rejected'])}")
    if "mirror" in record:
        mirror = record["mirror"] if isinstance(record["mirror"], list | tuple) else [record["mirror"]]
        notes.append(f"or mirrored at {' '.join(f'{value:.1f}' for value in mirror)}")
    return ", ".join(notes).replace(", +-", " +-")
