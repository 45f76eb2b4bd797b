"""A table of detections: a CSV file, or a selection table from Raven."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from soundpost_common.errors import suggestion
from soundpost_common.site import Site
from soundpost_common.tables.clock import TableClock
from soundpost_common.tables.delimited import read_sheet
from soundpost_common.tables.names import NODE, Names
from soundpost_common.tables.rows import Row, Sheet
from soundpost_node.audio.files import Recording

_COLUMNS: Names = {
    "start": ("begin time", "start time", "begin", "start timestamp"),
    "end": ("end time", "stop", "stop time", "end timestamp"),
    **NODE,
    "file": ("begin file", "filename", "sound files", "recording"),
    "low": ("low freq", "low frequency", "min freq", "fmin"),
    "high": ("high freq", "high frequency", "max frequency", "fmax"),
    "label": ("annotation",),
    "species": ("common name",),
    "path": ("begin path", "file path"),
    "file offset": (),
    "event": ("selection",),
}
_UNIX_FROM = 1e8  # smaller times are seconds into a recording
_LONGEST = 60.0  # seconds; a caller moves, and memory is bounded
_TOGETHER = 0.5  # seconds within which recordings count as starting together


@dataclass(frozen=True)
class Detection:
    """A call as one node heard it, between two Unix times. Without a `node`, it is the one that hears it best."""

    name: str
    start: float
    end: float
    node: str | None
    band: tuple[float, float]
    label: str | None

    @property
    def length(self) -> float:
        """Seconds."""
        return self.end - self.start


def read_detections(path: Path, site: Site, recordings: Mapping[str, Recording]) -> list[Detection]:
    """A table's detections in order of time. Raven lists a selection once for each view; it is taken once."""
    sheet = read_sheet(path, _COLUMNS)
    sheet.require("start", "end")
    views = [_as_time(sheet, name) for name in ("start", "end")]
    clocks = [TableClock(view, site.timezone) for view in views]
    timeline = _Timeline(path, recordings)
    found: dict[tuple[object, ...], Detection] = {}
    for row, *cells in zip(sheet.rows, *(view.rows for view in views), strict=True):
        start, end = (clock.time(cell) for clock, cell in zip(clocks, cells, strict=True))
        if math.isnan(start + end):
            raise row.error("the start or the end is empty. Fill it in, or remove the row.")
        if not 0 < end - start <= _LONGEST:
            raise row.error(f"the call lasts {end - start:g} s. Make it end after its start, within {_LONGEST:g} s.")
        band = (row.optional("low") or 0.0, row.optional("high") or math.inf)
        if not 0 <= band[0] < band[1]:
            raise row.error(f"the band runs from {band[0]:g} to {band[1]:g} Hz. Give the low frequency first.")
        node, time = timeline.place(row, start)
        label = row.text("label") or row.text("species") or None
        name = row.text("event") or f"line {row.line}"
        found.setdefault((node, time, band, label), Detection(name, time, time + end - start, node, band, label))
    return sorted(found.values(), key=lambda detection: detection.start)


def _as_time(sheet: Sheet, name: str) -> Sheet:
    """The same rows with this column known as 'time', which is the one that a clock reads."""
    view = Sheet(sheet.path, sheet.header, {"time": ()}, {"time": sheet.columns[name].header}, sheet.delimiter)
    view.rows = [Row(view, row.line, row.cells) for row in sheet.rows]
    return view


class _Timeline:
    """Finds the node and the Unix time that a row means."""

    def __init__(self, table: Path, recordings: Mapping[str, Recording]) -> None:
        self._recordings = recordings
        self._files: dict[str, list[tuple[str, Path, float]]] = {}
        for node, recording in recordings.items():
            for piece in recording.pieces:
                for sound in piece.take.sounds:
                    self._files.setdefault(sound.path.name.lower(), []).append((node, sound.path, piece.take.start))
        # Raven names a table after its sound: gate.Table.1.selections.txt.
        self._namesake = next((n for n in self._files if table.name.lower().startswith(f"{Path(n).stem}.")), "")

    def place(self, row: Row, start: float) -> tuple[str | None, float]:
        node = row.text("node") or None
        if node is not None and node not in self._recordings:
            raise row.error(f"there is no still node '{node}' with audio. {suggestion(node, self._recordings)}")
        if file := row.text("path") or row.text("file") or ("" if node else self._namesake):
            node, origin = self._file(row, PureWindowsPath(file), node)
            if start < _UNIX_FROM:
                start = origin + (row.number("file offset") if row.has("file offset") else start)
        elif start < _UNIX_FROM:
            origins = [self._recordings[name].start for name in ([node] if node else self._recordings)]
            if max(origins) - min(origins) > _TOGETHER:
                raise row.error(
                    "the recordings start at different times, so say whose this is: add a node or file column."
                )
            start += min(origins)
        spans = [self._recordings[name] for name in ([node] if node else self._recordings)]
        if not any(recording.start - _TOGETHER <= start < recording.end for recording in spans):
            raise row.cell_error("start", "is outside the recordings. Check its time zone, node and file.")
        return node, start

    def _file(self, row: Row, file: PureWindowsPath, node: str | None) -> tuple[str, float]:
        """Recorders that share a schedule give their files the same names, so the folder may have to decide."""
        matches = [match for match in self._files.get(file.name.lower(), []) if node in (None, match[0])]
        if not matches:
            raise row.error(
                f"'{file.name}' is not in the audio of {node or 'any node'}. {suggestion(file.name, self._files)}"
            )
        for depth in range(1, len(file.parts) + 1):
            matches = [match for match in matches if depth == 1 or match[1].parts[-depth:] == file.parts[-depth:]]
            if len(matches) == 1:
                return matches[0][0], matches[0][2]
        raise row.error(f"several nodes have a file named '{file.name}'. Add a node column.")
