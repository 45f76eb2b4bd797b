"""Bangs and Doppler passes from audio to published records, through real processes and sockets."""

import numpy as np
import pytest

import soundpost
from soundpost.simulation import simulate
from soundpost_common.records import as_dict
from soundpost_common.site import load_site
from support.doppler import EPOCH, drive, miss
from support.link import free_addresses, published_live

PLACES = {"a": [-35, 25], "b": [0, -35], "c": [35, 20], "d": [60, -30]}
SHOT, FIRED = [10, 45], [2, 15]


def test_bangs_and_a_pass_are_published_as_replay_gives_them(tmp_path):
    engine = {"sound": "engine", "frequency": 50, "level": 100, "position": [-140, 0], "speed": 14, "course": 90}
    scenario = {
        "simulation": {"duration": 20, "rate": 4000},
        # The long delay is so that a busy machine makes no node late.
        "fusion": free_addresses() | {"max_delay": 120},
        "doppler": {"fundamental": [35, 70]},
        "node": [{"id": name, "position": place, "detect": ["doppler", "transient"]} for name, place in PLACES.items()],
        "source": [{"id": "car", **engine}, {"id": "gun", "sound": "bang", "position": SHOT, "times": FIRED}],
    }
    site = load_site(simulate(scenario, tmp_path, seed=1).site)
    expected = list(soundpost.replay(site))
    assert sorted(record.kind for record in expected) == ["event", "event", "pass"]
    for event, fired in zip((record for record in expected if record.kind == "event"), FIRED, strict=True):
        assert abs(event.position - SHOT).max() < 1 and abs(event.time - EPOCH - fired) < 0.005
    assert miss(next(record for record in expected if record.kind == "pass"), drive(radius=1e9)) < 1

    published = [record for _, record in published_live(site, (10, 40, 100, 1000), len(expected))]
    # A node and a replay cut the audio into different blocks, which can turn the last bit of a time: 0.24 µs.
    for live, record in zip(published, map(as_dict, expected), strict=True):
        assert np.array(live.pop("cov")) == pytest.approx(np.array(record.pop("cov")), rel=0.02)
        assert live == {k: pytest.approx(v, abs=0.005) if isinstance(v, float) else v for k, v in record.items()}
