"""CSV and its kin as people save them: with any delimiter, notes above the header, and guarded formulas."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.tables.names import Names, plain, split_unit
from soundpost_common.tables.rows import Row, Sheet
from soundpost_common.text import read_text

_FORMULA = re.compile(r"'*[\s=+\-@]")
_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 60  # lines of title and notes that may stand above the header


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
    above, delimiter = _find_header(path, text, names, columns or {})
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


def guarded(text: str) -> str:
    """Text for a cell. What a spreadsheet might run gets an apostrophe in front, which reading takes off again."""
    return f"'{text}" if _FORMULA.match(text) else text


def _find_header(path: Path, text: str, names: Names, columns: Mapping[str, str]) -> tuple[int, str]:
    """How many lines stand above the header, and its delimiter."""
    known = {plain(word) for name, others in names.items() for word in (name, *others)}
    known |= {plain(part) for header in columns.values() for part in (header, *header.split("+")) if part}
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
    return above, delimiter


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
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
