"""The site file as TOML: parsing it, checking its tables against their models, and saying where it is wrong."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import ValidationError

from soundpost_common.errors import InputError, suggestion
from soundpost_common.site.section import Section
from soundpost_common.text import read_text

S = TypeVar("S", bound=Section)

_OTHER_WORDS = {
    **dict.fromkeys(("x", "y", "east", "north", "easting", "northing", "location"), "position"),
    **dict.fromkeys(("file", "files", "path", "folder", "wav", "recording"), "audio"),
    **dict.fromkeys(("lon", "lng", "long"), "longitude"),
    **dict.fromkeys(("altitude", "elevation", "up"), "height"),
    **dict.fromkeys(("tz", "utc_offset"), "timezone"),
    **dict.fromkeys(("sample_rate", "samplerate"), "rate"),
    "lat": "latitude",
    "name": "id",
    "epsg": "crs",
    "wind": "wind_speed",
    "microphones": "mics",
}
_SYNTAX_HINTS = (
    ("[\u201c\u201d\u2018\u2019]", 'Use straight quotation marks ("), not curly ones.'),
    (r'"[^"]*\\', "Write a path with forward slashes."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write a number with a decimal point, and a list in square brackets."),
    (r"^\s*\[(node|zone)\]", "Begin each of them with double brackets, as in [[node]]."),
    (r"=\s*[^\W\d]", 'Put text in quotation marks, as in id = "gate"; true and false are in lower case.'),
    ("\u00a0", "Replace the no-break space with a plain one."),
    ("", "Each line must be a [table], a key = value that its table does not have yet, or a # comment."),
)
_REMEDIES = {
    "tuple_type": "give a list in square brackets",
    "string_type": "give text in quotation marks",
    "path_type": "give a path in quotation marks",
    "string_too_short": "it cannot be empty",
}


@dataclass(frozen=True)
class Place:
    """A table of the site file, for messages. `index` counts tables of the same name; `text` is the whole file."""

    path: Path
    text: str
    table: str
    index: int = 0
    title: str = ""
    line: int | None = None

    def error(self, key: str, problem: str) -> InputError:
        """An error to raise, which names the file, the line, the table and the key."""
        line = self.line or self._line_of(key)
        where = " ".join(filter(None, [self.title or (self.table and f"[{self.table}]"), key]))
        ending = "" if problem.endswith((".", "?")) else "."
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {where}: {problem}{ending}")

    @contextmanager
    def about(self, key: str) -> Iterator[None]:
        """Blame this key for an `InputError` that does not know its place."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def _line_of(self, key: str) -> int | None:
        table, seen, found = "", -1 if self.table else 0, None
        for number, line in enumerate(self.text.lower().split("\n"), 1):
            if header := re.match(r"\s*\[+\s*([^\W\d][\w -]*?)\s*\]", line):
                table = header[1]
                seen += table == self.table
                if (table, seen) == (self.table, self.index) or (not self.table and table == key):
                    found = found or number
            elif (table, seen) == (self.table, self.index) and _key(line.partition("=")[0]) == key and key:
                return number
        return found


def parse(path: Path) -> tuple[dict[str, Any], Place]:
    """The file's tables, with their keys in lower case, and the place of its top level."""
    text = read_text(path)
    top = Place(path, text, "")
    try:
        return _lowered(tomllib.loads(text), top), top
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply. Remove those that are not needed.") from None
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        at = re.search(r"line (\d+)", str(error))
        number = min(int(at[1]), len(lines)) if at else len(lines)
        line = lines[number - 1].strip(" \t")[:100]
        hint = next(hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
        if "nclosed" in str(error):
            hint = "Put a comma between items, and close each bracket, on this line or the one before."
        reason = str(error).partition(" (at ")[0].lower()
        raise InputError(f"{path}, line {number}: this is not TOML ({reason}): {line!r}. {hint}") from None


def refuse_unknown(keys: Iterable[str], known: Iterable[str], place: Place) -> None:
    """Raise at the first key that is not known, and offer the nearest one that is."""
    known = list(dict.fromkeys(known))
    for key in keys:
        if key not in known:
            advice = suggestion(_OTHER_WORDS[key] if _OTHER_WORDS.get(key) in known else key, known)
            raise place.error(key, f"there is no such key. {advice}")


def validate(model: type[S], table: Any, place: Place) -> S:
    """A table as its model. Every path in it, defaults included, is made absolute from the file's folder."""
    if not isinstance(table, dict):
        raise place.error("", f"write this once, as a table: [{place.table}] on a line, with its keys below")
    refuse_unknown(table, model.model_fields, place)
    values = {key: _spelled(value, model.model_fields[key].annotation) for key, value in table.items()}
    for key, value in values.items():
        annotation = model.model_fields[key].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise place.error(key, f"this is not a switch. Give it a value in place of {str(value).lower()}")
    try:
        section = model.model_validate(values)
    except ValidationError as error:
        raise _explained(error, model, place) from None
    folder = place.path.absolute().parent
    paths = {}
    for key, value in section:
        with place.about(key):
            if (moved := _anchored(value, folder)) is not value:
                paths[key] = moved
    return section.model_copy(update=paths) if paths else section


def _explained(error: ValidationError, model: type[Section], place: Place) -> InputError:
    first = error.errors()[0]
    key, given = str(first["loc"][0]) if first["loc"] else "", first["input"]
    choices = _choices(model.model_fields[key].annotation) if key in model.model_fields else []
    if first["type"] == "missing":
        return place.error(key, "this key is needed. Add it" if len(first["loc"]) == 1 else "the list is too short")
    if first["type"] == "value_error":
        return place.error(key, first["msg"].removeprefix("Value error, "))
    if first["type"] == "literal_error" and choices:
        return place.error(key, f"there is no {given!r}. {suggestion(str(given), choices)}")
    reason = first["msg"].replace("Input should", "it should").replace("Tuple", "the list").partition(", unable")[0]
    return place.error(key, f"{str(given)[:60]!r} will not do: {_REMEDIES.get(first['type'], reason)}")


def _choices(annotation: Any) -> list[str]:
    """The words that a key allows, wherever they are in its type."""
    if get_origin(annotation) is Literal:
        return [word for word in get_args(annotation) if isinstance(word, str)]
    return [word for part in get_args(annotation) for word in _choices(part)]


def _spelled(value: Any, annotation: Any) -> Any:
    """A choice such as "Still" in the letter case that the model wants."""
    if isinstance(value, list) and value and isinstance(value[0], str):
        return [_spelled(item, annotation) for item in value]
    if isinstance(value, str) and (word := value.strip().lower()) != value and word in _choices(annotation):
        return word
    return value


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        if min(str(value)) < " ":
            raise InputError("a backslash in double quotes is an escape. Write the path with forward slashes")
        path = Path(str(value).replace("\\", "/"))  # one site file serves Windows and Linux alike
        return Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else folder / path
    if isinstance(value, tuple) and value and isinstance(value[0], Path):
        return tuple(_anchored(item, folder) for item in value)
    return value


def _key(text: str) -> str:
    return re.sub("[ -]", "_", text.strip().lower())


def _lowered(value: Any, top: Place) -> Any:
    if isinstance(value, list):
        return [_lowered(item, top) for item in value]
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for key, item in value.items():
        if _key(key) in table:
            raise top.error(key, "this is given twice, in different spellings. Keep one spelling")
        table[_key(key)] = _lowered(item, top)
    return table
