"""GPX as a sheet, so that it is checked like any other table."""

import logging
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from soundpost_common.errors import InputError
from soundpost_common.tables.names import Names
from soundpost_common.tables.rows import Row, Sheet

log = logging.getLogger(__name__)

_POINTS = ("trkpt", "rtept", "wpt")
_CHILDREN = ("ele", "time", "heading", "course")  # the elements of a point that are read
_HEADER = ("latitude", "longitude", *_CHILDREN)


def gpx_sheet(path: Path, text: str, names: Names) -> Sheet:
    """Track points; or route points or waypoints, where there is no track."""
    sheet = Sheet(path, _HEADER, names, None)
    found = list(_points(path, text))
    wanted = min((point["tag"] for _, point in found), key=_POINTS.index, default="")
    for line, point in found:
        if point["tag"] == wanted:
            sheet.rows.append(Row(sheet, line, [point.get(name, "").strip() for name in _HEADER]))
    return sheet


def _points(path: Path, text: str) -> Iterator[tuple[int, dict[str, str]]]:
    parser = expat.ParserCreate("utf-8")
    points: list[tuple[int, dict[str, str]]] = []
    open_tags: list[str] = []
    whole = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag := name.rpartition(":")[2].lower())
        if tag in _POINTS:
            place = {"latitude": attributes.get("lat", ""), "longitude": attributes.get("lon", "")}
            points.append((parser.CurrentLineNumber + skipped, {"tag": tag, **place}))

    def end(_name: str) -> None:
        nonlocal whole
        whole += open_tags.pop() in _POINTS

    def content(data: str) -> None:
        if whole < len(points) and open_tags[-1] in _CHILDREN:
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
