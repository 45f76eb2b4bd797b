"""`init` and `check`."""

import re

import numpy as np
import pytest
import soundfile

from soundpost.checkup import check_site
from soundpost.starter import init_site
from soundpost_common.errors import InputError
from soundpost_common.site import load_site
from support.system import soundpost

MICS = "mics = [[0, 1], [0.87, -0.5], [-0.87, -0.5]]\n"
NOISE = np.random.default_rng(0).normal(0, 0.05, (4000, 3))


def site(folder, first="", rest="", every=MICS, places=((0, 0), (100, 0), (50, 90))):
    """Three nodes with nothing wrong. `first` replaces lines of the first."""
    text = ""
    for name, place in zip("abc", places, strict=False):
        soundfile.write(folder / f"{name}_20260528T202640Z.wav", NOISE, 2000)
        lines = f'id = "{name}"\nposition = {list(place)}\naudio = "{name}_*.wav"\n{every}{first * (name == "a")}'
        text += "\n".join(["[[node]]", *{line.split()[0]: line for line in lines.splitlines()}.values(), ""])
    (folder / "site.toml").write_text(text + rest)
    return folder / "site.toml"


def test_a_sound_site_has_no_findings(tmp_path):
    dented = "[[zone]]\nname = 'z'\npolygon = [[0.1, 0], [90.3, 0], [40, 30.7], [90, 80], [0, 80]]"
    checkup = check_site(site(tmp_path, rest=dented))
    assert checkup.findings == ()
    assert [(file.node, file.start, file.origin) for file in checkup.files] == [(k, 1.78e9, "file name") for k in "abc"]


@pytest.mark.parametrize(
    ("keys", "level", "message"),
    [
        ({"places": [(0, 0), (100, 1), (200, 0)]}, "warning", "stand in a line"),
        ({"places": [(0, 0)]}, "warning", "directions, but no positions"),
        ({"places": [(40.57, -105.08), (40.58, -105.08), (40.57, -105.09)]}, "warning", "look like degrees"),
        ({"first": "position = [100, 0]"}, "warning", "Nodes a, b: at the same place"),
        ({"first": "position = [1e5, 1e5]"}, "warning", "Node a: too far"),
        ({"first": "mics = [[0, 100], [87, -50], [-87, -50]]"}, "warning", "Give mics in metres"),
        ({"first": "mics = [[0, 0, 0], [0, 0, 1]]"}, "error", "one above another"),
        ({"first": "mics = [[0, 0], [1, 0]]"}, "note", "front from back"),
        ({"rest": "[bearing]\nband = [1100, 1500]"}, "error", "Nodes a, b, c: [bearing] band lies above 1000 Hz"),
        ({"rest": "[bearing]\nband = [600, 900]"}, "warning", "may alias"),
        ({"rest": "[bearing]\nband = [5, 20]"}, "warning", "too small"),
        ({"every": ""}, "warning", "Nodes a, b, c: the file name gives the start only to 1 s"),
        ({"first": "channels = [2, 3, 4]"}, "error", "uses channel 4"),
        ({"first": "start = 2026-05-28T21:26:40Z"}, "warning", "Node a: recorded at no time that another"),
        ({"first": "audio = 'b_*.wav'"}, "warning", "all play the same channels"),
        ({"first": "audio = 'gone.wav'"}, "error", "no audio file"),
        ({"first": "poses = 'gone.gpx'"}, "error", "no such file"),
        ({"rest": "[fusion]\nhttp = '0.0.0.0:7402'"}, "error", "soundpost keys"),
        ({"rest": "[mqtt]\nhost = 'localhost'\nca_file = 'gone.pem'"}, "error", "ca_file"),
        ({"rest": "[[zone]]\nname = 'z'\npolygon = [[9e4, 0], [9e4, 9], [8e4, 0]]"}, "warning", "beyond the hearing"),
        ({"rest": "[[zone]]\nname = 'z'\npolygon = [[0, 0], [9, 9], [9, 0], [0, 9]]"}, "warning", "edges cross"),
        ({"rest": "[[zone]]\nname = 'z'\npolygon = [[40, 5], [40.01, 5], [40, 5.01]]"}, "warning", "polygon_degrees"),
        ({"rest": "[map]\ntiles = 'http://localhost/{z}/{x}/{y}'"}, "warning", "tiles are not shown"),
    ],
)
def test_faults_are_found(tmp_path, keys, level, message):
    checkup = check_site(site(tmp_path, **keys))
    assert [finding.level for finding in checkup.findings if message in finding.message] == [level]
    assert checkup.ok == (level != "error")


def test_a_dead_or_clipped_channel_is_found(tmp_path):
    path = site(tmp_path)
    soundfile.write(tmp_path / "b_20260528T202640Z.wav", np.clip(NOISE * [1, 0, 30], -1, 1), 2000)
    found = [finding.message.partition(" at ")[0] for finding in check_site(path).findings]
    assert found == ["Node b: channel 2 is silent", "Node b: channel 3 is clipped"]


def test_the_command_shows_starts_and_exits_2_on_an_error(tmp_path):
    done = soundpost("check", site(tmp_path, first="audio = 'gone.wav'"))
    assert re.search(r"b_20260528T202640Z.wav +2026-05-28T20:26:40.000Z +2.0 +2000 +file name", done.stdout)
    assert done.returncode == 2
    assert "gone.wav" in done.stderr


def test_a_name_cannot_steer_the_terminal(tmp_path):
    done = soundpost("check", site(tmp_path, first='device = "USB\\u001b[2J"'))
    assert "device USB?[2J" in done.stdout


def test_the_starting_file_is_sound_and_is_never_replaced(tmp_path):
    assert soundpost("init", tmp_path / 'new "site"').returncode == 0
    path = tmp_path / 'new "site"' / "site.toml"
    assert check_site(path).findings == ()
    path.write_text(re.sub(r"(?m)^# (?!nodes)(\[|\w+ = )", r"\1", path.read_text()))
    assert load_site(path).zones[0].name == "yard"
    with pytest.raises(InputError, match="there already"):
        init_site(path.parent)
    assert load_site(path).frame is not None


@pytest.mark.parametrize(
    ("names", "nodes"),
    [
        (["A_{}.wav", "A_2_{}.WAV", "{}_b[1].wav"], ["A", "A_2", "b[1]"]),
        (["{}.WAV"], ["card"]),
    ],
)
def test_files_in_one_folder_are_sorted_into_recorders(tmp_path, names, nodes):
    (tmp_path / "card").mkdir()
    for name in names:
        for time in ("20260528_202640", "20260529_060000"):
            soundfile.write(tmp_path / "card" / name.format(time), NOISE, 2000)
    path = init_site(tmp_path)
    path.write_text(re.sub("# (position|timezone)", r"\1", path.read_text()))
    assert [file.node for file in check_site(path).files] == [node for node in nodes for _ in range(2)]


def test_folders_of_recordings_become_nodes_that_lack_only_their_places(tmp_path):
    for name in ("pond", "gate"):
        (tmp_path / "cards" / name / "day1").mkdir(parents=True)
        soundfile.write(tmp_path / "cards" / name / "day1" / "20260528T202640Z.WAV", NOISE, 2000)
    path = init_site(tmp_path)
    with pytest.raises(InputError, match="'gate': it has no place"):
        load_site(path)
    (tmp_path / "nodes.csv").write_text("Name,Lat,Lon\ngate,40,-105\npond,40.001,-105\n")
    path.write_text(path.read_text().replace("# nodes =", "nodes ="))
    assert [file.node for file in check_site(path).files] == ["gate", "pond"]
