"""A table as rows whose cells are found by meaning, and whose errors name the line.

    sheet = read_sheet(path, {**PLACE, "label": ("species", "annotation")})
    sheet.require("east", "north")
    for row in sheet.rows:
        row.line, row.text("label"), row.number("east"), row.optional("up")

`delimited`, `jsonl` and `gpx` make sheets from files. `clock` reads a row's time, and `places` its place.
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.tables.columns import match_columns
from soundpost_common.tables.names import Names
from soundpost_common.tables.numbers import Decimal, decimal_mark, parse_degrees, parse_number

_SOUTH_OR_WEST = re.compile("(?:deg|degrees)?(?:s|south|w|west)")  # as the unit in a header: Lon (°W)
_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "\\n"))


class Sheet:
    """A table's `rows`, and the wanted `columns` that it has."""

    def __init__(
        self, path: Path, header: Sequence[str], names: Names, chosen: Mapping[str, str] | None, delimiter: str = ","
    ) -> None:
        self.path = path
        self.header = list(header)
        self.delimiter = delimiter
        self.rows: list[Row] = []
        self.columns = match_columns(path, self.header, names, chosen)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def unused(self) -> list[str]:
        """The headers of the columns that are passed over."""
        used = {index for column in self.columns.values() for index in column.indices}
        return [header for index, header in enumerate(self.header) if header and index not in used]

    def require(self, *names: str, remedy: str = "Name it so in the header.") -> None:
        """Refuse a table that lacks one of these columns."""
        for name in names:
            if name not in self.columns:
                found = ", ".join(filter(None, self.header))[:300]
                raise InputError(f"{self.path}: there is no '{name}' column among: {found}. {remedy}")

    def decimal(self, name: str) -> Decimal | None:
        """A column's decimal mark: by its own numbers, else by the table's, else by the delimiter."""
        own, common = self._decimals
        return own[name] or common

    @cached_property
    def _decimals(self) -> tuple[dict[str, Decimal | None], Decimal | None]:
        cells = {name: {row.text(name) for row in self.rows} for name in self.columns}
        if not any("," in cell for column in cells.values() for cell in column):
            return dict.fromkeys(cells), "."
        own = {name: decimal_mark(column) for name, column in cells.items()}
        marks = set(own.values()) - {None}
        if not marks and self.delimiter == ";":
            return own, ","
        return own, marks.pop() if len(marks) == 1 else None


class Row:
    """One row, and the `line` of the file on which it starts."""

    __slots__ = ("cells", "line", "sheet")

    def __init__(self, sheet: Sheet, line: int, cells: Sequence[str]) -> None:
        self.sheet = sheet
        self.line = line
        self.cells = cells

    def error(self, problem: str) -> InputError:
        """An error to raise, which names the file and this line."""
        return InputError(f"{self.sheet.path}, line {self.line}: {problem}")

    def cell_error(self, name: str, problem: str) -> InputError:
        """An error that also quotes the cell."""
        return self.error(f"{self.sheet.columns[name].header} {self.text(name)[:60]!r} {problem}")

    def text(self, name: str) -> str:
        """A cell's text; empty if the cell is, or if there is no such column."""
        column = self.sheet.columns.get(name)
        if column is None:
            return ""
        if len(column.indices) > 1:
            parts = [self.cells[index] for index in column.indices]
            return "/".join(parts) if all(parts) else ""
        return self.cells[column.indices[0]]

    def has(self, name: str) -> bool:
        """Whether a cell holds a value, rather than nothing or a word for nothing such as NA."""
        return self.text(name).lower() not in _MISSING

    def optional(self, name: str) -> float | None:
        """A cell's finite number, in metres, degrees, seconds or hertz; None where it holds no value."""
        text = self.text(name)
        if text.lower() in _MISSING:
            return None
        try:
            if name in ("latitude", "longitude"):
                value = parse_degrees(text, "NS" if name == "latitude" else "EW")
                value = -abs(value) if _SOUTH_OR_WEST.fullmatch(self.sheet.columns[name].unit) else value
            else:
                value = self._parse(name, text)
        except ValueError as error:
            raise self.cell_error(name, str(error)) from None
        value *= self.sheet.columns[name].scale
        if not math.isfinite(value):
            raise self.cell_error(name, "is not a finite number. Correct it, or leave the cell empty.")
        return value

    def number(self, name: str) -> float:
        """A number that must be there."""
        value = self.optional(name)
        if value is None:
            header = self.sheet.columns[name].header if name in self.sheet else name
            raise self.error(f"{header} has no value. Fill it in, or remove the row.")
        return value

    def check_width(self) -> None:
        """Refuse a row that spills past the header, since its cells are then under the wrong names."""
        if any(self.cells[len(self.sheet.header) :]):
            raise self.error(
                f"the row has more cells than the header's {len(self.sheet.header)}. "
                f"Put quotes round any cell that holds a '{self.sheet.delimiter}'."
            )

    def _parse(self, name: str, text: str) -> float:
        if text[-4:-3] != "." and "_" not in text:  # only 1.234 can be read two ways, and float() takes 1_0
            try:
                return float(text)
            except ValueError:
                pass
        return parse_number(text, self.sheet.decimal(name))
