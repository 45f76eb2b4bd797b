"""The part of an estimate that is scored, from records or from a file of them."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError, suggestion
from soundpost_common.geodesy import Frame
from soundpost_common.records import ESTIMATE_KINDS, Estimate, Located, Pass, Source, Track
from soundpost_common.tables.clock import TableClock
from soundpost_common.tables.delimited import read_sheet
from soundpost_common.tables.jsonl import is_json, whole_json_sheet
from soundpost_common.tables.names import PLACE, WHEN, Names
from soundpost_common.tables.rows import Row, Sheet
from soundpost_common.text import read_text

_NAMES: Names = {**WHEN, **PLACE, **dict.fromkeys(("kind", "track", "cov", "speed", "v_east", "v_north"), ())}
_FRAME_TOLERANCE = 0.5  # metres by which an estimate's two kinds of coordinate may disagree
_FRAME_REACH, _FRAME_LATITUDE = 1e5, 89.0  # metres and degrees beyond which an origin is not worked out
_LARGEST = 1e9  # no coordinate, speed or standard deviation is this large, and its square cannot overflow


@dataclass(frozen=True)
class Claim:
    """That a source was at `position` (east, north, and up or NaN). `time` and `speed` are NaN where not given."""

    kind: str
    time: float
    position: Floats
    track: str | None = None
    cov: Floats | None = None
    speed: float = math.nan
    globe: tuple[float, float] | None = None


def claims_of(estimates: Iterable[Estimate]) -> list[Claim]:
    """Those estimates that have a position."""
    return [_claim(estimate) for estimate in estimates if isinstance(estimate, Located)]


def _claim(estimate: Located) -> Claim:
    speed = estimate.speed if isinstance(estimate, Pass) else math.nan
    latitude, longitude = estimate.latitude, estimate.longitude
    return Claim(
        kind=estimate.kind,
        time=math.nan if estimate.time is None else estimate.time,
        position=np.array([estimate.east, estimate.north, estimate.up], float),
        track=str(estimate.track) if isinstance(estimate, Track | Source) else None,
        cov=np.array(estimate.cov)[:2, :2],
        speed=math.hypot(estimate.v_east, estimate.v_north) if isinstance(estimate, Track) else speed,
        globe=None if latitude is None or longitude is None else (latitude, longitude),
    )


def read_claims(path: Path, zone: tzinfo | None = None) -> list[Claim]:
    """Read estimates that were written as JSON lines, CSV or GeoJSON. Rows without a `kind` are taken as fixes."""
    sheet = _sheet(path)
    if sheet is None:
        return []
    if "kind" not in sheet:
        sheet.require("time", "east", "north", remedy="Write estimates with --format jsonl or --format csv.")
    clock, claims = TableClock(sheet, zone), []
    for row in sheet.rows:
        kind = row.text("kind").strip().lower() or ("track" if row.has("track") else "fix")
        if kind not in ESTIMATE_KINDS:
            raise row.cell_error("kind", f"is not a kind of estimate. {suggestion(kind, ESTIMATE_KINDS)}")
        if issubclass(ESTIMATE_KINDS[kind], Located):
            claims.append(_row_claim(row, kind, clock.time(row)))
    return claims


def _sheet(path: Path) -> Sheet | None:
    text = read_text(path)
    if not text.strip():
        return None
    if not is_json(text):
        if text.split(None, 2)[:2] == ["kind", "time"] and text.partition("\n")[0].endswith("notes"):
            raise InputError(f"{path}: this is the table for people, which is rounded. Write it with --format jsonl.")
        return read_sheet(path, _NAMES, text=text)
    if '"FeatureCollection"' in text[:200]:
        try:
            text = "\n".join(json.dumps(feature["properties"]) for feature in json.loads(text)["features"])
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path}: this GeoJSON is damaged. Write it again, or use --format jsonl.") from None
        if not text:
            return None
    return whole_json_sheet(path, text, _NAMES)


def _row_claim(row: Row, kind: str, time: float) -> Claim:
    speed = row.optional("speed")
    if row.has("v_east") and row.has("v_north"):
        speed = math.hypot(row.number("v_east"), row.number("v_north"))
    numbers = np.array([row.number("east"), row.number("north"), row.optional("up"), speed], float)
    if (abs(numbers) > _LARGEST).any():
        raise row.error("the place or the speed is far too large. Check the decimal mark.")
    on_globe = row.has("latitude") and row.has("longitude")
    return Claim(
        kind=kind,
        time=time,
        position=numbers[:3],
        track=row.text("track") or None,
        cov=_covariance(row) if row.has("cov") else None,
        speed=float(numbers[3]),
        globe=(row.number("latitude"), row.number("longitude")) if on_globe else None,
    )


def _covariance(row: Row) -> Floats:
    try:
        cov = np.array(json.loads(row.text("cov")), float)
    except (ValueError, TypeError, RecursionError, OverflowError):
        cov = np.empty(0)
    if cov.shape not in ((2, 2), (3, 3)) or not (abs(cov) < _LARGEST**2).all():
        raise row.cell_error("cov", "is not a covariance. Write it as in [[4, 1], [1, 9]], or leave the cell empty.")
    return cov[:2, :2]


def implied_frame(claims: Iterable[Claim]) -> Frame | None:
    """The site's origin, from estimates that have both metres and degrees. Its height cannot be known, and is NaN."""
    placed = [(claim.position[:2], claim.globe) for claim in claims if claim.globe]
    if not placed:
        return None
    metres, globe = placed[0]
    if abs(metres).max() > _FRAME_REACH or abs(globe[0]) > _FRAME_LATITUDE:
        return None
    frame = Frame(*globe, math.nan)
    for _ in range(12):  # each round moves the origin by what the first estimate still misses
        latitude, longitude = frame.to_globe(*metres)
        frame = Frame(frame.latitude + globe[0] - latitude, frame.longitude + globe[1] - longitude, math.nan)
    agree = all(math.dist(frame.to_metres(*globe), metres) < _FRAME_TOLERANCE for metres, globe in placed[::50])
    return frame if agree else None
