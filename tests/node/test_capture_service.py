"""From sound to bearings: a live node that records, and the replay of one that moves."""

import json
import math

import numpy as np
import pytest
import soundfile

from soundpost import measure, replay
from soundpost_common.site import load_site
from soundpost_node.audio.block import Block
from soundpost_node.audio.files import open_recording
from soundpost_node.audio.recorder import Recorder
from support.link import get, metric, process, write_site
from support.pulse import RATE, pulse_server
from support.system import eventually, soundpost

MICS = np.array([[0, 0.4], [0.35, 0.05], [0.1, -0.35], [-0.35, -0.1]])
ARRAY = f"mics = {MICS.tolist()}\n"
START = 1_780_000_000


def hum(times):
    """A source's pressure at the times at which it left it: forty tones between 80 and 450 Hz."""
    generator = np.random.default_rng(0)
    tones = zip(generator.uniform(80, 450, 40), generator.uniform(0, 2 * np.pi, 40), strict=True)
    return sum(0.02 * np.sin(2 * np.pi * pitch * times + phase) for pitch, phase in tones)


def hiss(shape):
    return np.random.default_rng(1).normal(0, 0.01, shape)


def far_source(bearing):
    """Two minutes of eight channels, of which the second to fifth are the array."""
    lead = MICS @ [math.sin(math.radians(bearing)), math.cos(math.radians(bearing))] / 343
    samples = hiss((4 * RATE, 8))
    samples[:, 1:5] += hum(np.arange(4 * RATE)[:, None] / RATE + lead)
    return np.tile(samples.astype(np.float32), (30, 1))


def test_a_live_node_outlasts_its_device_and_its_recording_replays(tmp_path):
    gate = {"id": "gate", "position": [0, 0], "mics": MICS.tolist(), "channels": [2, 3, 4, 5]}
    made = write_site(tmp_path, [gate | {"device": "pulse", "rate": RATE, "audio": "kept"}])
    site, http = made.path, made.fusion.http
    with (
        pulse_server() as server,
        process("fusion", site),
        process("node", site, "gate", "--record", tmp_path / "kept", environment=server.environment) as node,
    ):
        eventually(lambda: get(http, "/healthz"))
        for bearing in (70, 200):
            eventually(lambda: metric(http, "node_problems"))
            enough = metric(http, "measurements_total") + 5
            server.kill()
            server.start()
            server.play(far_source(bearing))
            eventually(lambda enough=enough: metric(http, "measurements_total") >= enough, 100)
            if bearing == 70:
                server.kill()
        eventually(lambda: metric(http, "audio_gaps_total", cause="stall"))
        node.terminate()
        assert node.wait(60) == 0
    stored = soundpost("export", site, "--measurements", "--format", "jsonl").stdout
    live = [(record["time"], record["bearing"]) for record in map(json.loads, stored.splitlines())]
    again = [(each.time, each.bearing) for each in measure(site)]
    for times, bearings in (np.transpose(live), np.transpose(again)):
        first, second = times[abs(bearings - 70) < 2], times[abs(bearings - 200) < 2]
        assert min(len(first), len(second)) >= 3
        assert first.max() < second.min()
    assert again[0][0] == pytest.approx(live[0][0], abs=1)


def test_replay_times_a_fast_cards_recording_as_the_node_did(tmp_path):
    (tmp_path / "site.toml").write_text('[[node]]\nid = "gate"\nposition = [0, 0]\nchannels = [6, 2]\naudio = "."\n')
    site, samples = load_site(tmp_path), hiss((700_000, 2)).astype(np.float32)
    recorder = Recorder(tmp_path, site.nodes[0])
    for index in range(0, len(samples), 1000):
        recorder.write(Block(samples[index : index + 1000], 1000, START + 0.1234 + index / 1000.1, index))
    recorder.close()
    blocks = list(open_recording(site, site.nodes[0]).blocks())
    np.testing.assert_allclose(np.concatenate([block.samples for block in blocks]), samples, atol=1e-7)
    assert max(abs(block.start - START - 0.1234 - block.index / 1000.1) for block in blocks) < 1e-5


def test_a_node_that_drives_round_a_source_locates_it(tmp_path):
    rate, seconds, source, mounted = 2000, 60, np.array([30.0, -20.0]), 40

    def pose(times):
        """Clockwise round a circle of 100 m at 6 m/s: the place, and the heading in radians."""
        return 100 * np.stack([np.sin(0.06 * times), np.cos(0.06 * times)], -1), 0.06 * times + np.pi / 2

    times = np.arange(rate * seconds) / rate
    places, headings = pose(times)
    facing = headings + math.radians(mounted)
    right, ahead = np.stack([np.cos(facing), -np.sin(facing)], -1), np.stack([np.sin(facing), np.cos(facing)], -1)
    ranges = np.stack([np.linalg.norm(places + x * right + y * ahead - source, axis=1) for x, y in MICS], -1)
    soundfile.write(tmp_path / "van.wav", hum(times[:, None] - ranges / 343) + hiss(ranges.shape), rate)
    logged = np.arange(-2, seconds - 10)
    rows = np.column_stack([START + logged, pose(logged)[0]])
    np.savetxt(tmp_path / "van.csv", rows, "%.3f", ",", header="time,east,north", comments="")
    node = f'id = "van"\nposition = [0, 0]\nheading = {mounted}\n{ARRAY}audio = "van.wav"\nstart = {START}\n'
    (tmp_path / "site.toml").write_text(f'[fusion]\nmotion = "still"\n[[node]]\n{node}poses = "van.csv"\n')

    bearings = list(measure(tmp_path))
    assert 45 <= len(bearings) <= 49  # none after the log ends
    for each in bearings:
        place = pose(each.time - START)[0]
        assert math.dist((each.east, each.north), place) < 0.1
        assert abs((each.bearing - math.degrees(math.atan2(*source - place)) + 180) % 360 - 180) < 2.5
    (found,) = replay(tmp_path)
    assert math.dist(found.position, source) < 3
