"""The site file: every way to give a place, and what a wrong file is told."""

import contextlib
import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod, Proj

from soundpost_common.errors import InputError
from soundpost_common.site import Node, load_site
from soundpost_common.site.entries import NodeSurvey, ZoneSurvey
from soundpost_common.site.general import GeneralSettings
from soundpost_common.site.load import SECTIONS
from soundpost_common.site.presets import PRESETS
from soundpost_common.site.zone import Zone

GATE = '[[node]]\nid = "gate"\nposition = [0, 0]\n'
MICS = "mics = [[0, 1], [0.87, -0.5], [-0.87, -0.5]]\n"
KEYS = {name: list(model.model_fields) for name, model in {"site": GeneralSettings, **SECTIONS}.items()}
KEYS |= {"node": [*Node.model_fields, *NodeSurvey.model_fields], "zone": [*Zone.model_fields, *ZoneSurvey.model_fields]}


def load(folder, text, encoding="utf-8"):
    (folder / "site.toml").write_bytes(text.encode(encoding))
    return load_site(folder / "site.toml")


def test_defaults_follow_from_the_microphones(tmp_path):
    single, array = load(tmp_path, GATE + "[[node]]\nid = 7\nposition = [1, 2, 3]\n" + MICS).nodes
    assert (single.position, single.channels, single.detect) == ((0, 0, 0), (1,), ("transient",))
    assert (array.id, array.channels, array.detect, array.mics[0]) == ("7", (1, 2, 3), ("bearing",), (0, 1, 0))


def test_paths_start_from_the_file_and_need_not_exist(tmp_path):
    site = load(tmp_path, GATE + "audio = ['in\\a.wav', '/b.wav']\nposes = '~/drive.gpx'\n")
    assert site.fusion.store == tmp_path / "soundpost.db"
    assert site.nodes[0].audio == (tmp_path / "in" / "a.wav", Path("/b.wav"))
    assert site.nodes[0].poses == Path.home() / "drive.gpx"


def test_air(tmp_path):
    site = load(tmp_path, "[site]\ntemperature = 0\nwind_speed = 5\nwind_from = 270\n" + GATE)
    assert site.speed_of_sound == pytest.approx(331.3, abs=0.5)
    assert site.wind == pytest.approx((5, 0), abs=1e-9)


@pytest.mark.parametrize(
    "start",
    [
        '"2026-05-28T20:26:40Z"',
        "2026-05-28T14:26:40-06:00",
        "2026-05-28 22:26:40",
        "1780000000",
        '"28.05.2026 22:26:40"',
    ],
)
def test_start_in_any_spelling(tmp_path, start):
    assert load(tmp_path, f'[site]\ntimezone = "Europe/Berlin"\n{GATE}start = {start}').nodes[0].start == 1_780_000_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_windows_reads_like_a_clean_one(tmp_path, encoding):
    clean = load(
        tmp_path, '[fusion]\nmotion = "still"\n[[node]]\nid = "Mühle"\nposition = [1, 2]\ndetect = ["doppler"]'
    )
    saved = '[Fusion]\r\nMOTION = "Still"\r\n[[Node]]\r\nID = "Mühle"\r\nPosition = [1, 2]\r\ndetect = "Doppler"'
    assert load(tmp_path, saved, encoding) == clean


def test_degrees_give_geodesic_distances_and_heights_above_the_origin(tmp_path):
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(-105.0865, 40.5734, 30, 2000)
    text = f"[site]\norigin = [40.5734, -105.0865, 1525]\n[[node]]\nid = 'a'\nlatitude = {latitude}\n"
    site = load(tmp_path, f"{text}longitude = {longitude}\nheight = 1530\n")
    assert site.nodes[0].position == pytest.approx((1000, 1000 * math.sqrt(3), 5), abs=1e-3)


def test_the_first_node_is_the_origin_and_may_be_in_minutes_and_seconds(tmp_path):
    frame = load(tmp_path, "[[node]]\nid = 'a'\nlatitude = \"33°30'S\"\nlongitude = 'W 70 15 36'").frame
    assert (frame.latitude, frame.longitude) == pytest.approx((-33.5, -70.26))


def test_a_node_without_a_height_stands_level_with_the_others(tmp_path):
    heights = ["", "height = 1525", "height = 1530"]
    nodes = "".join(
        f"[[node]]\nid = {k}\nlatitude = 40.00{k}\nlongitude = 9\n{text}\n" for k, text in enumerate(heights)
    )
    assert [node.position[2] for node in load(tmp_path, nodes).nodes] == [0, 0, 5]


def test_an_origin_without_a_height_is_not_put_at_sea_level(tmp_path):
    nodes = "[[node]]\nid = 'a'\nlatitude = 40\nlongitude = -105\nheight = 1500\n" + GATE
    for origin, up in (("[40, -105]", 0), ("[40, -105, 0]", 1500)):
        assert [node.position[2] for node in load(tmp_path, f"[site]\norigin = {origin}\n{nodes}").nodes] == [up, 0]


@pytest.mark.parametrize("start", ["'20260528_202640'", "20260528202640", "1780000000"])
def test_a_start_may_be_copied_from_a_file_name(tmp_path, start):
    assert load(tmp_path, f"{GATE}timezone = 'UTC'\nstart = {start}").nodes[0].start == 1_780_000_000


def test_a_table_of_nodes_may_have_ranges_and_words_for_nothing(tmp_path):
    (tmp_path / "n.csv").write_text("id,x,y,channels,start,array\nNA,0,0,2-5,NA,-\n")
    (node,) = load(tmp_path, "[site]\nnodes = 'n.csv'").nodes
    assert (node.id, node.channels, node.start) == ("NA", (2, 3, 4, 5), None)
    (tmp_path / "n.csv").write_text("name,station,x,y\na,b,0,0\n")
    with pytest.raises(InputError, match=r"Rename one\.$"):  # there is no --column to offer
        load(tmp_path, "[site]\nnodes = 'n.csv'")


def test_a_grid_is_scaled_and_turned_to_true_north(tmp_path):
    nodes = "".join(f"[[node]]\nid = {k}\nposition = [300000, {6e6 + 1000 * k}]\n{MICS}" for k in (0, 1))
    zone = "[[zone]]\nname = 'z'\npolygon = [[300000, 6000000], [300000, 6001000], [301000, 6000000]]"
    site = load(tmp_path, f"[site]\ncrs = 'EPSG:32633'\nnorth = 'grid'\n{nodes}{zone}")
    factors = Proj("EPSG:32633").get_factors(site.frame.longitude, site.frame.latitude)
    east, north, _ = site.nodes[1].position
    assert factors.meridian_convergence < -2
    assert site.nodes[0].heading == pytest.approx(factors.meridian_convergence, abs=1e-3)
    assert math.degrees(math.atan2(east, north)) == pytest.approx(site.nodes[0].heading, abs=1e-3)
    assert math.hypot(east, north) == pytest.approx(1000 / factors.meridional_scale, abs=1e-3)
    assert site.zones[0].polygon[1] == pytest.approx((east, north))


def test_magnetic_north(tmp_path):
    text = "[site]\norigin = [40.015, -105.27]\nnorth = 'magnetic'\n{}\n" + GATE + MICS + "heading = 10"
    assert load(tmp_path, text.format("declination = -3")).nodes[0].heading == pytest.approx(7)
    boulder = load(tmp_path, text.format("surveyed = 2020-01-01")).nodes[0].heading
    assert boulder == pytest.approx(10 + 8.2, abs=0.3)


@pytest.mark.parametrize("name", PRESETS)
def test_presets_are_centred_arrays(tmp_path, name):
    node = load(tmp_path, f"{GATE}array = '{name.upper()}'").nodes[0]
    assert node.detect == ("bearing",)
    assert np.mean(node.mics, axis=0) == pytest.approx(0, abs=1e-5)
    assert node.channels[0] == (2 if name == "respeaker-usb" else 1)


def test_nodes_from_a_table_take_further_keys_from_the_site_file(tmp_path):
    (tmp_path / "survey").mkdir()
    table = "Spring survey\n\nName;X;Y;Elevation;Folder;Notes\ngate;1,5;2;30;a;wet\n007;10;20,25;;b;\n"
    (tmp_path / "survey" / "nodes.csv").write_text(table, encoding="utf-16")
    gate, other = load(tmp_path, f"[site]\nnodes = 'survey/nodes.csv'\n[[node]]\nid = 'gate'\n{MICS}").nodes
    assert (gate.position, gate.detect, gate.audio) == ((1.5, 2, 30), ("bearing",), tmp_path / "survey" / "a")
    assert (other.id, other.position, other.audio) == ("007", (10, 20.25, 0), tmp_path / "survey" / "b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GATE + "haeding = 3", "line 4: node 'gate' haeding: there is no such key. Did you mean 'heading'?"),
        (GATE + "lon = 3", "Did you mean 'longitude'?"),
        (GATE + "[baering]", "line 4: baering: there is no such key. Did you mean 'bearing'?"),
        ("temperature = 3\n" + GATE, "below a line that says [site]"),
        (GATE + "[fusion]\nmethod = 'cauchi'", "line 5: [fusion] method: there is no 'cauchi'. Did you mean 'cauchy'?"),
        (GATE + "temperature = 3", "node 'gate' temperature: this key belongs elsewhere"),
        (GATE + 'audio = "D:\\trap\\north"', "line 4: node 'gate' audio: a backslash"),
        (GATE + "start = 20260528", "'2026-05-28T00:00:00' has no time zone"),
        (GATE + "[site]\nsurveyed = 2026-05-28", 'Add north = "magnetic"'),
        (GATE.replace("0, 0", "492000, 4491000") + "[site]\norigin = [40, -105]", "crs"),
        (GATE + "detect = ['transients']", "Did you mean 'transient'?"),
        (GATE + "detect = ['bearing']", "Add mics"),
        (GATE + "[bearing]\nband = [500, 40]", "low frequency first"),
        (GATE + "[bearing]\nsnapshot = nan", "snapshot"),
        (GATE + "[site]\ntemperature = 20,5", "decimal point"),
        (GATE + "[site]\ntemperature = 20\nspeed_of_sound = 340", "not both"),
        (GATE + "[site]\ncrs = 'EPSG:1'", "is not a map's coordinate system"),
        (GATE + "[site]\ntimezone = 'CST'", "is not a time zone"),
        (GATE + "[site]\nnorth = 'magnetic'", "declination"),
        (GATE + "[site]\norigin = [-105, 40]", "[latitude, longitude, height]"),
        (GATE + 'audio = "C:\\data\\a.wav"', "forward slashes"),
        (GATE + "device = \u201cUSB\u201d", "straight quotation marks"),
        (GATE + "heading = true", "not a switch"),
        (GATE + "start = '2026-05-28 20:00'", "has no time zone"),
        (GATE + "timezone = 'Europe/Berlin'\nstart = '2026-10-25 02:30'", "comes twice or never"),
        (GATE + MICS + "channels = [1, 2]", "3 mics and 2 channels"),
        (GATE + "channels = [0]", "greater than 0"),
        (GATE + "array = 'respeaker'", "Did you mean 'respeaker-usb'?"),
        (GATE + GATE.replace("gate", "Gate"), "line 5: node 'Gate' id: an earlier node has this id"),
        (GATE.replace("gate", "../gate"), "names files"),
        (GATE.replace("[0, 0]", "5"), "two or three numbers"),
        (GATE + "[[node]]\nid = 'b'\nlatitude = 1\nlongitude = 2", "Add origin"),
        ("[site]\norigin = [40, -105]\n[[node]]\nid = 'b'\nlatitude = 40\nlongitude = 105", "lost minus sign"),
        ("[site]\ncrs = 'EPSG:32613'\n[[node]]\nid = 'b'\nposition = [4491000, 492000]", "easting first"),
        ("[[node]]\nid = 'b'", "it has no place"),
        ("[[node]]\nposition = [1, 2]", "node number 1 id: this key is needed"),
        (GATE + "[[zone]]\nname = 'z'\npolygon = [[0, 0], [1, 1], [2, 2]]", "not in one line"),
        (GATE + "[mqtt]\nhost = 'mqtt://broker'", "the host alone"),
        ("", "there are no nodes"),
    ],
)
def test_a_wrong_file_is_told_where_and_what_to_do(tmp_path, text, message):
    with pytest.raises(InputError, match=f"^{re.escape(str(tmp_path))}.*{re.escape(message)}"):
        load(tmp_path, text)


VALUES = st.recursive(
    st.sampled_from([0, -1, 2, 0.5, 1e300, 10**30, True, "", "x", "12:00", "magnetic", "grid", "a\0", "/"]),
    lambda inner: st.lists(inner, max_size=4),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.sampled_from([(table, key) for table, keys in KEYS.items() for key in keys]), VALUES)
def test_any_value_of_any_key_is_read_or_refused(tmp_path_factory, place, value):
    tables = {"node": {"id": "a", "position": [0, 0]}, "mqtt": {"host": "h"}}
    tables["zone"] = {"name": "z", "polygon": [[0, 0], [1, 0], [0, 1]]}
    tables.setdefault(place[0], {})[place[1]] = value
    text = "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(item)}\n" for key, item in keys.items())
        for name, keys in tables.items()
    )
    with contextlib.suppress(InputError):
        assert np.isfinite(load(tmp_path_factory.getbasetemp(), text).nodes[0].position).all()


def test_a_site_in_metres_does_not_load_pyproj(tmp_path):
    load(tmp_path, "[site]\norigin = [40, -105]\n" + GATE + MICS)
    code = "import sys; from soundpost_common.site import load_site; load_site(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True).split()
    assert "pydantic" in modules
    assert "pyproj" not in modules


@pytest.mark.parametrize("table", KEYS)
def test_every_key_is_documented(table):
    manual = (Path(__file__).parents[2] / "docs" / "site-file.md").read_text(encoding="utf-8")
    section = re.search(rf"^## `\[+{table}\]+`\n(.*?)(?=^## |\Z)", manual, re.MULTILINE | re.DOTALL)[1]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", section.partition("\n### ")[0], re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(KEYS[table])
