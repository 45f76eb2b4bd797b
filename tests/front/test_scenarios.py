"""Scenario files in, folders out."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from soundpost.simulation import Scene, load_scenario, simulate
from soundpost_common.errors import InputError
from soundpost_common.site import load_site
from soundpost_common.tables.paths import read_path
from support.system import soundpost

SCENARIO = """\
[site]
name = 'The "old" mill'
temperature = 5

[fusion]
motion = "straight"

[simulation]
duration = 2
rate = 2000
start = 2026-05-28T20:26:40Z

[[node]]
id = "gate"
position = [10, 0]
mics = [[0, 0], [1, 0]]
channels = [3, 2]
actual = { heading = 7, dead = [2] }

[[node]]
id = "drone"
path = [[0, 0, 30], [100, 0, 30]]
speed = 5

[[source]]
id = "car"
path = [[0, 50], [0, 80]]
speed = 20

[[source]]
sound = "bang"
position = [5, 5]
times = [0.5, 1.5]

[[source]]
position = [300, 0]
interferer = true
"""
START = 1_780_000_000


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "scene.toml"
    path.write_text(SCENARIO)
    return path


def test_the_folder_holds_a_site_that_knows_nothing_of_the_truth(scenario, tmp_path):
    assert soundpost("simulate", scenario, cwd=tmp_path).returncode == 0
    site = load_site(tmp_path / "scene")
    assert (site.name, site.fusion.motion) == ('The "old" mill', "straight")
    assert (site.node("gate").heading, site.node("gate").start) == (0, START)
    samples, rate = soundfile.read(site.node("gate").audio)
    assert (rate, samples.shape, samples.any(axis=0).tolist()) == (2000, (4000, 3), [False, False, True])
    poses = read_path(site.node("drone").poses, None)
    assert (*poses.positions[-1], poses.headings[-1]) == pytest.approx((10, 0, 30, 90))
    truth = read_path(tmp_path / "scene/truth.csv", None)
    assert set(truth.sources) == {"car", "source-2 #1", "source-2 #2"}
    car = np.array(truth.sources) == "car"
    assert truth.positions[car, 1] == pytest.approx(50 + 20 * (truth.times[car] - START), abs=1e-4)
    assert truth.times[car][-1] == START + 1.5
    assert "gate,10.0,0.0,0.0,7.0" in (tmp_path / "scene/actual-nodes.csv").read_text()


def test_a_simulation_replaces_itself_but_never_a_real_recording(scenario, tmp_path):
    first = simulate(scenario, tmp_path / "out", seed=1).recordings[0].read_bytes()
    assert simulate(scenario, tmp_path / "out", seed=2).recordings[0].read_bytes() != first
    (tmp_path / "gate.wav").write_bytes(b"precious")
    with pytest.raises(InputError, match=r"gate\.wav is there already"):
        simulate(scenario, tmp_path)
    assert (tmp_path / "gate.wav").read_bytes() == b"precious"


def test_names_in_the_truth_are_no_formulas_and_read_back(scenario, tmp_path):
    scenario.write_text(SCENARIO.replace('"car"', '"=1+1"'))
    truth = simulate(scenario, tmp_path / "out").truth
    assert ",=" not in truth.read_text()
    assert "=1+1" in read_path(truth).sources


def test_a_source_follows_a_gps_log(scenario):
    (scenario.parent / "drive.csv").write_text("time,east,north\n500,0,0\n501,10,0\n502,20,0")
    scenario.write_text(SCENARIO.replace("path = [[0, 50], [0, 80]]\nspeed = 20", 'log = "drive.csv"'))
    assert Scene(load_scenario(scenario)).position("car", np.array(START + 1.5)) == pytest.approx([15, 0, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration = 2", "durration = 2", "line 9: [simulation] durration: there is no such key. Did you mean 'dura"),
        ("duration = 2", "", "[simulation] duration: this key is needed"),
        ("[[source]]\nid", "[[sources]]\nid", "Did you mean 'source'?"),
        ("temperature = 5", "temperature = 500", "line 3: [site] temperature"),
        ('"bang"', '"bnag"', "line 31: source number 2 sound: there is no 'bnag'. Did you mean 'bang'?"),
        ("times = [0.5, 1.5]", "", "a bang needs its times"),
        ("speed = 20", "", "source 'car': a path needs a speed"),
        ("speed = 20", "speed = 400", "source 'car': it moves at 400 m/s"),
        ("speed = 20", "speed = 20\nfrequency = 1900", "too high for a rate of 2000"),
        ("speed = 20", "speed = 20\ntimes = [1]", 'times means nothing to sound = "engine"'),
        ("speed = 20", 'speed = 20\nsound = "clip"\nclip = "no.wav"', "there is no clip"),
        ("speed = 20", 'speed = 20\nsound = "clip"\nclip = "scene.toml"', "cannot be read as audio"),
        ("speed = 5", "speed = 500", "node 'drone' speed"),
        ("dead = [2]", "dead = [3]", "line 18: node 'gate' actual: dead counts microphones"),
        ("heading = 7", "haeding = 7", "Did you mean 'heading'?"),
        ('id = "gate"', 'id = "../gate"', "an id also names files"),
    ],
)
def test_a_bad_scenario_names_the_place_and_writes_nothing(scenario, tmp_path, old, new, message):
    scenario.write_text(SCENARIO.replace(old, new))
    with pytest.raises(InputError, match=r"scene\.toml.*" + re.escape(message)):
        simulate(scenario, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "examples").glob("*.toml")), ids=lambda p: p.stem)
def test_the_examples_render(path):
    scene = Scene(load_scenario(path))
    assert 0 < abs(next(scene.blocks(scene.scenario.site.nodes[0].id)).samples).max() < 1
