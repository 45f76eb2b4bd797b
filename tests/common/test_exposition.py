"""Our /metrics text, as Prometheus's own client reads it."""

import math

from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from soundpost_common.service.exposition import family, health_families, histogram
from soundpost_common.site import Node
from soundpost_common.wire import Status


def samples(text):
    return [(s.name, s.labels, s.value) for found in text_string_to_metric_families(text) for s in found.samples]


@given(st.text('ab"\\\n{},= é#', max_size=8), st.floats(allow_nan=False, allow_infinity=False))
def test_users_text_stays_text(zone, value):
    text = family("zone_occupancy", "Tracks.", {zone: value, "unknown": None, "endless": math.inf}, "zone")
    assert samples(text) == [("soundpost_zone_occupancy", {"zone": zone}, value)]


def test_flags_and_histograms():
    assert samples(family("up", "Whether.", True)) == [("soundpost_up", {}, 1)]
    found = samples(histogram("wait_seconds", "Waits.", (0.1, 1.0, math.inf), [2, 0, 1], 7.5))
    assert [(labels.get("le"), value) for _, labels, value in found] == [
        *(("0.1", 2), ("1.0", 2), ("+Inf", 3)),
        *((None, 7.5), (None, 3)),
    ]


def test_levels_and_faults_go_by_the_inputs_channel_numbers():
    node = Node(id="a", position=(0, 0, 0), channels=(2, 5))
    text = "".join(health_families([(node, Status(levels=(-200.0, -30.0), faults={2: "dead"}))]))
    found = [(labels["channel"], value) for _, labels, value in samples(text) if "channel" in labels]
    assert found == [("2", -200), ("5", -30), ("2", 1)]
