"""A CSV file as people save it, as rows whose cells are found by meaning and whose errors name the line.

    sheet = read_sheet(path, {**PLACE, "label": ("species", "annotation")})
    sheet.require("east", "north")
    for row in sheet.rows:
        row.line, row.text("label"), row.number("east"), row.optional("up")

`soundpost_common.tables.clock.TableClock` reads a row's time, and `soundpost_common.tables.places` its place.
"""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from soundpost_common.errors import InputError, suggestion
from soundpost_common.tables.names import UNITS, Names, plain, split_unit
from soundpost_common.tables.numbers import Decimal, decimal_mark, parse_degrees, parse_number
from soundpost_common.text import read_text

FORMULA = re.compile(r"'*[\s=+\-@]")
"""Text that a spreadsheet might run. It is written with an apostrophe in front, which reading takes off again."""

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 60  # lines of title and notes that may stand above the header
_SOUTH_OR_WEST = re.compile("(?:deg|degrees)?(?:s|south|w|west)")  # as the unit in a header: Lon (°W)
_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014", "\\n"))


@dataclass(frozen=True)
class Column:
    """Where a wanted value is. Several `indices` make one compound text. `scale` turns its `unit` into ours."""

    header: str
    indices: tuple[int, ...]
    unit: str = ""

    @cached_property
    def scale(self) -> float:
        return UNITS.get(self.unit, ("", 1.0))[1]

    @property
    def quantity(self) -> str:
        """What the header's unit measures, such as 'length'; empty if it names none."""
        return UNITS.get(self.unit, ("", 1.0))[0]


class Sheet:
    """A table's `rows`, and the wanted `columns` that it has."""

    def __init__(
        self, path: Path, header: Sequence[str], names: Names, chosen: Mapping[str, str] | None, delimiter: str = ","
    ) -> None:
        self.path = path
        self.header = list(header)
        self.delimiter = delimiter
        self.rows: list[Row] = []
        self.columns = _match(path, self.header, names, chosen)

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


def read_sheet(
    path: Path, names: Names, columns: Mapping[str, str] | None = None, *, text: str | None = None, lazy: bool = False
) -> Sheet:
    """Read a delimited table. Its header is the line near the top that has the most of the wanted names.

    Args:
        names: the wanted columns, each with the other headers that mean it.
        columns: the user's own choices, from name to header. 'A+B' joins two columns, and '' means none.
            None where the user has no way to choose.
        text: the file's text, if it has been read already.
        lazy: leave `Row.check_width` to the caller, who can then report all bad rows together.
    """
    text = read_text(path) if text is None else text
    known = {plain(word) for name, others in names.items() for word in (name, *others)}
    known |= {plain(part) for header in (columns or {}).values() for part in (header, *header.split("+")) if part}
    lines = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    best, above, delimiter = 0, 0, ","
    for mark, (number, line) in itertools.product(_DELIMITERS, enumerate(lines)):
        cells = next(_records(path, line, mark, number), (0, []))[1]
        score = sum(plain(cell) in known or split_unit(cell)[0] in known for cell in cells)
        if score > best and (mark != " " or best < 2):
            best, above, delimiter = score, number, mark
    if not best:
        found = "the file is empty" if not text.strip() else "no line near the top is a header"
        raise InputError(
            f"{path}: {found}. Start it with the names of its columns, such as: {', '.join(list(names)[:7])}."
        )
    records = _records(path, text.split("\n", above)[-1], delimiter, above)
    header = next(records)[1]
    while not header[-1]:
        header.pop()
    sheet = Sheet(path, header, names, columns, delimiter)
    for number, cells in records:
        is_comment = len(cells) == 1 and cells[0].startswith("#")
        if any(cells) and not is_comment and cells[: len(header)] != header:
            sheet.rows.append(Row(sheet, number, cells + [""] * (len(header) - len(cells))))
            if not lazy:
                sheet.rows[-1].check_width()
    return sheet


def _records(path: Path, text: str, delimiter: str, above: int) -> Iterator[tuple[int, list[str]]]:
    source = (line.strip() for line in io.StringIO(text)) if delimiter == " " else io.StringIO(text)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line, width = above + 1, 0
    try:
        for cells in reader:
            width = width or len(cells)
            if above + reader.line_num > line and any(_swallows_rows(cell, delimiter, width) for cell in cells):
                raise csv.Error
            yield line, [_unguarded(cell.strip()) if "'" in cell else cell.strip() for cell in cells]
            line = above + reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}, line {line}: a quotation mark is not closed. Close it, or remove it.") from None


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return delimiter == " " or any(line.count(delimiter) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _match(path: Path, header: list[str], names: Names, choices: Mapping[str, str] | None) -> dict[str, Column]:
    """Take the user's choices, then exact names, then the usual other names. Two of the same rank are refused."""
    columns, chosen = {}, choices or {}
    for name, choice in chosen.items():
        if name not in names:
            raise InputError(f"--column {name}={choice}: no column means '{name}'. {suggestion(name, names)}")
        if choice:
            parts = [choice] if choice in header else choice.split("+")
            indices = tuple(_find(path, header, part.strip()) for part in parts)
            columns[name] = Column(choice, indices, split_unit(header[indices[0]])[1])
    taken = {index for column in columns.values() if len(column.indices) == 1 for index in column.indices}
    joined = {index for column in columns.values() for index in column.indices} - taken
    spellings = [(plain(cell), *split_unit(cell)) for cell in header]
    for exact, name in itertools.product((True, False), names):
        if name in chosen or name in columns:
            continue
        words = {plain(word) for word in ([name] if exact else names[name])}
        barred = taken if name in ("date", "node") else taken | joined  # part of an event's name, and still a date
        found = [k for k, (whole, bare, _) in enumerate(spellings) if k not in barred and {whole, bare} & words]
        if len(found) > 1:
            both = " and ".join(f"'{header[k]}'" for k in found)
            option = "" if choices is None else f", or add --column {name}=HEADER"
            raise InputError(f"{path}: {both} could each be the {name}. Rename one{option}.")
        if found:
            columns[name] = Column(header[found[0]], (found[0],), spellings[found[0]][2])
            taken.add(found[0])
    return columns


def _find(path: Path, header: list[str], wanted: str) -> int:
    found = [k for k, cell in enumerate(header) if cell == wanted]
    found = found or [k for k, cell in enumerate(header) if plain(cell) == plain(wanted)]
    if len(found) > 1:
        raise InputError(f"{path}: two columns are named '{wanted}'. Rename one.")
    if not found:
        raise InputError(f"{path}: there is no column '{wanted}'. {suggestion(wanted, filter(None, header))}")
    return found[0]
