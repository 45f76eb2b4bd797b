"""Where something was over time: a node's pose log, a GPS track or a table of truth, as CSV or GPX."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from xml.parsers import expat

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.survey import Survey
from soundpost_common.tables.clock import TableClock
from soundpost_common.tables.jsonl import is_json, json_sheet
from soundpost_common.tables.names import PLACE, WHEN, Names
from soundpost_common.tables.places import TablePlaces
from soundpost_common.tables.rows import Row, Sheet, read_sheet
from soundpost_common.text import read_text
from soundpost_common.times import parse_zone

log = logging.getLogger(__name__)

_NAMES: Names = {
    **WHEN,
    **PLACE,
    "up": (*PLACE["up"], "elevation"),
    "heading": ("yaw", "compass", "true heading"),
    "course": ("cog",),
    "source": ("source id", "track", "track id"),
}
_GPX_HEADER = ("latitude", "longitude", "ele", "time", "heading", "course", "source")
_GPX_POINTS = ("trkpt", "rtept", "wpt")


@dataclass(frozen=True)
class Waypoints:
    """Places in order of time.

    Attributes:
        times: (n,) Unix seconds.
        positions: (n, 3) east, north and up. Missing heights are interpolated, or 0 if there are none.
        headings: (n,) degrees from north, from `heading` or else `course`; NaN where the file has neither.
        sources: each point's `source` column; empty texts where the file has none.
    """

    times: Floats
    positions: Floats
    headings: Floats
    sources: tuple[str, ...]


def read_path(path: Path | str, frame: Frame | None = None, timezone: tzinfo | str | None = None) -> Waypoints:
    """Read a CSV, JSON lines or GPX file. `frame` places its degrees, and `timezone` is for times that name none.

    Rows without a place, which a receiver logs while it has no fix, are skipped with a warning.
    """
    path, zone = Path(path), parse_zone(timezone) if isinstance(timezone, str) else timezone
    text = read_text(path)
    if text.lstrip().startswith("<"):
        sheet, zone = _gpx_sheet(path, text), UTC
    elif is_json(text):
        sheet, errors = json_sheet(path, text, _NAMES, None)
        if errors:
            raise errors[0]
    else:
        sheet = read_sheet(path, _NAMES, text=text)
    if "date" not in sheet:
        sheet.require("time")
    survey = Survey(frame)
    places, clock = TablePlaces(sheet, survey), TableClock(sheet, zone)
    points, blank = [], []
    for row in sheet.rows:
        if not any(map(row.has, ("east", "north", "latitude", "longitude"))):
            blank.append(row.line)
            continue
        if math.isnan(time := clock.time(row)):
            raise row.error("this point has no time. Fill it in, or remove the point.")
        east, north, up = places.place(row)
        if survey.frame is not frame:
            raise row.error("this place is in degrees, but the site is not on the globe. Add origin to its [site].")
        up = up if row.has("up") else math.nan
        heading = row.optional("heading" if row.has("heading") else "course")
        points.append((time, east, north, up, math.nan if heading is None else heading % 360, row.text("source")))
    if blank:
        log.warning("%s: %d rows have no place and are skipped, from line %d on.", path, len(blank), blank[0])
    if not points:
        raise InputError(f"{path}: there are no points in it. Each needs a time and a place.")
    points.sort(key=lambda point: point[0])
    numbers = np.array([point[:5] for point in points])
    sources = np.array([point[5] for point in points])
    for source in np.unique(sources[np.isnan(numbers[:, 3])]):
        times, heights = numbers[sources == source][:, [0, 3]].T
        known = ~np.isnan(heights)
        numbers[sources == source, 3] = np.interp(times, times[known], heights[known]) if known.any() else 0.0
    return Waypoints(numbers[:, 0], numbers[:, 1:4], numbers[:, 4], tuple(sources.tolist()))


def _gpx_sheet(path: Path, text: str) -> Sheet:
    """Track points; or route points or waypoints, where there is no track."""
    sheet = Sheet(path, _GPX_HEADER, _NAMES, None)
    found = list(_gpx_points(path, text))
    wanted = min((point["tag"] for _, point in found), key=_GPX_POINTS.index, default="")
    for line, point in found:
        if point["tag"] == wanted:
            sheet.rows.append(Row(sheet, line, [point.get(name, "").strip() for name in _GPX_HEADER]))
    return sheet


def _gpx_points(path: Path, text: str) -> Iterator[tuple[int, dict[str, str]]]:
    parser = expat.ParserCreate("utf-8")
    points: list[tuple[int, dict[str, str]]] = []
    open_tags: list[str] = []
    whole = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag := name.rpartition(":")[2].lower())
        if tag in _GPX_POINTS:
            place = {"latitude": attributes.get("lat", ""), "longitude": attributes.get("lon", "")}
            points.append((parser.CurrentLineNumber + skipped, {"tag": tag, **place}))

    def end(_name: str) -> None:
        nonlocal whole
        whole += open_tags.pop() in _GPX_POINTS

    def content(data: str) -> None:
        if whole < len(points) and open_tags[-1] in _GPX_HEADER[2:-1]:
            points[-1][1][open_tags[-1]] = points[-1][1].get(open_tags[-1], "") + data

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path}: GPX has no entity declarations. Remove the DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = content, refuse_entities
    skipped = text[: len(text) - len(text.lstrip())].count("\n")
    try:
        parser.Parse(text.lstrip().encode(), False)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise InputError(
            f"{path}, line {error.lineno + skipped}: this is not GPX ({reason}). Export it again."
        ) from None
    if open_tags:
        log.warning("%s: the file is cut short, so it is read as far as it goes.", path)
    yield from points[:whole]
