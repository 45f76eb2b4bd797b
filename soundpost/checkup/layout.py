"""Whether the nodes, where they stand, can locate anything."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from soundpost.checkup.findings import Finding, named
from soundpost_common.arrays import Floats
from soundpost_common.site import Node, Site
from soundpost_common.survey import look_like_degrees

_FEWEST = {"bearing": 2, "transient": 3, "doppler": 3}
_TOO_FEW = {
    "bearing": "One still array gives directions, but no positions.",
    "transient": "It takes three to locate a bang, and four to check the answer.",
    "doppler": "One gives only speed and distance, and two leave a mirror image.",
}
_IN_LINE = {
    "bearing": "Sources near that line cannot be located.",
    "transient": "A bang cannot be told from its mirror image.",
    "doppler": "A pass cannot be told from its mirror image.",
}
_THIN = 0.03  # a layout this much narrower than it is long acts as a line
_TOUCHING = 1e-3  # m^4; rounding must not make two edges that share a corner cross
_SAME_SPOT = 0.5  # metres


def check_layout(site: Site) -> Iterator[Finding]:
    """The geometry of the network and of its zones."""
    for detector in _FEWEST:
        yield from _spread([node for node in site.nodes if detector in node.detect], detector)
    if len(still := [node for node in site.nodes if not node.moves]) > 1:
        places = np.array([node.position for node in still])
        yield from _spacing(still, places, site.fusion.max_range)
        yield from _zones_heard(site, places[:, :2])
    yield from _zone_shapes(site)


def _spread(nodes: Sequence[Node], detector: str) -> Iterator[Finding]:
    """Whether the nodes that share a detector are enough, and stand out of line."""
    if not nodes or any(node.moves for node in nodes):
        return
    places = np.array([node.position[:2] for node in nodes])
    widths = np.linalg.svd(places - places.mean(0), compute_uv=False)
    two_arrays = detector == "transient" and sum(len(node.mics) > 2 for node in nodes) == 2
    if len(nodes) < _FEWEST[detector] and not two_arrays:
        yield Finding("warning", f"Only {len(nodes)} of the nodes can detect '{detector}'. {_TOO_FEW[detector]}")
    elif len(nodes) > 2 and widths[1] < _THIN * widths[0]:
        yield Finding("warning", f"The '{detector}' nodes stand in a line. {_IN_LINE[detector]} Move one aside.")


def _spacing(nodes: Sequence[Node], places: Floats, max_range: float) -> Iterator[Finding]:
    nearest = np.asarray(KDTree(places).query(places, 2)[0])[:, 1]
    if look_like_degrees(places):
        yield Finding(
            "warning", "The positions look like degrees, but are metres. Use the keys latitude and longitude."
        )
    elif twins := [node.id for node, gap in zip(nodes, nearest, strict=True) if gap < _SAME_SPOT]:
        yield Finding("warning", f"{named(twins)}: at the same place as another. Check position.")
    if far := [node.id for node, gap in zip(nodes, nearest, strict=True) if gap > 2 * max_range]:
        yield Finding("warning", f"{named(far)}: too far from all others to hear the same source. Check position.")


def _zones_heard(site: Site, places: Floats) -> Iterator[Finding]:
    for zone in site.zones:
        corners = np.array(zone.polygon)
        outside = np.maximum(np.maximum(corners.min(0) - places, places - corners.max(0)), 0)
        if np.linalg.norm(outside, axis=1).min() > site.fusion.max_range:
            yield Finding("warning", f"Zone '{zone.name}' is beyond the hearing of every node. Check its corners.")
    if site.zones and not any("bearing" in node.detect for node in site.nodes):
        yield Finding("warning", "Zones count tracks, which come from bearings, but no node detects 'bearing'.")


def _zone_shapes(site: Site) -> Iterator[Finding]:
    for zone in site.zones:
        if look_like_degrees(zone.polygon):
            yield Finding("warning", f"Zone '{zone.name}': its corners look like degrees. Use polygon_degrees.")
        elif _crosses_itself(np.array(zone.polygon)):
            yield Finding("warning", f"Zone '{zone.name}': its edges cross. List the corners in order round it.")


def _crosses_itself(corners: Floats) -> bool:
    """Two edges cross where the ends of each lie on either side of the other."""
    starts = corners[:, 0] + 1j * corners[:, 1]
    ends = np.roll(starts, -1)
    for start, end in zip(starts, ends, strict=True):
        along, others = np.conj(end - start), np.conj(ends - starts)
        parts_them = (along * (starts - start)).imag * (along * (ends - start)).imag < -_TOUCHING
        is_parted = (others * (start - starts)).imag * (others * (end - starts)).imag < -_TOUCHING
        if (parts_them & is_parted).any():
            return True
    return False
