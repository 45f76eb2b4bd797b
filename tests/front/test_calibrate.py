import re
import tomllib

import numpy as np
import pytest

from soundpost import InputError, calibrate, read_path, simulate
from support.sightings import SQUARE, START, errors, observe, rms, tracks
from support.system import soundpost

TIMES = np.arange(150.0)
TWISTS = [8, -6, 3, -9]


def drive(time):
    return np.array([110 * np.sin(time / 17), 55 * np.sin(time / 9 + 1)])


def gps(folder, shift=0):
    path = folder / "gps.csv"
    path.write_text("time,east,north\n" + "".join(f"{START + t + shift},{drive(t)[0]},{drive(t)[1]}\n" for t in TIMES))
    return read_path(path, None)


def test_a_drive_reveals_the_headings_within_their_sigmas():
    found = calibrate(observe([drive], SQUARE, TIMES, offsets=TWISTS, wild=0.05))
    assert [bias.node for bias in found] == ["n0", "n1", "n2", "n3"]
    for bias, twist in zip(found, TWISTS, strict=True):
        assert abs(bias.bearing - twist) < 3 * bias.bearing_sigma < 1


def test_tracks_are_corrected_as_they_go():
    bearings = observe([drive], SQUARE, TIMES, offsets=TWISTS)
    assert rms(errors(tracks(bearings, biased=True)[60:], drive)) < 2.5


@pytest.mark.parametrize(("path", "nodes"), [(lambda _: np.array([10.0, 20]), 4), (drive, 2)])
def test_a_still_source_or_two_nodes_reveal_nothing(path, nodes, caplog):
    assert calibrate(observe([path], SQUARE[:nodes], TIMES, offsets=TWISTS)) == []
    assert "does not reveal the heading error of n0, n1" in caplog.text


def test_with_a_gps_track_one_node_is_enough_and_may_point_anywhere(tmp_path):
    [bias] = calibrate(observe([drive], SQUARE[:1], TIMES, offsets=[-140], wild=0.2), truth=gps(tmp_path))
    assert bias.bearing == pytest.approx(-140, abs=0.4)
    assert 0.1 < bias.bearing_sigma < 1.5


def test_bearings_that_do_not_follow_the_track_reveal_nothing(tmp_path):
    assert calibrate(observe([drive], SQUARE[:1], TIMES, wild=1), truth=gps(tmp_path)) == []


def test_a_track_in_another_time_zone_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"-2\.00 hours"):
        calibrate(observe([drive], SQUARE, TIMES), truth=gps(tmp_path, 7200))


@pytest.mark.parametrize("with_track", [False, True])
def test_the_command_prints_the_real_headings(tmp_path, with_track):
    mics = [[0, 1], [0.9, 0.3], [0.6, -0.8], [-0.6, -0.8], [-0.9, 0.3]]
    nodes = [
        {"id": f"n{k}", "position": place, "mics": mics, "heading": 30, "actual": {"heading": 30 + twist}}
        for k, (place, twist) in enumerate(zip(SQUARE.tolist(), TWISTS, strict=True))
    ]
    source = {"id": "car", "sound": "engine", "path": [drive(t).tolist() for t in range(0, 110, 5)], "speed": 10}
    scenario = {"simulation": {"duration": 60, "rate": 2000}, "node": nodes, "source": [source]}
    made = simulate(scenario | {"bearing": {"band": [40, 500]}}, tmp_path)
    done = soundpost("calibrate", made.site, *(["--truth", made.truth] if with_track else []))
    assert done.returncode == 0, done.stderr
    headings = [node["heading"] for node in tomllib.loads(done.stdout)["node"]]
    assert headings == pytest.approx(np.add(30, TWISTS), abs=0.5)


def test_a_site_surveyed_by_compass_is_told_what_to_write(tmp_path):
    mics = [[0, 1], [0.9, 0.3], [0.6, -0.8], [-0.6, -0.8], [-0.9, 0.3]]
    node = {"id": "a", "position": [0, -60], "mics": mics, "heading": 20, "actual": {"heading": 37}}
    source = {"id": "car", "position": [-70, 0], "speed": 10, "course": 90}
    scenario = {"simulation": {"duration": 15, "rate": 2000}, "node": [node], "source": [source]}
    made = simulate(scenario | {"site": {"north": "magnetic", "declination": 12}}, tmp_path)
    printed = soundpost("calibrate", made.site, "--truth", made.truth).stdout
    assert tomllib.loads(printed)["node"][0]["heading"] == pytest.approx(37, abs=0.5)
    assert float(re.search(r"magnetic north, so write (\S+) there", printed)[1]) == pytest.approx(37 - 12, abs=0.5)


def test_one_array_of_four_may_be_turned_right_round():
    found = calibrate(observe([drive], SQUARE, TIMES, offsets=[2, -3, 170, 1], wild=0.05))
    assert [bias.bearing for bias in found] == pytest.approx([2, -3, 170, 1], abs=0.7)
