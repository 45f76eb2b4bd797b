"""What the map is told, as JSON. docs/monitoring.md describes each document."""

import json
from typing import Any

from soundpost_common.records import as_dict
from soundpost_common.site import Site
from soundpost_fusion.live import Judged


def to_json(document: Any) -> str:
    """One line of strict JSON, with null for any number that is not finite."""
    try:
        return json.dumps(document, allow_nan=False, separators=(",", ":"))
    except ValueError:
        return to_json(json.loads(json.dumps(document), parse_constant=lambda _: None))


def site_document(site: Site) -> dict[str, Any]:
    """What does not change while the service runs. Addresses, paths and keys are left out."""
    frame = site.frame
    return {
        "name": site.name,
        "origin": None if frame is None else [frame.latitude, frame.longitude, frame.height],
        "timezone": site.timezone and (str(site.timezone).removeprefix("UTC") or "UTC"),
        "snapshot": site.bearing.snapshot,
        "nodes": [
            {"id": node.id, "heading": node.heading, "detect": node.detect}
            | dict(zip(("east", "north", "up"), node.position, strict=True))
            for node in site.nodes
        ],
        "zones": [{"name": zone.name, "polygon": zone.polygon} for zone in site.zones],
        "map": site.map.model_dump() if site.map.tiles and frame else None,
    }


def judged_document(judged: Judged) -> dict[str, Any]:
    """A measurement as `measure` prints it, with the engine's verdict where it gave one."""
    verdict = {"used": judged.used, "residual": judged.residual}
    return as_dict(judged.measurement) | {key: value for key, value in verdict.items() if value is not None}
