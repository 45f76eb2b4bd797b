"""Tables of measurements: CSV as people save it, and the JSON lines and CSV that `measure` prints."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import tzinfo
from functools import cache
from pathlib import Path
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError

from soundpost_common.errors import InputError, suggestion
from soundpost_common.geodesy import Frame
from soundpost_common.records import MEASUREMENT_KINDS, Measurement
from soundpost_common.survey import North, Survey, look_like_degrees
from soundpost_common.tables.clock import TableClock
from soundpost_common.tables.delimited import read_sheet
from soundpost_common.tables.jsonl import is_json, json_sheet
from soundpost_common.tables.meanings import CHOOSE, NAMES, settle
from soundpost_common.tables.places import TablePlaces
from soundpost_common.tables.rows import Row, Sheet
from soundpost_common.text import read_text
from soundpost_common.times import DateOrder, parse_zone

log = logging.getLogger(__name__)

_COMMON = ("node", "time", "east", "north", "up", "event")
_LISTED = 10  # bad rows that are spelled out; the rest are counted


@dataclass(frozen=True)
class Table:
    """Measurements in the order of their rows. `frame` is there when their places are on the globe."""

    measurements: list[Measurement]
    frame: Frame | None = None


def read_measurements(
    path: Path | str,
    columns: Mapping[str, str] | None = None,
    *,
    timezone: tzinfo | str | None = None,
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
    path, columns = Path(path), columns or {}
    for name, given, known in (("north", north, get_args(North)), ("dates", dates or "dmy", get_args(DateOrder))):
        if given not in known:
            raise InputError(f"--{name} cannot be '{given}'. {suggestion(given, known)}")
    if declination is not None and (north != "magnetic" or not abs(declination) <= 180):
        raise InputError("--declination takes degrees east, from -180 to 180, and goes with --north magnetic.")
    survey = Survey(None, crs, north, declination)
    text = read_text(path)
    if not text.strip() and (path.suffix.lower().endswith(("json", "jsonl")) or not path.is_file()):
        log.warning("%s: it is empty, as the JSON lines of `measure` are when it finds nothing.", path)
        return Table([])
    bad: list[InputError] = []
    if is_json(text):
        sheet, bad = json_sheet(path, text, NAMES, columns)
    else:
        sheet = read_sheet(path, NAMES, columns, text=text, lazy=True)
    zone = parse_zone(timezone) if isinstance(timezone, str) else timezone
    clock = TableClock(sheet, zone, dates, "If they are local, add --timezone.")
    reader = _Reader(sheet, survey, clock, columns)
    measurements, blank = [], []
    for row in sheet.rows:
        try:
            if (measurement := reader.measurement(row)) is None:
                blank.append(row.line)
            else:
                measurements.append(measurement)
        except InputError as error:
            bad.append(error)
    if bad and not (skip_bad_rows and measurements):
        raise _refusal(bad, any_good=bool(measurements))
    _report(sheet, measurements, bad, blank)
    if survey.frame is None and look_like_degrees({(each.east, each.north) for each in measurements}):
        log.warning("%s: the places are read as metres, but look like degrees. For those, add --crs EPSG:4326.", path)
    return Table(measurements, survey.frame)


def parse_columns(choices: Sequence[str]) -> dict[str, str]:
    """The `columns` that --column NAME=HEADER options stand for."""
    for choice in choices:
        if "=" not in choice:
            raise InputError(f"--column {choice}: write it as NAME=HEADER, as in --column bearing=Azimuth.")
    return {name.strip().lower(): header.strip() for name, _, header in (choice.partition("=") for choice in choices)}


class _Reader:
    def __init__(self, sheet: Sheet, survey: Survey, clock: TableClock, chosen: Mapping[str, str]) -> None:
        settle(sheet, chosen, survey.north)
        self._sheet, self._survey, self._clock = sheet, survey, clock
        self._places = TablePlaces(sheet, survey, CHOOSE)
        self._fields = {
            kind: [(field.name, field.type) for field in fields(cls) if field.name in sheet.columns.keys() - _COMMON]
            for kind, cls in MEASUREMENT_KINDS.items()
        }
        self._turn_at = cache(survey.turn)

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
            self._turn(row, values, east, north)
        for name in ("node", "event"):
            if name in self._sheet and not row.text(name) and (name == "node" or "kind" not in self._sheet):
                raise row.error(f"{self._sheet.columns[name].header} is empty. Fill in the {name}, or remove the row.")
        node = row.text("node") or self._places.name(row)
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

    def _turn(self, row: Row, values: dict[str, Any], east: float, north: float) -> None:
        """Measure the row's directions from the site's north axis, from 0 to 360."""
        turn = 0.0
        if self._survey.frame is not None or self._survey.north != "true":
            key = (east, north, self._clock.day(row) if self._survey.north == "magnetic" else None)
            try:
                turn = self._turn_at(*key)
            except InputError as error:
                raise row.error(str(error)) from None
        for name in ("bearing", "mirror", "fainter"):
            if name in values:
                values[name] = (values[name] + turn) % 360 % 360
        if "alternatives" in values:
            values["alternatives"] = tuple(((angle + turn) % 360, odds) for angle, odds in values["alternatives"])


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


def _refusal(bad: list[InputError], *, any_good: bool) -> InputError:
    """Where no row is good, they most likely share one fault, so the first stands for all."""
    if not any_good:
        return bad[0]
    more = [f"... and {len(bad) - _LISTED} more."] if len(bad) > _LISTED else []
    advice = "To go on without the bad rows, add --skip-bad-rows."
    return InputError("\n".join([*map(str, bad[:_LISTED]), *more, advice]))


def _report(sheet: Sheet, good: list[Measurement], bad: list[InputError], blank: list[int]) -> None:
    """Log what was skipped, and what looks like a slip."""
    for error in bad:
        log.warning("%s The row is skipped.", error)
    if blank:
        log.warning("%s: no measurement on line %s, so it is skipped.", sheet.path, ", ".join(map(str, blank)))
    if 0 < len(level := [row.line for row in sheet.rows if not row.has("up")]) < len(sheet.rows):
        message = "%s, line %d: the height is missing, here and in %d more rows, so it is 0."
        log.warning(message, sheet.path, level[0], len(level) - 1)
    for name in ("node", "event"):
        spellings: dict[str, str] = {}
        for text in dict.fromkeys(getattr(measurement, name) or "" for measurement in good):
            if (other := spellings.setdefault(text.casefold().rstrip("."), text)) != text:
                message = "%s: %r and %r count as two %ss. If they are one, spell them alike."
                log.warning(message, sheet.path, other, text, name)
    if sheet.unused or blank or bad or not good:
        counts = Counter(measurement.kind for measurement in good)
        log.info("%s: read %s.", sheet.path, ", ".join(f"{n} {kind} rows" for kind, n in counts.items()) or "no rows")
