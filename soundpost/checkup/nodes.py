"""Whether each node's microphones and sample rate suit the bands that it listens to."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from soundpost.checkup.findings import Finding, named
from soundpost_common.site import Node, Site
from soundpost_node.detectors.bearing.array import Layout, usable_band

_LARGEST_ARRAY, _SMALLEST_ARRAY = 50.0, 0.01  # metres across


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
