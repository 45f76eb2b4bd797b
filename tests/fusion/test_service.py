"""Both services as they are deployed: real processes and sockets."""

import json
import os
import re
import signal
import socket
import subprocess
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import soundpost
from soundpost.stored import stored_estimates, stored_measurements
from soundpost_common import wire
from soundpost_common.errors import InputError
from soundpost_common.records import as_dict
from soundpost_common.service.keys import Keys
from soundpost_common.service.sockets import free_ports
from soundpost_fusion.service.run import run_fusion
from soundpost_node.audio.files import open_recording
from soundpost_node.feeds import PlayedFeed
from soundpost_node.link.spool import Spool
from soundpost_node.service import run_node
from support.link import (
    EPOCH,
    PLACES,
    bearing,
    fusion,
    get,
    in_thread,
    make_site,
    metric,
    process,
    published_live,
    recorded_site,
)
from support.system import eventually, program


def measured(site, node=None):
    found = (wire.as_sent(m) for m in soundpost.measure(site) if node in (None, m.node))
    return sorted(found, key=lambda m: (m.time, m.node))


def stored_count(site):
    return metric(site.fusion.http, "measurements_total")


def test_the_live_service_gives_what_replay_gives(tmp_path):
    site = recorded_site(tmp_path, max_delay=120)  # so that a busy machine makes no node late
    Keys(site).make()
    expected = [as_dict(estimate) for estimate in soundpost.replay(site)]
    assert sum(record["kind"] == "track" for record in expected) > 10
    assert published_live(site, (10, 40, 1000), len(expected)) == [(record["kind"], record) for record in expected]
    assert sorted(json.dumps(as_dict(e)) for e in stored_estimates(site)) == sorted(map(json.dumps, expected))
    assert list(stored_measurements(site)) == measured(site)


def test_killing_either_side_loses_and_doubles_nothing(tmp_path):
    site = recorded_site(tmp_path, seconds=150)
    with process("fusion", site.path) as service:
        eventually(lambda: get(site.fusion.http, "/healthz"))
        with process("node", site.path, "a", "--speed", 6) as node:
            eventually(lambda: stored_count(site) > 35)
            service.kill()
            time.sleep(1)  # so that the node is killed with measurements in its spool
            assert node.poll() is None
    with fusion(site):
        run_node(site, "a", speed=1000)
        assert list(stored_measurements(site)) == measured(site, "a")
        assert metric(site.fusion.http, "measurements_duplicate_total") < 30  # it did not start over
        run_node(site, "a", speed=1000)
        assert metric(site.fusion.http, "measurements_duplicate_total") >= 149  # and once finished, it does
    assert list(stored_measurements(site)) == measured(site, "a")
    with closing(Spool(tmp_path / "a.spool", 1, 1)) as spool:
        assert (spool.count, spool.bookmark) == (0, None)


def test_a_recording_gives_the_same_measurements_at_any_speed(tmp_path):
    """The store knows a repeat by its exact time and value, so not even the last bit may depend on the pace."""
    rng, rate = np.random.default_rng(1), 8000
    samples = rng.normal(0, 0.001, 12 * rate)
    for first in rng.integers(0, 2000, 10) + rate * np.arange(1, 11):
        samples[first : first + 800] += rng.normal(0, 0.2, 800) * np.exp(-np.arange(800) / 100)
    soundfile.write(tmp_path / "a.wav", samples, rate)
    site = make_site(tmp_path, {"a": {"audio": "a.wav", "start": EPOCH + 0.123, "detect": ["transient"]}})
    node, never = (
        site.node("a").model_copy(update={"mics": (), "channels": (1,)}),
        SimpleNamespace(wait=lambda _: False),
    )
    slow, fast = (
        [
            row
            for parcel in PlayedFeed(site, node, None, open_recording(site, node), speed, None).parcels(never)
            for row in parcel.rows
        ]
        for speed in (1.7, 1000)
    )
    assert len(slow) == 10 and slow == fast


@pytest.mark.parametrize(("arguments", "number"), [(["fusion"], signal.SIGINT), (["node", "a"], signal.SIGTERM)])
def test_systemd_is_told_and_a_signal_stops_cleanly(tmp_path, arguments, number):
    site, name = recorded_site(tmp_path, seconds=3), f"soundpost-test-{os.getpid()}"
    environment = {"NOTIFY_SOCKET": f"@{name}"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        with process(
            arguments[0], site.path, *arguments[1:], environment=environment, stderr=subprocess.PIPE
        ) as service:
            assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
            service.send_signal(number)
            assert service.wait(60) == 0 and b"Traceback" not in service.stderr.read()
        eventually(lambda: systemd.recv(99) == b"STOPPING=1")


def test_both_serve_valid_metrics_that_are_all_documented(tmp_path):
    own = f"127.0.0.1:{free_ports(1)[0]}"
    site = recorded_site(tmp_path, seconds=90, node_keys={"a": {"http": own}})
    with in_thread(run_node, site, "a", speed=2, record=tmp_path / "kept"):
        status, _, text = eventually(lambda: get(own, "/healthz"))
        assert (status, json.loads(text)["problems"]) == (503, ["There is no link to fusion."])
        assert get(own, "/metrics", Host="evil.invalid")[0] == 401
        with fusion(site):
            http = site.fusion.http
            eventually(lambda: get(own, "/healthz")[0] == 200 and metric(http, "channel_level_dbfs", channel="5") < 0)
            eventually(lambda: stored_count(site))
            assert [metric(http, "node_up", node=name) for name in PLACES] == [1, 0, 0]
            assert abs(metric(http, "node_clock_offset_seconds")) <= metric(http, "node_round_trip_seconds")
            assert metric(own, "measurements_total", node="a", kind="bearing") > 0
            pages = [get(address, "/metrics")[2] for address in (http, own)]
    assert list((tmp_path / "kept").glob("*.wav"))
    names = {name for page in pages for name in re.findall(r"# TYPE soundpost_(\w+)", page)}
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text().partition("\n## Metrics\n")[2]
    assert names == set(re.findall(r"^\| `(\w+)", manual, re.MULTILINE))
    for page in pages:
        subprocess.run([program("promtool", "prometheus"), "check", "metrics"], input=page, text=True, check=True)


def test_mistakes_get_a_remedy(tmp_path):
    site = make_site(tmp_path, {"b": {"device": "UMC"}})
    for attempt, message in [
        (lambda: run_node(site, "a"), "nothing to listen to"),
        (lambda: run_node(site, "aa"), "Did you mean 'a'"),
        (lambda: run_node(site, "b", speed=2), "--speed does not apply"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    with fusion(site), pytest.raises(InputError, match=r"\[fusion\] listen: cannot listen on .* in use"):
        run_fusion(site)
    with fusion(site), pytest.raises(InputError, match="another fusion service is using this store"):
        run_fusion(make_site(tmp_path))


def test_a_long_backlog_drains_within_fusions_rate_limit_and_past_damaged_rows(tmp_path):
    site = recorded_site(tmp_path, seconds=3)
    backlog = [bearing("a", EPOCH - 10_000 + second) for second in range(4000)]
    with closing(Spool(tmp_path / "a.spool", 10, 1)) as spool:
        rows = [wire.pack(m) for m in backlog]
        spool.append([*rows[:100], b"\xc1 damaged", *rows[100:], b"\x90"], 0.0)
    with fusion(site):
        run_node(site, "a", speed=100)
        assert metric(site.fusion.http, "messages_dropped_total") == 0
    assert list(stored_measurements(site)) == backlog + measured(site, "a")
