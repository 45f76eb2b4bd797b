"""The simulator's physics, against closed forms."""

import tracemalloc

import numpy as np
import pytest
import soundfile
from scipy import signal

from soundpost.simulation import Scene, load_scenario
from soundpost_common.acoustics import air_absorption

C = 343.0


def scene(sources, nodes=({},), *, seed=None, site=None, errors=None, **recording):
    tables = {
        "site": site or {},
        "errors": errors or {},
        "simulation": {"duration": 3, "rate": 4000, "start": 0, "noise": -100, "absorption": False} | recording,
        "node": [{"id": f"n{number}", "position": [0, 0]} | node for number, node in enumerate(nodes)],
        "source": sources,
    }
    return Scene(load_scenario(tables), seed)


def pressure(scene, node="n0"):
    """(frames, mics), where 1 is 0 dB SPL."""
    return np.concatenate([block.samples for block in scene.blocks(node)]) * 10 ** (scene.full_scale / 20)


def decibels(samples):
    return 10 * np.log10(np.mean(np.square(samples, dtype=float)))


def tone(frequency, **keys):
    return {"sound": "tone", "frequency": frequency, "level": 100} | keys


def misfit(samples, phase, amplitude=1.0):
    """How far below the samples lies what a sinusoid of this phase and envelope cannot explain, in dB."""
    basis = np.column_stack([amplitude * np.cos(phase), amplitude * np.sin(phase)])
    return decibels(samples - basis @ np.linalg.lstsq(basis, samples)[0]) - decibels(samples)


def onset(samples, rate):
    """Where a bang's front is steepest, to a small part of a sample."""
    return (np.argmax(np.diff(signal.resample(samples, 32 * len(samples)))) + 0.5) / (32 * rate)


@pytest.mark.parametrize(
    ("hertz", "celsius", "humidity", "per_km"),
    [(1000, 20, 70, 5.0), (3981, 20, 70, 22.9), (7943, 10, 70, 117), (1995, 15, 20, 28.2), (501, 30, 70, 3.1)],
)
def test_absorption_matches_the_table_of_iso_9613(hertz, celsius, humidity, per_km):
    assert 1000 * air_absorption(hertz, celsius, humidity) == pytest.approx(per_km, rel=0.02)


@pytest.mark.parametrize("sound", ["tone", "engine", "noise"])
def test_level_falls_with_distance(sound):
    source = {"sound": sound, "level": 100, "position": [60, 80]} | ({"band": [50, 900]} if sound == "noise" else {})
    assert decibels(pressure(scene([source], duration=6))) == pytest.approx(60, abs=0.25)


def test_air_absorbs_a_high_tone():
    heard = scene([tone(3981, position=[0, 1000])], rate=16000, absorption=True, humidity=70, site={"temperature": 20})
    assert decibels(pressure(heard)) == pytest.approx(100 - 60 - 22.9, abs=0.3)


def test_a_passing_tone_is_exact_to_the_sample():
    speed, miss, times = 40.0, 25.0, np.arange(12000) / 4000
    along = -60 + speed * times
    travel = (np.sqrt(C**2 * along**2 + (C**2 - speed**2) * miss**2) - along * speed) / (C**2 - speed**2)
    heard = pressure(scene([tone(400, position=[-60, miss], speed=speed, course=90)]))[:, 0]
    assert misfit(heard, 2 * np.pi * 400 * (times - travel), 1 / travel) < -60
    assert misfit(heard, 2 * np.pi * 400 * (times - np.hypot(along, miss) / C), 1 / travel) > -10


def test_doppler_shift_does_not_alias():
    assert decibels(pressure(scene([tone(1550, position=[0, 900], speed=100, course=180)]))) < -10


def test_a_moving_node_hears_the_other_doppler_formula():
    heard = pressure(scene([tone(300, position=[0, 5000])], [{"path": [[0, 0], [0, 500]], "speed": 50}]))[:, 0]
    times = np.arange(len(heard)) / 4000
    assert misfit(heard, 2 * np.pi * 300 * (1 + 50 / C) * times, 1 / (5000 - 50 * times)) < -60


@pytest.mark.parametrize(("wind_from", "speed"), [(0, C + 10), (180, C - 10), (90, np.sqrt(C**2 - 100))])
def test_a_bang_arrives_on_time_in_wind(wind_from, speed):
    bang = {"sound": "bang", "position": [0, 400], "times": [0.51237]}
    heard = pressure(scene([bang], site={"wind_speed": 10, "wind_from": wind_from}, rate=8000))[:, 0]
    assert onset(heard, 8000) == pytest.approx(0.51237 + 400 / speed, abs=1.5e-5)
    assert 20 * np.log10(heard.max()) == pytest.approx(150 - 20 * np.log10(400), abs=1.5)


@pytest.mark.parametrize("node", [{"heading": 90}, {"actual": {"heading": 90}}])
def test_an_array_turned_east_has_its_front_microphone_nearest_a_source_in_the_east(node):
    bang = {"sound": "bang", "position": [300, 0], "times": [0.5]}
    heard = pressure(scene([bang], [{"mics": [[0, 2], [0, 0], [2, 0]]} | node], rate=8000))
    travel = [onset(column, 8000) - 0.5 for column in heard.T]
    assert travel == pytest.approx(np.array([298, 300, np.hypot(300, 2)]) / C, abs=1.5e-5)


def test_a_clock_that_is_ahead_and_fast_stamps_a_bang_late():
    actual = {"clock_offset": 0.25, "clock_drift": 1000, "position": [0, -43]}
    heard = pressure(scene([{"sound": "bang", "position": [0, 300], "times": [1]}], [{"actual": actual}], rate=8000))
    assert onset(heard[:, 0], 8000) == pytest.approx(2.25 * 1.001, abs=1.5e-5)


def test_random_errors_have_the_stated_spread():
    errors = {"position": 2, "heading": 3, "clock_offset": 0.01, "clock_drift": 50}
    nodes = scene([], [{"mics": [[0, 0], [1, 0]], "mic_error": 0.1}] * 200, errors=errors).listeners.values()
    drawn = [(node.shift[1], node.heading, node.clock_offset, node.clock_drift, node.mics[0, 0]) for node in nodes]
    assert np.std(drawn, axis=0) == pytest.approx([2, 3, 0.01, 50, 0.1], rel=0.15)


def test_noise_and_wind_differ_between_microphones_and_a_dead_one_is_silent():
    node = {"mics": [[0, 0], [1, 0], [0, 1]], "actual": {"dead": [3]}}
    calm, windy = (pressure(scene([], [node], noise=40, duration=30, **keys)) for keys in ({}, {"wind_noise": 70}))
    assert decibels(calm[:, 0]) == pytest.approx(40, abs=0.1)
    assert decibels(windy[:, 0]) == pytest.approx(70, abs=1.5)
    assert abs(np.corrcoef(windy[:, 0], windy[:, 1])[0, 1]) < 0.1
    hertz, power = signal.welch(windy[:, 0], 4000, nperseg=1024)
    assert power[hertz < 200].sum() > 0.8 * power.sum()
    assert not windy[:, 2].any()


def test_paths_are_driven_at_their_speed_and_arcs_turn_left():
    winding = {"id": "car", "path": [[0, 0], [100, 0], [150, 80], [60, 160]], "speed": 12}
    circle = {"id": "ring", "position": [50, 0], "speed": 10, "course": 0, "curvature": 1 / 50}
    loop = {"id": "loop", "path": [[0, 0], [40, 0], [40, 40], [0, 0]], "speed": 10}
    made, times = scene([winding, circle, loop]), np.arange(0, 24, 0.01)
    for source, speed in (("car", 12), ("loop", 10)):
        steps = np.linalg.norm(np.diff(made.position(source, times), axis=0), axis=1)
        assert steps / 0.01 == pytest.approx(speed, rel=0.003)
    assert np.linalg.norm(made.position("car", times) - [150, 80, 0], axis=1).min() < 0.1
    assert made.position("ring", times)[:, :2] == pytest.approx(50 * np.c_[np.cos(times / 5), np.sin(times / 5)])


def test_a_source_is_heard_only_between_its_begin_and_end_plus_travel_time():
    heard = pressure(scene([tone(200, position=[0, C], begin=1, end=3)], duration=5))[:, 0]
    assert decibels(heard[9200:14800]) == pytest.approx(100 - 20 * np.log10(C), abs=0.1)
    assert max(decibels(heard[:7900]), decibels(heard[16100:])) < -20


def test_a_clip_keeps_its_pitch_and_can_be_played_at_set_times(tmp_path):
    soundfile.write(tmp_path / "call.flac", 0.1 * np.sin(2 * np.pi * 700 * np.arange(22050) / 44100), 44100)
    clip = {"sound": "clip", "clip": str(tmp_path / "call.flac"), "level": 80, "position": [0, C]}
    once = pressure(scene([clip | {"times": [0.5]}]))[:, 0]
    assert misfit(once[6200:7800], 2 * np.pi * 700 * np.arange(1600) / 4000) < -40
    assert decibels(once[6200:7800]) == pytest.approx(80 - 20 * np.log10(C), abs=0.2)
    assert max(decibels(once[:5800]), decibels(once[8200:])) < -10
    assert decibels(pressure(scene([clip]))) == pytest.approx(80 - 20 * np.log10(C), abs=0.5)


def test_the_seed_decides_the_samples_and_other_nodes_do_not():
    sources = [{"position": [50, 50], "wander": 0.02}]
    first = pressure(scene(sources, seed=3, noise=40, full_scale=120))
    assert np.array_equal(first, pressure(scene(sources, [{}, {"position": [9, 9]}], seed=3, noise=40, full_scale=120)))
    assert not np.allclose(first, pressure(scene(sources, seed=4, noise=40, full_scale=120)))


def test_recorders_clip_only_when_told_to(caplog):
    sources = [{"path": [[-30, 0], [30, 0]], "speed": 20, "level": 120}]
    assert 0.05 < max(abs(block.samples).max() for block in scene(sources).blocks("n0")) < 1
    assert not caplog.text
    assert max(abs(block.samples).max() for block in scene(sources, full_scale=100).blocks("n0")) == 1
    assert "n0 clips" in caplog.text


def test_memory_does_not_grow_through_a_scene_of_a_month(monkeypatch):
    monkeypatch.setattr("soundpost.simulation.sources._KEPT_CHUNKS", 2)
    made = scene([{"position": [90, 0], "speed": 5, "curvature": 0.01}], duration=30 * 86400, rate=16000)
    blocks, held = made.blocks("n0"), []
    tracemalloc.start()
    for _ in range(2):
        assert all(next(blocks).samples.any() for _ in range(25))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 4e5  # a quarter of what 25 s of one channel would take
    assert held[1] < 10e6
