"""The map's files, and the same map as one HTML text that needs no server."""

import base64
import json
from importlib.resources import files
from pathlib import Path
from typing import Any

from soundpost_fusion.web.documents import to_json

STATIC = Path(__file__).parent / "static"
LEAFLET = Path(str(files("js_lib_leaflet"))) / "static" / "js_lib_leaflet"


def standalone_map(recording: dict[str, Any]) -> str:
    """The map with its scripts and data inside it. `recording` has `site`, `stored`, `estimates` and `measurements`."""
    modules = {
        f"soundpost/{path.name}": _data_address(path.read_text("utf-8").replace('from "./', 'from "soundpost/'))
        for path in sorted(STATIC.glob("*.js"))
    }
    data = to_json(recording).replace("<", "\\u003c")
    inlined = {
        '<link rel="stylesheet" href="leaflet/leaflet.css">': f"<style>{_text(LEAFLET / 'leaflet.css')}</style>",
        '<link rel="stylesheet" href="static/map.css">': f"<style>{_text(STATIC / 'map.css')}</style>",
        '<script defer src="leaflet/leaflet.js"></script>': f"<script>{_text(LEAFLET / 'leaflet.js')}</script>",
        '<script type="module" src="static/main.js"></script>': (
            f'<script type="importmap">{json.dumps({"imports": modules})}</script>'
            '<script type="module">import "soundpost/main.js";</script>'
            f'<script type="application/json" id="recording">{data}</script>'
        ),
    }
    page = _text(STATIC / "index.html")
    for tag, content in inlined.items():
        page = page.replace(tag, content)
    return page


def _text(path: Path) -> str:
    return path.read_text("utf-8")


def _data_address(script: str) -> str:
    return "data:text/javascript;base64," + base64.b64encode(script.encode()).decode()
