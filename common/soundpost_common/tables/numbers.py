"""Numbers as people type them: decimal commas, grouped thousands, and degrees with minutes and seconds."""

import re
from collections.abc import Iterable
from typing import Literal

Decimal = Literal[".", ","]

_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_SIMPLE = re.compile(r"[+-]?(?:\d+([.,])\d*|([.,])\d+|\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PART = r"(\d+(?:[.,]\d+)?)"
_DEGREES = re.compile(
    rf"([NSEW+-]?)\s*{_PART}(?:[°ºd:\s]+{_PART}(?:['\u2032m:\s]+{_PART})?)?[°º'\"\u2032\u2033\u201d\s]*([NSEW]?)"
)


def decimal_mark(cells: Iterable[str]) -> Decimal | None:
    """The decimal mark of numbers that were written alike, where they give it away and do not disagree."""
    marks = set()
    for cell in cells:
        text = _tidy(cell)
        if _EITHER.fullmatch(text):
            continue
        if match := _SIMPLE.fullmatch(text):
            marks.add(match[1] or match[2])
        elif match := _GROUPED.fullmatch(text):
            marks.add(match[3] or {".": ",", ",": "."}.get(match[2]))
    if ("." in marks) == ("," in marks):
        return None
    return "." if "." in marks else ","


def parse_number(cell: str, decimal: Decimal | None) -> float:
    """One number. `decimal` settles whether 1,234 is above a thousand; a `ValueError` gives the reason and remedy."""
    text = _tidy(cell)
    if match := _EITHER.fullmatch(text):
        if decimal is None and match[1] == ",":
            raise ValueError("may have a decimal comma or a thousands comma. Write it with a decimal point, or none.")
        return float(text.replace(match[1], "." if match[1] == (decimal or ".") else ""))
    if _SIMPLE.fullmatch(text):
        return float(text.replace(",", "."))
    if match := _GROUPED.fullmatch(text):
        return float(f"{match[1].replace(match[2], '')}.{match[4] or 0}")
    raise ValueError("is not a number. Correct it, or leave the cell empty.")


def parse_degrees(cell: str, hemispheres: str) -> float:
    """A latitude (hemispheres 'NS') or longitude ('EW'), such as -105.0865 or 105°05'11.4"W."""
    text = cell.translate(_TIDY).strip()
    if _SIMPLE.fullmatch(text):
        return float(text.replace(",", "."))
    if match := _DEGREES.fullmatch(text):
        side = match[1] + match[5]
        degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups()[1:4])
        if side in ("", "+", "-", *hemispheres) and max(minutes, seconds) < 60:
            return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", hemispheres[1]) else 1)
    raise ValueError(f"is not in degrees. Write it as in -40.5734 or 40°34'24\"{hemispheres[1]}.")


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().lstrip("'").rstrip("°º ")
