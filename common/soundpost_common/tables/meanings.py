"""What the columns of a table of measurements mean."""

import logging
from collections.abc import Mapping
from dataclasses import fields, replace

from soundpost_common.errors import InputError
from soundpost_common.records import MEASUREMENT_KINDS
from soundpost_common.survey import North
from soundpost_common.tables.names import NODE, PLACE, WHEN, Names, plain
from soundpost_common.tables.rows import Sheet

log = logging.getLogger(__name__)

_BY_NORTH = ("compass bearing", "true bearing", "magnetic bearing")
_USUAL: Names = {
    **NODE,
    "east": PLACE["east"],
    "north": PLACE["north"],
    **WHEN,
    "bearing": ("azimuth", "azi", "az", "brg", "direction", "doa", *_BY_NORTH),
    "frequency": ("freq", "f0", "pitch"),
    "event": ("event id", "group", "group id"),
    **PLACE,
    "elevation": ("elevation angle", "el", "elev"),
    "sigma": ("sd", "std", "stdev", "std dev", "standard deviation"),
    "snr": (),
    "kind": (),
}
NAMES: Names = {**_USUAL} | {
    field.name: () for cls in MEASUREMENT_KINDS.values() for field in fields(cls) if field.name not in _USUAL
}
_QUANTITIES = {"bearing": "angle", "frequency": "frequency", "east": "length", "north": "length", "up": "length"}
_UNKNOWN_SIZES = ("samples", "sample", "frames", "ticks", "px", "pixels", "nm")  # nm: nautical miles or nanometres
CHOOSE = "If it has another name, add --column NAME=HEADER."


def settle(sheet: Sheet, chosen: Mapping[str, str], north: North) -> None:
    """Decide what the columns mean where their names leave a doubt, or else say what the doubt is."""
    columns = sheet.columns
    if "kind" in sheet and not any(row.text("kind").lower() in MEASUREMENT_KINDS for row in sheet.rows):
        if "cov" in sheet.header:
            raise InputError(f"{sheet.path}: these are estimates. Give measurements, such as `measure` prints.")
        del columns["kind"]
    for name in columns.keys() - _USUAL.keys() - chosen.keys() if "kind" not in sheet else ():
        if columns[name].header != name:  # an observer's own 'Line' or 'Strength' is not the field that a node reports
            del columns[name]
    if "elevation" in sheet and ("bearing" not in sheet or columns["elevation"].quantity == "length"):
        columns.setdefault("up", columns.pop("elevation"))
    _settle_units(sheet, north)
    _refuse_doubt(sheet)
    _describe(sheet, chosen)


def _settle_units(sheet: Sheet, north: North) -> None:
    columns = sheet.columns
    for name, quantity in _QUANTITIES.items():
        if name in sheet and columns[name].quantity not in ("", quantity):
            raise InputError(
                f"{sheet.path}: the unit of '{columns[name].header}' does not suit the {name}. "
                "Correct it, or say what the column is with --column NAME=HEADER."
            )
    if "bearing" in sheet and columns["bearing"].unit in ("mil", "mils"):
        raise InputError(f"{sheet.path}: a circle may have 6000 or 6400 mils. Give the bearings in degrees.")
    for name in ("east", "north", "up", "time"):
        if name in sheet and columns[name].unit in _UNKNOWN_SIZES:
            raise InputError(f"{sheet.path}: '{columns[name].header}' cannot be converted. Give metres and seconds.")
    if "bearing" in sheet and "mag" in columns["bearing"].header.lower() and north != "magnetic":
        log.warning(
            "%s: '%s' is taken from true north. For a compass, add --north magnetic.",
            sheet.path,
            columns["bearing"].header,
        )
    measured = next((columns[name] for name in ("bearing", "frequency", "time") if name in sheet), None)
    if measured and "sigma" in sheet and not columns["sigma"].quantity:
        columns["sigma"] = replace(columns["sigma"], unit=measured.unit)


def _refuse_doubt(sheet: Sheet) -> None:
    columns = sheet.columns
    for row in sheet.rows if "bearing" in sheet and "frequency" in sheet else ():
        if row.has("bearing") and row.has("frequency") and not row.has("kind"):
            header = columns["frequency"].header
            event = f"{columns['date'].header}+{header}" if "date" in sheet else header
            raise row.error(
                f"there is both a bearing and a frequency. If '{header}' names the source, as a radio collar's does, "
                f'add --column "event={event}". To use only the bearings add --column frequency= , '
                "and to use only the frequencies, as Doppler readings, add --column bearing= ."
            )
    if "bearing" not in sheet and "date" not in sheet and sheet.rows:
        sheet.require("time", remedy=f"Each row needs a bearing, a time and a frequency, or a time alone. {CHOOSE}")


def _describe(sheet: Sheet, chosen: Mapping[str, str]) -> None:
    columns = sheet.columns
    renamed = [
        f"'{column.header}' as {name}"
        for name, column in columns.items()
        if name not in chosen and not plain(column.header).startswith(plain(name))
    ]
    notes = [
        f"Reading {', '.join(renamed)}." if renamed else "",
        f"Not using: {', '.join(sheet.unused)[:300]}." if sheet.unused else "",
        "" if "node" in sheet else "There is no node column, so each place is a node.",
    ]
    if any(notes):
        log.info("%s: %s", sheet.path, " ".join(filter(None, notes)))
