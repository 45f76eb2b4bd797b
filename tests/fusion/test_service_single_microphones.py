"""Bangs and Doppler passes from audio to published records, through real processes and sockets."""

from contextlib import ExitStack

import msgpack
import numpy as np
import pytest
import zmq

import soundpost
from soundpost.simulation import simulate
from soundpost_common.records import as_dict
from soundpost_common.site import load_site
from support.doppler import EPOCH, drive, miss
from support.link import client, get, process
from support.system import eventually, free_ports

PLACES = {"a": [-35, 25], "b": [0, -35], "c": [35, 20], "d": [60, -30]}
SHOT, FIRED = [10, 45], [2, 15]


def test_bangs_and_a_pass_are_published_as_replay_gives_them(tmp_path):
    listen, publish, http = (f"127.0.0.1:{port}" for port in free_ports(3))
    engine = {"sound": "engine", "frequency": 50, "level": 100, "position": [-140, 0], "speed": 14, "course": 90}
    scenario = {
        "simulation": {"duration": 20, "rate": 4000},
        # The long delay is so that a busy machine makes no node late.
        "fusion": {"listen": f"tcp://{listen}", "publish": f"tcp://{publish}", "http": http, "max_delay": 120},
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

    with ExitStack() as stack:
        subscriber = stack.enter_context(client(zmq.SUB, site.fusion.publish, subscribe=b"", reconnect_ivl=10))
        service = stack.enter_context(process("fusion", site.path))
        eventually(lambda: get(site.fusion.http, "/healthz"))
        nodes = [
            stack.enter_context(process("node", site.path, name, "--speed", speed))
            for name, speed in zip(PLACES, (10, 40, 100, 1000), strict=True)
        ]
        assert [node.wait(120) for node in nodes] == [0, 0, 0, 0]
        published = [msgpack.unpackb(subscriber.recv_multipart()[1]) for _ in expected]
        service.terminate()
        assert service.wait(60) == 0
    # A node and a replay cut the audio into different blocks, which can turn the last bit of a time: 0.24 µs.
    for live, record in zip(published, map(as_dict, expected), strict=True):
        assert np.array(live.pop("cov")) == pytest.approx(np.array(record.pop("cov")), rel=0.02)
        assert live == {k: pytest.approx(v, abs=0.005) if isinstance(v, float) else v for k, v in record.items()}
