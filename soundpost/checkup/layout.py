"""Whether the nodes, where they stand and with the microphones that they have, can locate anything."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.spatial import KDTree

from soundpost.checkup.findings import Finding, named
from soundpost_common.arrays import Floats
from soundpost_common.site import Node, Site
from soundpost_common.survey import look_like_degrees
from soundpost_node.detectors.bearing.array import Layout, usable_band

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
_LARGEST_ARRAY, _SMALLEST_ARRAY = 50.0, 0.01  # metres across


def check_layout(site: Site) -> Iterator[Finding]:
    """The geometry of the network."""
    for detector, fewest in _FEWEST.items():
        nodes = [node for node in site.nodes if detector in node.detect]
        if not nodes or any(node.poses or node.gpsd for node in nodes):
            continue
        places = np.array([node.position[:2] for node in nodes])
        widths = np.linalg.svd(places - places.mean(0), compute_uv=False)
        if len(nodes) < fewest and not (detector == "transient" and sum(len(node.mics) > 2 for node in nodes) == 2):
            yield Finding("warning", f"Only {len(nodes)} of the nodes can detect '{detector}'. {_TOO_FEW[detector]}")
        elif len(nodes) > 2 and widths[1] < _THIN * widths[0]:
            yield Finding("warning", f"The '{detector}' nodes stand in a line. {_IN_LINE[detector]} Move one aside.")
    still = [node for node in site.nodes if not (node.poses or node.gpsd)]
    if len(still) < 2:
        return
    places = np.array([node.position for node in still])
    nearest = np.asarray(KDTree(places).query(places, 2)[0])[:, 1]
    if look_like_degrees(places):
        yield Finding(
            "warning", "The positions look like degrees, but are metres. Use the keys latitude and longitude."
        )
    elif twins := [node.id for node, gap in zip(still, nearest, strict=True) if gap < _SAME_SPOT]:
        yield Finding("warning", f"{named(twins)}: at the same place as another. Check position.")
    if far := [node.id for node, gap in zip(still, nearest, strict=True) if gap > 2 * site.fusion.max_range]:
        yield Finding("warning", f"{named(far)}: too far from all others to hear the same source. Check position.")
    for zone in site.zones:
        corners = np.array(zone.polygon)
        outside = np.maximum(np.maximum(corners.min(0) - places[:, :2], places[:, :2] - corners.max(0)), 0)
        if np.linalg.norm(outside, axis=1).min() > site.fusion.max_range:
            yield Finding("warning", f"Zone '{zone.name}' is beyond the hearing of every node. Check its corners.")
    if site.zones and not any("bearing" in node.detect for node in site.nodes):
        yield Finding("warning", "Zones count tracks, which come from bearings, but no node detects 'bearing'.")


def check_zones(site: Site) -> Iterator[Finding]:
    """Each zone's own shape."""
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


def check_nodes(site: Site, rates: Mapping[str, int]) -> Iterator[Finding]:
    """Each node's array and bands, against each other and its lowest rate. Nodes with one fault share a finding."""
    sharing = defaultdict(list)
    for node in site.nodes:
        for finding in (*_array(site, node), *_bands(site, node, rates.get(node.id, node.rate))):
            sharing[finding].append(node.id)
    for finding, ids in sharing.items():
        yield Finding(finding.level, f"{named(ids)}: {finding.message}")


def _array(site: Site, node: Node) -> Iterator[Finding]:
    if "bearing" not in node.detect:
        return
    layout = Layout.of(node.mics)
    if np.ptp(layout.mics[:, :2], axis=0).max() == 0:
        yield Finding("error", "the mics stand one above another, which gives no bearing. Spread them out.")
        return
    if not _SMALLEST_ARRAY <= layout.aperture <= _LARGEST_ARRAY:
        yield Finding("warning", f"the array is {layout.aperture:.3g} m across. Give mics in metres.")
    elif np.linalg.norm(layout.mics.mean(0)[:2]) > max(2 * layout.aperture, 1):
        yield Finding("warning", "the mics are far from [0, 0]. Measure them from the node's own position.")
    if layout.axis is not None:
        yield Finding("note", "the mics are in a line, so it takes other nodes to tell front from back.")
    if node.mic_error > layout.aperture / 4:
        yield Finding("warning", "mic_error is more than a quarter of the array's size. Give it in metres.")
    if (band := site.bearing.band) is not None:
        low, high = usable_band(node.mics, site.speed_of_sound)
        advice = f"Use a band within [{low:.0f}, {high:.0f}], or leave band out."
        if band[1] < 2 * low:
            yield Finding("warning", f"the array is too small for [bearing] band, so bearings will be vague. {advice}")
        elif band[0] > high:
            yield Finding("warning", f"the mics are too far apart for [bearing] band, so bearings may alias. {advice}")


def _bands(site: Site, node: Node, rate: int | None) -> Iterator[Finding]:
    if rate is None:
        return
    keys = {
        "bearing": ("band", site.bearing.band),
        "transient": ("band", site.transient.band),
        "doppler": ("fundamental", site.doppler.fundamental),
    }
    for detector in node.detect:
        key, band = keys[detector]
        if band is None or key not in getattr(site, detector).model_fields_set or band[1] <= rate / 2:
            continue
        limit = f"{rate / 2:g} Hz, the highest that {rate} samples a second can hold"
        if band[0] >= rate / 2:
            yield Finding("error", f"[{detector}] {key} lies above {limit}. Lower it, or record faster.")
        else:
            yield Finding("warning", f"[{detector}] {key} reaches above {limit}. Only the part below is used.")
