"""Reading a site file."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from soundpost_common.geodesy import Frame
from soundpost_common.site.bearing import BearingSettings
from soundpost_common.site.document import Place, parse, refuse_unknown, validate
from soundpost_common.site.doppler import DopplerSettings
from soundpost_common.site.entries import NODE_KEYS, Entry, node_from, table_entries, toml_entries, zone_from
from soundpost_common.site.fusion import FusionSettings
from soundpost_common.site.general import GeneralSettings
from soundpost_common.site.map import MapSettings
from soundpost_common.site.model import Site
from soundpost_common.site.mqtt import MqttSettings
from soundpost_common.site.section import Section
from soundpost_common.site.transient import TransientSettings
from soundpost_common.survey import North, Survey
from soundpost_common.times import parse_zone

_HIGHEST = 1e5  # metres; a wilder height is left for its node to refuse

SECTIONS: dict[str, type[Section]] = {
    "fusion": FusionSettings,
    "bearing": BearingSettings,
    "doppler": DopplerSettings,
    "transient": TransientSettings,
    "map": MapSettings,
    "mqtt": MqttSettings,
}
TABLES = ("site", *SECTIONS, "node", "zone")


def load_site(path: Path | str) -> Site:
    """Read a site file, or the site.toml in a folder.

    Audio, poses and keys are not opened here, so one file serves machines that each hold only their own.

    Raises:
        InputError: with the file, the line, the key, the reason and a suggestion.
    """
    path = Path(path)
    if path.is_dir():
        path /= "site.toml"
    return site_from(*parse(path))


def as_site(site: Site | Path | str) -> Site:
    """A site, read from its file if need be."""
    return site if isinstance(site, Site) else load_site(site)


def surveyed_headings(site: Site) -> tuple[North, dict[str, float]]:
    """The north that a site's file counts from, and each node's heading as it is written there."""
    tables, top = parse(site.path)
    general = _general(tables, top)
    entries = zip(site.nodes, _node_entries(tables, top, general), strict=True)
    return general.north, {node.id: float(entry.get("heading", 0)) for node, (entry, _) in entries}


def site_from(tables: dict[str, Any], top: Place) -> Site:
    """A site from the tables of its file, as `document.parse` gives them."""
    path = top.path
    _refuse_strays(tables, top)
    general = _general(tables, top)
    sections: dict[str, Any] = {
        name: validate(model, tables.get(name, {}), replace(top, table=name))
        for name, model in SECTIONS.items()
        if name in tables or name != "mqtt"
    }
    entries = _node_entries(tables, top, general)
    height = _first_height(entries, on_grid=general.crs is not None)
    frame = None
    if general.origin:
        frame = Frame(*general.origin[:2], general.origin[2] if len(tables["site"]["origin"]) == 3 else height)
    with replace(top, table="site").about("crs"):
        survey = Survey(frame, general.crs, general.north, general.declination, height)
    nodes = tuple(node_from(entry, place, general, survey) for entry, place in entries)
    _refuse_twins([node.id for node in nodes], entries, "id")
    zone_entries = list(toml_entries(tables.get("zone", []), top, "zone"))
    zones = tuple(zone_from(entry, place, survey) for entry, place in zone_entries)
    _refuse_twins([zone.name for zone in zones], zone_entries, "name")
    return Site(
        path=path.absolute(),
        name=general.name or path.stem,
        frame=survey.frame,
        speed_of_sound=general.sound_speed,
        wind=general.wind,
        timezone=parse_zone(general.timezone) if general.timezone else None,
        nodes=nodes,
        zones=zones,
        **sections,
    )


def _general(tables: dict[str, Any], top: Place) -> GeneralSettings:
    return validate(GeneralSettings, tables.get("site", {}), replace(top, table="site"))


def _refuse_strays(tables: dict[str, Any], top: Place) -> None:
    """Refuse unknown tables, and say where a key belongs that stands above all tables."""
    for key, value in tables.items():
        if key != "nodes" and not isinstance(value, dict):
            _refuse_misplaced(key, top)
    refuse_unknown(tables, TABLES, top)


def _refuse_misplaced(key: str, place: Place) -> None:
    models: dict[str, type[Section]] = {"site": GeneralSettings, **SECTIONS}
    if homes := [f"[{name}]" for name, model in models.items() if key in model.model_fields]:
        raise place.error(key, f"this key belongs elsewhere. Move it below a line that says {' or '.join(homes)}")


def _node_entries(tables: dict[str, Any], top: Place, general: GeneralSettings) -> list[Entry]:
    """The nodes of the table file and of the site file. A [[node]] with the id of a row adds keys to that row."""
    entries = list(table_entries(general.nodes)) if general.nodes else []
    rows = {entry.get("id"): index for index, (entry, _) in enumerate(entries)}
    for entry, place in toml_entries(tables.get("node", []), top, "node"):
        for key in sorted(entry.keys() - {*NODE_KEYS, "name"}):  # what is added at the file's end lands in a node
            _refuse_misplaced(key, place)
        if (index := rows.pop(str(entry.get("id")), None)) is None:
            entries.append((entry, place))
            continue
        row, row_place = entries[index]
        paths = {key: str(row_place.path.parent / row[key]) for key in ("audio", "poses") if key in row}
        entries[index] = (row | paths | entry, place)
    if not entries:
        raise top.error("node", 'there are no nodes. Add [[node]] with id = "gate" and position = [0, 0] below it')
    if general.origin is None and general.crs is None:
        in_metres = [place for entry, place in entries if "position" in entry]
        if in_metres and any("latitude" in entry and "position" not in entry for entry, _ in entries):
            raise in_metres[0].error("position", "other nodes are in degrees. Add origin to [site], to tie the two")
    return entries


def _first_height(entries: Iterable[Entry], *, on_grid: bool) -> float:
    """The height for an origin that the file gives none, so that a node without one is not put at sea level."""
    for entry, _ in entries:
        match entry:
            case {"height": int() | float() as height} | {"position": [_, _, int() | float() as height]}:
                if on_grid or "position" not in entry:
                    return float(height) if abs(height) < _HIGHEST else 0.0
    return 0.0


def _refuse_twins(names: Iterable[str], entries: Iterable[Entry], key: str) -> None:
    """Letter case does not count, since some file systems ignore it."""
    seen = set()
    for name, (_, place) in zip(names, entries, strict=True):
        if name.casefold() in seen:
            raise place.error(key, f"an earlier {place.table} has this {key} too. Give each its own")
        seen.add(name.casefold())
