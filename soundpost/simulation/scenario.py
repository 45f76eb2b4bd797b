"""Reading a scenario: a site file with sources, and with what is really true of its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from soundpost.simulation.tables import Actual, Errors, Recording, Source, Travel
from soundpost_common.site import Node, Site
from soundpost_common.site.document import Place, parse, refuse_unknown, validate
from soundpost_common.site.entries import NODE_KEYS, toml_entries
from soundpost_common.site.load import TABLES, site_from

_OWN_TABLES = ("simulation", "errors", "source")
_OWN_NODE_KEYS = ("actual", *Travel.model_fields)
_WRITTEN_NODE_KEYS = ("audio", "start", "device", "poses", "gpsd")
_FASTEST_NODE = 250.0  # m/s; it must not outrun the sound


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. `site_tables` are the parts of it that go into the site file; the rest is by node id."""

    site: Site
    site_tables: Mapping[str, Any]
    recording: Recording
    errors: Errors
    sources: tuple[tuple[Source, Place], ...]
    travel: Mapping[str, Travel]
    actual: Mapping[str, Actual]


ScenarioLike = Scenario | Mapping[str, Any] | Path | str


def load_scenario(scenario: ScenarioLike) -> Scenario:
    """Check a scenario file, or a dictionary laid out like one, whose paths are relative to the working folder."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        tables, top = dict(scenario), Place(Path("scenario"), "", "")
    else:
        tables, top = parse(Path(scenario))
    refuse_unknown(tables, [*TABLES, *_OWN_TABLES], top)
    recording = validate(Recording, tables.get("simulation", {}), replace(top, table="simulation"))
    errors = validate(Errors, tables.get("errors", {}), replace(top, table="errors"))
    general = tables.get("site")
    for key, remedy in (("crs", "Give places in metres from the origin"), ("nodes", "List them as [[node]] tables")):
        if isinstance(general, dict) and key in general:
            raise replace(top, table="site").error(key, f"a scenario cannot have this key. {remedy}")
    entries = list(toml_entries(tables.get("node", []), top, "node"))
    travels = [_travel(entry, place) for entry, place in entries]
    site_tables: dict[str, Any] = {"site": {}} | {name: tables[name] for name in tables if name not in _OWN_TABLES}
    site_tables["node"] = [_site_entry(entry) for entry, _ in entries]
    site = site_from(site_tables, top)
    site_tables["site"] = {"name": site.name, **(general or {})}
    return Scenario(
        site=site,
        site_tables=site_tables,
        recording=recording,
        errors=errors,
        sources=_sources(tables.get("source", []), top),
        travel={node.id: travel for node, travel in zip(site.nodes, travels, strict=True)},
        actual={node.id: _actual(node, *entry) for node, entry in zip(site.nodes, entries, strict=True)},
    )


def _travel(entry: dict[str, Any], place: Place) -> Travel:
    refuse_unknown(entry, [*NODE_KEYS, *_OWN_NODE_KEYS], place)
    travel = validate(Travel, {key: entry[key] for key in Travel.model_fields if key in entry}, place)
    if travel.speed and travel.path is None:
        raise place.error("speed", "a moving node needs a path, as in path = [[0, 0], [200, 50]]")
    if travel.speed > _FASTEST_NODE:
        raise place.error("speed", f"keep a node under {_FASTEST_NODE:g} m/s")
    return travel


def _site_entry(entry: dict[str, Any]) -> dict[str, Any]:
    """A node as the site file has it. A real site's inputs are dropped, so that it can serve as a scenario."""
    kept = {key: value for key, value in entry.items() if key not in (*_OWN_NODE_KEYS, *_WRITTEN_NODE_KEYS)}
    if "path" in entry and not kept.keys() & {"position", "latitude"}:
        kept["position"] = list(entry["path"][0])
    return kept


def _actual(node: Node, entry: dict[str, Any], place: Place) -> Actual:
    if not isinstance(table := entry.get("actual", {}), dict):
        raise place.error("actual", "give a table, as in actual = { heading = 4 }")
    actual = validate(Actual, table, replace(place, title=f"{place.title} actual"))
    if max(actual.dead, default=0) > len(node.channels):
        raise place.error("actual", f"dead counts microphones from 1, and this node has {len(node.channels)}")
    return actual


def _sources(tables: Any, top: Place) -> tuple[tuple[Source, Place], ...]:
    sources: dict[str, tuple[Source, Place]] = {}
    for entry, place in toml_entries(tables, top, "source"):
        source = validate(Source, {"id": f"source-{place.index + 1}", **entry}, place)
        if source.id in sources:
            raise place.error("id", "an earlier source has this id too. Give each its own")
        sources[source.id] = source, place
    return tuple(sources.values())
