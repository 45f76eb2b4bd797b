"""JSON lines as a sheet, so that they are checked like any other table."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from soundpost_common.errors import InputError
from soundpost_common.tables.names import Names
from soundpost_common.tables.rows import Row, Sheet


def is_json(text: str) -> bool:
    """Whether a file's text is JSON lines, or one JSON list."""
    return bool(re.match(r"\s*(?:(?:#|//|```).*\n\s*)*(?:\[\s*)?\{", text[:10_000]))


def json_sheet(
    path: Path, text: str, names: Names, columns: Mapping[str, str] | None
) -> tuple[Sheet, list[InputError]]:
    """The objects as rows whose header is all their keys, and an error for each line that is no object."""
    objects: list[tuple[int, dict[str, Any]]] = []
    errors = []
    for line, item in _items(path, text):
        if isinstance(item, dict):
            objects.append((line, item))
        else:
            errors.append(InputError(f"{path}, line {line}: this is not one whole JSON object. Mend or remove it."))
    if not objects:
        raise errors[0]
    header = list(dict.fromkeys(key for _, item in objects for key in item))
    sheet = Sheet(path, header, names, columns)
    sheet.rows = [Row(sheet, line, [_cell(item.get(key)) for key in header]) for line, item in objects]
    return sheet, errors


def whole_json_sheet(path: Path, text: str, names: Names) -> Sheet:
    """The same, for a file in which no line may be bad."""
    sheet, errors = json_sheet(path, text, names, None)
    if errors:
        raise errors[0]
    return sheet


def _items(path: Path, text: str) -> list[tuple[int, Any]]:
    if not text.lstrip().startswith("["):
        lines = enumerate((line.strip(" \t,") for line in text.split("\n")), 1)
        return [(number, _decoded(line)) for number, line in lines if line and not line.startswith(("#", "//", "```"))]
    if not isinstance(items := _decoded(text), list):
        raise InputError(f"{path}: this JSON list is damaged. Mend it, or write one object on each line.")
    return list(enumerate(items, 1))


def _decoded(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return (value or "").strip().encode(errors="replace").decode()
    return repr(value) if type(value) is float else json.dumps(value)
