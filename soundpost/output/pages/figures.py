"""The look that all figures share, which is that of the live map."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from soundpost_common.site import Site

INK, SOFT, USED, REJECTED, EVENT, PASS = "#17212b", "#5d6b78", "#0d9488", "#dc2626", "#d9480f", "#7c3aed"
TRACKS = ("#2563eb", "#c026d3", "#a16207", "#0e7490", "#4d7c0f", "#be185d")
WIDTH = 11.0  # inches
_LONGEST_NAME = 30
_MOST_NAMES = 40  # of nodes on a map


@contextmanager
def styled() -> Iterator[None]:
    """Draw inside this. Text is left for the browser to set, so names in any script show, and $ is no formula."""
    style: dict[Any, Any] = {
        "svg.fonttype": "none",
        "svg.hashsalt": "soundpost",  # or the ids in a picture are random, and no two pages are alike
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 9.5,
        "axes.titlesize": 10,
        "axes.titleweight": "bold",
        "axes.titlelocation": "left",
        "axes.edgecolor": "#b8c1c9",
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-6, 9),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.color": "#e8ecef",
        "legend.frameon": False,
        "figure.constrained_layout.use": True,
        **dict.fromkeys(("axes.labelcolor", "xtick.color", "ytick.color"), SOFT),
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def image(figure: Figure, description: str) -> str:
    """A figure as markup with the picture inside it."""
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def panels(count: int, height: float, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure of so many small plots, each `height` inches tall."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, rows * height + 0.5))
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def short(name: str) -> str:
    """A name that fits in a figure. Both ends are kept, since either may tell it from the others."""
    name, half = "".join(filter(str.isprintable, name)), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def draw_site(axes: Axes, site: Site) -> None:
    """Nodes and zones on axes of metres."""
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "bbox": backing, "in_layout": False}
    for zone in site.zones:
        axes.add_patch(Polygon(zone.polygon, fill=False, edgecolor=INK, linestyle=":", linewidth=1.3, zorder=3))
        corner = min(zone.polygon, key=lambda corner: corner[1])
        axes.annotate(short(zone.name), corner, (0, -12), color=SOFT, **style)
    east, north = ([node.position[axis] for node in site.nodes] for axis in (0, 1))
    few = len(site.nodes) <= _MOST_NAMES
    axes.scatter(east, north, 55 if few else 12, INK, marker="s", edgecolors="white", zorder=6, label="Node")
    for node in site.nodes if few else ():
        axes.annotate(short(node.id), node.position[:2], (0, 8), zorder=6, **style)
    axes.set(xlabel="East (m)", ylabel="North (m)")
