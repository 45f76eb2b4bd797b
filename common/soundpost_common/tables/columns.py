"""Which column of a header holds each wanted value."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from soundpost_common.errors import InputError, suggestion
from soundpost_common.tables.names import UNITS, Names, plain, split_unit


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


def match_columns(path: Path, header: list[str], names: Names, choices: Mapping[str, str] | None) -> dict[str, Column]:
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
