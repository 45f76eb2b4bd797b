"""A site's plan: the area to judge, and the bound and beams over it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soundpost.planning.coverage import Coverage, Kind, Sensing, best_place, least_error
from soundpost.planning.patterns import Beam, beams
from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import InputError
from soundpost_common.site import Site, as_site

BEARING_SIGMA = 2.0  # degrees; a small array outdoors, with its heading from a compass
ARRIVAL_SIGMA = 0.003  # seconds; a metre of path, from survey error and uneven air
HEARING_RANGE = 500.0  # metres
_CELLS = 200  # along the longer side of the map


@dataclass(frozen=True)
class Plan:
    """Maps over a grid of `east` by `north`. `area` (north, east) marks the cells that the figures are about."""

    site: Site
    max_range: float
    east: Floats
    north: Floats
    area: Mask
    coverages: tuple[Coverage, ...]
    beams: tuple[Beam, ...]

    def write(self, path: Path | str) -> None:
        """Write the plan as one self-contained HTML page."""
        from soundpost.planning.page import write_plan  # the page needs this class, and is slow to load

        write_plan(self, Path(path))


def plan(
    site: Site | Path | str,
    *,
    bearing_sigma: float = BEARING_SIGMA,
    arrival_sigma: float = ARRIVAL_SIGMA,
    max_range: float | None = None,
) -> Plan:
    """The best that a site's nodes could do, for a still source at their mean height. No audio is needed.

    The area judged is the site's zones if it has any, or else the ground around the nodes.

    Args:
        bearing_sigma: degrees of error in one bearing.
        arrival_sigma: seconds of error in one time of arrival.
        max_range: metres within which a node hears the source. By default it is the site file's `max_range` if
            that is set, or else 500.
    """
    site = as_site(site)
    if max_range is None:
        max_range = site.fusion.max_range if "max_range" in site.fusion.model_fields_set else HEARING_RANGE
    given = {"bearing sigma": bearing_sigma, "arrival sigma": arrival_sigma, "range": max_range}
    for name, value in given.items():
        if not 1e-7 <= value <= 1e7:
            raise InputError(f"The {name} must be a positive number of a sensible size, not {value:g}.")
    east, north, area = _grid(site, max_range)
    flat = np.stack(np.meshgrid(east, north), -1).reshape(-1, 2)
    kinds: dict[str, tuple[Kind, float, float]] = {
        "bearing": ("bearing", bearing_sigma, 1.0),
        "transient": ("arrival", arrival_sigma, site.speed_of_sound),
    }
    coverages = []
    for detector, (kind, sigma, scale) in kinds.items():
        if not (nodes := [node for node in site.nodes if detector in node.detect]):
            continue
        sensing, places = Sensing(kind, sigma * scale, max_range), np.array([node.position for node in nodes])
        points = np.column_stack([flat, np.full(len(flat), places[:, 2].mean())])
        fisher = sensing.total(points, places)
        best = best_place(sensing, points[area.ravel()], places, flat[0], flat[-1])
        added = fisher if best is None else fisher + sensing.information(points, best)
        error, next_error = (least_error(each).reshape(area.shape) for each in (fisher, added))
        next_node = None if best is None else (float(best[0]), float(best[1]))
        coverages.append(Coverage(kind, sigma, tuple(node.id for node in nodes), error, next_node, next_error))
    if not coverages:
        raise InputError(f'{site.path}: plans are for bearings and arrivals. Add "transient" or "bearing" to detect.')
    return Plan(site, max_range, east, north, area, tuple(coverages), beams(site))


def _grid(site: Site, max_range: float) -> tuple[Floats, Floats, Mask]:
    """A map with a margin round the nodes and zones, of half their extent but no more than is heard."""
    corners = np.array([node.position[:2] for node in site.nodes] + [c for zone in site.zones for c in zone.polygon])
    extent = float(np.ptp(corners, axis=0).max())
    margin = min(extent / 2, max_range) if extent > 1 else max_range
    step = (extent + 2 * margin) / _CELLS
    east, north = (np.arange(side.min() - margin, side.max() + margin + step / 2, step) for side in corners.T)
    if not site.zones:
        return east, north, np.ones((len(north), len(east)), bool)
    import matplotlib.path  # slow to load, which --help should not be

    cells = np.stack(np.meshgrid(east, north), -1).reshape(-1, 2)
    area = np.zeros(len(cells), bool)
    for zone in site.zones:
        area |= matplotlib.path.Path(zone.polygon).contains_points(cells)
        area[np.linalg.norm(cells - zone.polygon[0], axis=1).argmin()] = True  # a zone may be smaller than a cell
    return east, north, area.reshape(len(north), len(east))
