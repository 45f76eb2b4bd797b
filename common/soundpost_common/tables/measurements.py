"""Tables of measurements: CSV as people save it, and the JSON lines and CSV that `measure` prints."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import UTC, date, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError

from soundpost_common.errors import InputError, suggestion
from soundpost_common.geodesy import Frame
from soundpost_common.records import MEASUREMENT_KINDS, Measurement
from soundpost_common.survey import North, Survey
from soundpost_common.tables.clock import TableClock
from soundpost_common.tables.jsonl import is_json, json_sheet
from soundpost_common.tables.names import NODE, PLACE, WHEN, Names, plain
from soundpost_common.tables.places import TablePlaces
from soundpost_common.tables.rows import Row, Sheet, read_sheet
from soundpost_common.text import read_text
from soundpost_common.times import DateOrder, parse_zone

log = logging.getLogger(__name__)

_USUAL: Names = {
    **NODE,
    "east": PLACE["east"],
    "north": PLACE["north"],
    **WHEN,
    "bearing": ("azimuth", "azi", "az", "direction", "doa", "compass bearing", "true bearing"),
    "frequency": ("freq", "f0", "pitch"),
    "event": ("event id", "group", "group id"),
    **PLACE,
    "elevation": ("elevation angle", "el", "elev"),
    "sigma": ("sd", "std", "stdev", "std dev", "standard deviation"),
    "snr": (),
    "kind": (),
}
NAMES: Names = {**_USUAL} | {
    field.name: () for cls in MEASUREMENT_KINDS.values() for field in fields(cls) if field.name not in _USUAL
}
_COMMON = ("node", "time", "east", "north", "up", "event")
_QUANTITIES = {"bearing": "angle", "frequency": "frequency", "east": "length", "north": "length", "up": "length"}
_LISTED = 10  # bad rows that are spelled out; the rest are given by line number
_CHOOSE = "If it has another name, add --column NAME=HEADER."


@dataclass(frozen=True)
class Table:
    """Measurements in the order of their rows. `frame` is there when their places are on the globe."""

    measurements: list[Measurement]
    frame: Frame | None = None


def read_measurements(
    path: Path | str,
    columns: Mapping[str, str] | None = None,
    *,
    timezone: str | None = None,
    dates: DateOrder | None = None,
    crs: str | None = None,
    north: North = "true",
    declination: float | None = None,
    skip_bad_rows: bool = False,
) -> Table:
    """Read a table of bearings, frequencies or times of arrival.

    Args:
        columns: the header to use for a name, as in {"bearing": "Dir"}. "Date+Collar" joins two, and "" means none.
        timezone: the zone of times that name none.
        dates: "dmy" or "mdy", for dates such as 01/02/2026.
        crs: the coordinate system of east and north, such as "EPSG:32613". Places then become metres from the first.
        north: what the bearings are measured from.
        declination: degrees by which magnetic north is east of true north; by default from each row's place and date.
        skip_bad_rows: warn of bad rows and go on, in place of refusing the table.
    """
    path = Path(path)
    for name, given, known in (("north", north, get_args(North)), ("dates", dates or "dmy", get_args(DateOrder))):
        if given not in known:
            raise InputError(f"--{name} cannot be '{given}'. {suggestion(given, known)}")
    if declination is not None and (north != "magnetic" or not abs(declination) <= 180):
        raise InputError("--declination takes degrees east, from -180 to 180, and goes with --north magnetic.")
    survey = Survey(None, crs, north, declination)
    text = read_text(path)
    if not text.strip():
        log.warning("%s: the table is empty.", path)
        return Table([])
    bad: list[InputError] = []
    if is_json(text):
        sheet, bad = json_sheet(path, text, NAMES, columns)
    else:
        sheet = read_sheet(path, NAMES, columns, text=text, lazy=True)
    clock = TableClock(sheet, parse_zone(timezone) if timezone else None, dates, "If they are local, add --timezone.")
    reader = _Reader(sheet, survey, clock, columns or {})
    measurements, blank = [], []
    for row in sheet.rows:
        try:
            if (measurement := reader.measurement(row)) is None:
                blank.append(row.line)
            else:
                measurements.append(measurement)
        except InputError as error:
            bad.append(error)
    _report(sheet, measurements, bad, blank, skip=skip_bad_rows)
    return Table(measurements, survey.frame)


def parse_columns(choices: Sequence[str]) -> dict[str, str]:
    """The `columns` that --column NAME=HEADER options stand for."""
    for choice in choices:
        if "=" not in choice:
            raise InputError(f"--column {choice}: write it as NAME=HEADER, as in --column bearing=Azimuth.")
    return {name.strip().lower(): header.strip() for name, _, header in (choice.partition("=") for choice in choices)}


class _Reader:
    def __init__(self, sheet: Sheet, survey: Survey, clock: TableClock, chosen: Mapping[str, str]) -> None:
        _settle(sheet, chosen)
        self._sheet, self._survey, self._clock = sheet, survey, clock
        self._places = TablePlaces(sheet, survey, _CHOOSE)
        self._fields = {
            kind: [(field.name, field.type) for field in fields(cls) if field.name in sheet.columns.keys() - _COMMON]
            for kind, cls in MEASUREMENT_KINDS.items()
        }
        self._turns: dict[tuple[float, float, date | None], float] = {}

    def measurement(self, row: Row) -> Measurement | None:
        """A row's measurement, or None where the observer left it blank."""
        row.check_width()
        kind = self._kind(row)
        if kind is None:
            return None
        time = self._clock.time(row)
        if kind != "bearing" and math.isnan(time):
            raise row.error(f"the time is empty, and this {kind} needs one. Fill it in, or remove the row.")
        east, north, up = self._places.place(row)
        values = {name: _value(row, name, hint) for name, hint in self._fields[kind] if row.has(name)}
        _check(row, kind, values)
        if "bearing" in values:
            self._turn(row, values, east, north, time)
        for name in ("node", "event"):
            if name in self._sheet and not row.text(name) and (name == "node" or "kind" not in self._sheet):
                raise row.error(f"{self._sheet.columns[name].header} is empty. Fill in the {name}, or remove the row.")
        node = row.text("node") or f"{east:.1f} {north:.1f}"
        event = row.text("event") or None
        return MEASUREMENT_KINDS[kind](node=node, time=time, east=east, north=north, up=up, event=event, **values)

    def _kind(self, row: Row) -> str | None:
        if kind := row.text("kind").lower():
            if kind not in MEASUREMENT_KINDS:
                raise row.cell_error("kind", f"is no kind of measurement. {suggestion(kind, MEASUREMENT_KINDS)}")
            return kind
        if row.has("bearing") or row.has("frequency"):
            return "bearing" if row.has("bearing") else "doppler"
        is_arrival = row.has("snr") or not ("bearing" in self._sheet or "frequency" in self._sheet)
        return "arrival" if is_arrival and (row.has("time") or row.has("date")) else None

    def _turn(self, row: Row, values: dict[str, Any], east: float, north: float, time: float) -> None:
        """Measure the row's directions from the site's north axis, from 0 to 360."""
        turn = 0.0
        if self._survey.frame is not None or self._survey.north != "true":
            is_dated = self._survey.north == "magnetic" and time > 0
            key = (east, north, (datetime.fromtimestamp(0, UTC) + timedelta(seconds=time)).date() if is_dated else None)
            try:
                turn = self._turns[key] = self._turns[key] if key in self._turns else self._survey.turn(*key)
            except InputError as error:
                raise row.error(str(error)) from None
        for name in ("bearing", "mirror"):
            if name in values:
                values[name] = (values[name] + turn) % 360 % 360
        if "alternatives" in values:
            values["alternatives"] = tuple(((angle + turn) % 360, odds) for angle, odds in values["alternatives"])


def _settle(sheet: Sheet, chosen: Mapping[str, str]) -> None:
    """Decide what the columns mean where their names leave a doubt, or else say what the doubt is."""
    columns = sheet.columns
    if "kind" in sheet and not any(row.text("kind").lower() in MEASUREMENT_KINDS for row in sheet.rows):
        if "cov" in sheet.header:
            raise InputError(f"{sheet.path}: these are estimates. Give measurements, such as `measure` prints.")
        del columns["kind"]
    for name in columns.keys() - _USUAL.keys() - chosen.keys() if "kind" not in sheet else ():
        if columns[name].header != name:  # an observer's own 'Line' or 'Strength' is not the field that a node reports
            del columns[name]
    if "elevation" in sheet and ("bearing" not in sheet or columns["elevation"].quantity == "length"):
        columns.setdefault("up", columns.pop("elevation"))
    for name, quantity in _QUANTITIES.items():
        if name in sheet and columns[name].quantity not in ("", quantity):
            raise InputError(
                f"{sheet.path}: the unit of '{columns[name].header}' does not suit the {name}. "
                "Correct it, or say what the column is with --column NAME=HEADER."
            )
    if "bearing" in sheet and columns["bearing"].unit in ("mil", "mils"):
        raise InputError(f"{sheet.path}: a circle may have 6000 or 6400 mils. Give the bearings in degrees.")
    for row in sheet.rows if "bearing" in sheet and "frequency" in sheet else ():
        if row.has("bearing") and row.has("frequency") and not row.has("kind"):
            header = columns["frequency"].header
            event = f"{columns['date'].header}+{header}" if "date" in sheet else header
            raise row.error(
                f"there is both a bearing and a frequency. If '{header}' names the source, as a radio collar's does, "
                f'add --column "event={event}". To use only the bearings add --column frequency= , '
                "and to use only the frequencies, as Doppler readings, add --column bearing= ."
            )
    if "bearing" not in sheet and "date" not in sheet and sheet.rows:
        sheet.require("time", remedy=f"Each row needs a bearing, a time and a frequency, or a time alone. {_CHOOSE}")
    renamed = [
        f"'{column.header}' as {name}"
        for name, column in columns.items()
        if name not in chosen and not plain(column.header).startswith(plain(name))
    ]
    notes = [
        f"Reading {', '.join(renamed)}." if renamed else "",
        f"Not using: {', '.join(sheet.unused)[:300]}." if sheet.unused else "",
        "" if "node" in sheet else "There is no node column, so each place is a node.",
    ]
    if any(notes):
        log.info("%s: %s", sheet.path, " ".join(filter(None, notes)))


def _value(row: Row, name: str, hint: Any) -> Any:
    if hint in (float, float | None):
        return row.number(name)
    try:
        return row.text(name) if hint in (str, str | None) else _adapter(hint).validate_json(row.text(name))
    except ValidationError:
        raise row.cell_error(name, f"is not as `measure` prints it. Correct it, or add --column {name}= .") from None


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint, config={"allow_inf_nan": False})


def _check(row: Row, kind: str, values: Mapping[str, Any]) -> None:
    if (needed := {"bearing": "bearing", "doppler": "frequency"}.get(kind)) and needed not in values:
        raise row.error(f"the {needed} is empty. Fill it in, or remove the row.")
    if abs(values.get("bearing", 0)) > 360:
        raise row.cell_error("bearing", "is not a compass bearing. Give degrees from 0 to 360.")
    if abs(values.get("elevation", 0)) > 90:
        header = row.sheet.columns["elevation"].header
        raise row.cell_error(
            "elevation", f"is no angle above the horizon. If it is a height, add --column up={header}."
        )
    for name, value in values.items():
        if (name == "frequency" or name.endswith("sigma")) and value <= 0:
            raise row.cell_error(name, "is not above zero. Correct it, or leave the cell empty.")


def _report(sheet: Sheet, good: list[Measurement], bad: list[InputError], blank: list[int], *, skip: bool) -> None:
    if bad and not (skip and good):
        more = [f"... and {len(bad) - _LISTED} more."] if len(bad) > _LISTED else []
        advice = ["To go on without the bad rows, add --skip-bad-rows."] if good else []
        raise InputError("\n".join([*map(str, bad[: _LISTED if good else 1]), *(more if good else []), *advice]))
    for error in bad:
        log.warning("%s The row is skipped.", error)
    if blank:
        log.warning("%s: no measurement on line %s, so it is skipped.", sheet.path, ", ".join(map(str, blank)))
    if sheet.unused or blank or bad:
        counts = Counter(measurement.kind for measurement in good)
        log.info("%s: read %s.", sheet.path, ", ".join(f"{n} {kind} rows" for kind, n in counts.items()) or "no rows")
