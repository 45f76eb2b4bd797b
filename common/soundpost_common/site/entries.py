"""From the nodes and zones that people write to those that the program uses: in site metres, with defaults."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from soundpost_common.errors import suggestion
from soundpost_common.site.document import Place, refuse_unknown, validate
from soundpost_common.site.general import GeneralSettings
from soundpost_common.site.node import Node
from soundpost_common.site.presets import PRESETS
from soundpost_common.site.section import Coordinate, Point, Section
from soundpost_common.site.zone import Corners, Zone
from soundpost_common.survey import Survey
from soundpost_common.tables.delimited import read_sheet
from soundpost_common.tables.names import NODE, PLACE, Names
from soundpost_common.tables.numbers import parse_degrees
from soundpost_common.times import parse_time, parse_zone

Entry = tuple[dict[str, Any], Place]

_ID_BYTES = 64
_UNFIT_FOR_FILE_NAMES = re.compile(r'[/\\:*?"<>|]|^\.|\.$')
_TEXT_COLUMNS = ("id", "array", "device", "audio", "start", "timezone", "http", "poses", "gpsd")
_NUMBER_COLUMNS = ("heading", "mic_error", "rate")
_LIST_COLUMNS = ("channels", "detect")
_COLUMNS: Names = {
    **dict.fromkeys((*_TEXT_COLUMNS, *_NUMBER_COLUMNS, *_LIST_COLUMNS), ()),
    **PLACE,
    "id": ("node", "name", *NODE["node"]),
    "up": (*PLACE["up"], "elevation"),
    "heading": ("orientation", "azimuth"),
    "audio": ("file", "folder", "path"),
}


def _degrees(hemispheres: str) -> BeforeValidator:
    return BeforeValidator(lambda value: parse_degrees(value, hemispheres) if isinstance(value, str) else value)


class NodeSurvey(Section):
    """The keys of a [[node]] that the loader turns into others."""

    position: Point | None = None
    latitude: Annotated[float, _degrees("NS")] | None = None
    longitude: Annotated[float, _degrees("EW")] | None = None
    height: Coordinate | None = None
    array: str | None = None


class ZoneSurvey(Section):
    """A zone's corners: as `position` gives a node's place, or as (latitude, longitude)."""

    polygon: Corners | None = None
    polygon_degrees: Corners | None = None


NODE_KEYS = tuple(Node.model_fields | NodeSurvey.model_fields)


def node_from(entry: dict[str, Any], place: Place, general: GeneralSettings, survey: Survey) -> Node:
    """One node, from its [[node]] table."""
    refuse_unknown(entry, NODE_KEYS, place)
    keys = dict(entry)
    where = validate(NodeSurvey, {key: keys.pop(key) for key in NodeSurvey.model_fields if key in keys}, place)
    keys["position"] = _position(where, place, survey, has_height=len(entry.get("position", ())) == 3)
    if where.array is not None:
        if "mics" in keys:
            raise place.error("array", "give either array or mics, not both")
        if (preset := PRESETS.get(where.array.strip().lower())) is None:
            raise place.error("array", f"there is no preset '{where.array}'. {suggestion(where.array, PRESETS)}")
        keys = preset._asdict() | keys
    for key in _LIST_COLUMNS:
        if isinstance(keys.get(key), str | int):
            keys[key] = [keys[key]]
    count = len(keys["mics"]) if isinstance(keys.get("mics"), list | tuple) else 0
    defaults = {
        "channels": range(1, max(count, 1) + 1),
        "detect": ["bearing" if count > 1 else "transient"],
        "timezone": general.timezone,
    }
    start = keys.pop("start", None)
    node = validate(Node, defaults | keys, place)
    _check_node(node, place)
    changes: dict[str, Any] = {"detect": tuple(dict.fromkeys(node.detect))}
    if start is not None:
        with place.about("start"):
            changes["start"] = parse_time(start, parse_zone(node.timezone) if node.timezone else None)
    if node.mics and (where.position is None or survey.crs or survey.north != "true"):
        with place.about("heading"):
            changes["heading"] = node.heading + survey.turn(*node.position[:2], general.surveyed)
    return node.model_copy(update=changes)


def _position(where: NodeSurvey, place: Place, survey: Survey, *, has_height: bool) -> tuple[float, float, float]:
    if where.position is not None:
        if where.latitude is not None or where.longitude is not None:
            raise place.error("position", "give either position, or latitude and longitude, not both")
        if has_height and where.height is not None:
            raise place.error("height", "position has a height already. Keep one of them")
        with place.about("position"):
            east, north = survey.from_grid(*where.position[:2])
        if has_height and survey.crs is None:
            return where.position
    elif where.latitude is None or where.longitude is None:
        raise place.error("", "it has no place. Add position = [east, north], or both latitude and longitude")
    else:
        with place.about("latitude"):
            east, north = survey.from_globe(where.latitude, where.longitude)
    height = where.position[2] if where.position and has_height else where.height
    return east, north, 0.0 if height is None else height - (survey.frame.height if survey.frame else 0.0)


def _check_node(node: Node, place: Place) -> None:
    if _UNFIT_FOR_FILE_NAMES.search(node.id) or not node.id.isprintable() or len(node.id.encode()) > _ID_BYTES:
        raise place.error(
            "id",
            f'an id also names files, so it cannot hold / \\ : * ? " < > | or unprintable characters, '
            f'begin or end with a dot, or be longer than {_ID_BYTES} bytes. Choose one like "north-gate"',
        )
    if not node.channels or len(set(node.channels)) < len(node.channels):
        raise place.error("channels", "list each microphone's channel once, as in [1, 2, 3]")
    if node.mics and len(node.mics) != len(node.channels):
        raise place.error(
            "channels", f"there are {len(node.mics)} mics and {len(node.channels)} channels. Give one each"
        )
    if len(set(node.mics)) < len(node.mics):
        raise place.error("mics", "two microphones are at the same spot. Give each its own place")
    if not node.detect:
        raise place.error("detect", "the list is empty. Choose from: bearing, doppler, transient")
    if "bearing" in node.detect and len(node.mics) < 2:
        raise place.error("detect", "a bearing needs at least two microphones. Add mics or array, or remove 'bearing'")
    if node.audio == ():
        raise place.error("audio", "the list is empty. Name a file for each channel, or remove the key")


def table_entries(path: Path) -> Iterator[Entry]:
    """The rows of a table of nodes, as the [[node]] tables that they stand for."""
    sheet = read_sheet(path, _COLUMNS)
    sheet.require("id")
    on_grid = "east" in sheet or "latitude" not in sheet
    sheet.require(*(("east", "north") if on_grid else ("latitude", "longitude")))
    for row in sheet.rows:
        entry: dict[str, Any] = {key: row.text(key) for key in _TEXT_COLUMNS if row.has(key)}
        entry["id"] = row.text("id")  # NA is a fair name
        entry |= {key: row.number(key) for key in _NUMBER_COLUMNS if row.has(key)}
        entry |= {key: _listed(row.text(key)) for key in _LIST_COLUMNS if row.has(key)}
        height = row.optional("up")
        if on_grid and (row.has("east") or "latitude" not in sheet):
            entry["position"] = [row.number("east"), row.number("north"), *([] if height is None else [height])]
        else:
            entry |= {"latitude": row.number("latitude"), "longitude": row.number("longitude"), "height": height}
        yield entry, Place(path, "", "node", title=f"node {row.text('id')!r}", line=row.line)


def _listed(cell: str) -> list[str]:
    """The words or numbers in a cell, with a range such as 1-4 written out."""
    words: list[str] = []
    for first, last, word in re.findall(r"(\d{1,3}) *(?:[-\u2013:]|to|\.\.) *(\d{1,3})|(\w+)", cell):
        step = 1 if word or int(first) <= int(last) else -1
        words += [word] if word else map(str, range(int(first), int(last) + step, step))
    return words


def toml_entries(tables: Any, top: Place, name: str) -> Iterator[Entry]:
    """The [[node]] or [[zone]] tables, each with its place."""
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise top.error(name, f"begin each {name} with [[{name}]] on a line, with its keys below")
    for index, table in enumerate(tables):
        label = table.get("id", table.get("name"))
        title = f"{name} number {index + 1}" if label is None else f"{name} {str(label)[:_ID_BYTES]!r}"
        yield table, replace(top, table=name, index=index, title=title)


def zone_from(entry: dict[str, Any], place: Place, survey: Survey) -> Zone:
    """One zone, from its [[zone]] table."""
    refuse_unknown(entry, [*Zone.model_fields, *ZoneSurvey.model_fields], place)
    keys = dict(entry)
    where = validate(ZoneSurvey, {key: keys.pop(key) for key in ZoneSurvey.model_fields if key in keys}, place)
    if where.polygon_degrees is not None:
        if where.polygon is not None:
            raise place.error("polygon", "give either polygon or polygon_degrees, not both")
        if survey.frame is None:
            raise place.error("polygon_degrees", "the site is not on the globe. Add origin to [site]")
        with place.about("polygon_degrees"):
            keys["polygon"] = [survey.from_globe(*corner) for corner in where.polygon_degrees]
    elif where.polygon is not None:
        with place.about("polygon"):
            keys["polygon"] = [survey.from_grid(*corner) for corner in where.polygon]
    return validate(Zone, keys, place)
