"""Where something was over time: a node's pose log, a GPS track or a table of truth, as CSV or GPX."""

import logging
import math
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.survey import Survey
from soundpost_common.tables.clock import TableClock
from soundpost_common.tables.delimited import read_sheet
from soundpost_common.tables.gpx import gpx_sheet
from soundpost_common.tables.jsonl import is_json, whole_json_sheet
from soundpost_common.tables.names import PLACE, WHEN, Names
from soundpost_common.tables.places import TablePlaces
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
        sheet, zone = gpx_sheet(path, text, _NAMES), UTC
    elif is_json(text):
        sheet = whole_json_sheet(path, text, _NAMES)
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
    times, easts, norths, heights, headings, sources = (np.array(column) for column in zip(*points, strict=True))
    positions = np.column_stack([easts, norths, _filled(heights, times, sources)])
    return Waypoints(times, positions, headings, tuple(sources.tolist()))


def _filled(heights: Floats, times: Floats, sources: NDArray[np.str_]) -> Floats:
    """Heights with each NaN interpolated from those of the same source, or 0 if it has none."""
    filled = heights.copy()
    for source in np.unique(sources[np.isnan(heights)]):
        own = sources == source
        known = own & ~np.isnan(heights)
        filled[own] = np.interp(times[own], times[known], heights[known]) if known.any() else 0.0
    return filled
