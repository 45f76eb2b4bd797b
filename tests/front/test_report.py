"""Reports of a replay and of the store."""

import re

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

from soundpost.reporting import report, run, spectrogram
from soundpost.simulation import simulate
from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site, load_site
from soundpost_fusion.options import Options
from soundpost_node.audio.files import open_recording
from support.browser import chromium, watched_page
from support.station import T0, Station, drive
from support.system import soundpost

NAME = '</script><b>"Mill"</b> & $x^$'
MICS = [[0, 1], [0.95, 0.31], [0.59, -0.81], [-0.59, -0.81], [-0.95, 0.31]]
PLACES = [[-80, -60], [80, -60], [80, 70], [-80, 70]]
SCENARIO = {
    "site": {"name": NAME, "timezone": "UTC-6"},
    "simulation": {"duration": 14, "rate": 2000, "start": T0},
    "zone": [{"name": NAME, "polygon": [[-20, -20], [20, -20], [20, 20], [-20, 20]]}],
    "node": [{"id": f"n{k}", "position": place, "mics": MICS} for k, place in enumerate(PLACES)],
    "source": [{"position": [-70, 0], "speed": 10, "course": 90, "noise_share": 0.5}],
}


def rows_of(path):
    rows = re.findall(r"<tr>(.*?)</tr>", path.read_text("utf-8"))
    return {cells[0]: cells[1:] for cells in (re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in rows)}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return simulate(SCENARIO, tmp_path_factory.mktemp("site"))


def test_a_folder_of_recordings_becomes_a_page_that_needs_nothing_else(made, tmp_path):
    assert soundpost("report", made.site.parent, "--truth", made.truth, cwd=tmp_path).returncode == 0
    rows = rows_of(tmp_path / "report.html")
    assert float(rows["RMSE (m)"][0]) < 5
    assert rows["1"][0].startswith("2026-05-28 14:26:4")
    with chromium() as browser, watched_page(browser, offline=True) as page:
        page.goto((tmp_path / "report.html").as_uri())
        expect(page.locator("h1")).to_have_text(NAME)
        pictures = page.locator("img").evaluate_all("all => all.filter(img => img.naturalWidth).map(img => img.alt)")
        assert {"Bearings over time", "Residuals of bearings over time", "Error over time", "Spectrograms"} < {
            *pictures
        }
        inner = page.frame_locator("iframe")
        expect(inner.locator("#sources")).to_contain_text("Track 1", timeout=60_000)
        inner.locator("#slider").press("Home")
        expect(inner.locator("#clock")).to_have_text(re.compile("14:26:(39|40)"), timeout=60_000)
        expect(inner.locator("h1")).to_have_text(NAME)
        assert page.locator("b").count() == inner.locator("b").count() == 0
        assert [address for address in page.asked if not address.startswith("data:")] == [page.url]


def test_a_twisted_node_shows_in_its_residuals_within_a_time_range(tmp_path):
    nodes = [SCENARIO["node"][0] | {"actual": {"heading": -25}}, *SCENARIO["node"][1:]]
    made = simulate(SCENARIO | {"node": nodes}, tmp_path)
    limits = {"start": T0 + 2, "end": T0 + 12}
    report(made.site, tmp_path / "r.html", truth=made.truth, options=Options(method="cauchy"), **limits)
    rows = rows_of(tmp_path / "r.html")
    assert (rows["n0"][1], rows["n1"][1]) == ("10", "10")
    assert float(rows["n0"][4].rstrip("°")) == pytest.approx(25, abs=3)
    assert int(rows["Coverage"][0].rstrip("%")) > 75


def test_a_long_stretch_of_the_store_is_thinned_but_counted_in_full(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "MOST_MEASUREMENTS", 50)
    station = Station(tmp_path)
    station.start()
    station.publish(drive(range(100)))
    station.stop()
    report(station.site, tmp_path / "r.html", start=T0 + 10, end=T0 + 70)
    rows = rows_of(tmp_path / "r.html")
    assert (rows["gate"][:4], rows["mill"][:4]) == (["bearing", "60", "60", "0"], ["bearing", "60", "0", "60"])
    assert "One measurement in 4 is shown" in (tmp_path / "r.html").read_text("utf-8")
    with pytest.raises(InputError, match="nothing is stored"):
        report(station.site, tmp_path / "r.html", start=T0 + 500)


@pytest.mark.parametrize("read_whole", [1800, 0])
def test_a_spectrogram_has_a_tone_at_its_time_pitch_and_level(tmp_path, monkeypatch, read_whole):
    monkeypatch.setattr(spectrogram, "_READ_WHOLE", read_whole)
    monkeypatch.setattr(spectrogram, "_COLUMNS", 40)
    tone = {"sound": "tone", "frequency": 250, "level": 100, "position": [0, 10], "begin": 10}
    recording = {"duration": 20, "rate": 2000, "start": T0, "full_scale": 123}
    scenario = {"simulation": recording, "node": [{"id": "a", "position": [0, 0]}], "source": [tone]}
    site = load_site(simulate(scenario, tmp_path).site)
    levels = spectrogram.spectrogram(open_recording(site, site.nodes[0]), T0, T0 + 40, 1000).levels
    assert levels[:, 15].argmax() / len(levels) == pytest.approx(0.25, abs=0.005)
    assert levels[:, 15].max() == pytest.approx(-40, abs=0.5)
    assert levels[:, 5].max() < -80
    assert np.isnan(levels[:, 22:]).all()


def test_a_long_spectrogram_is_whole_for_a_node_that_began_a_moment_after_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(spectrogram, "_READ_WHOLE", 30)
    monkeypatch.setattr(spectrogram, "_COLUMNS", 10)
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 40 * 2000), 2000)
    recording = open_recording(Site(), Node(id="a", position=(0, 0), channels=(1,), audio=tmp_path, start=T0 + 0.05))
    levels = spectrogram.spectrogram(recording, T0, T0 + 40, 1000).levels
    assert np.isfinite(levels).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": T0 + 100}, "no audio between"),
        ({"start": 5, "end": 1}, "start is not before"),
        ({"from_store": True}, "there is no store"),
        ({"truth": "missing.csv"}, "missing.csv"),
    ],
)
def test_a_report_that_cannot_be_made_says_why(made, tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        report(made.site, tmp_path / "r.html", **keys)
    assert not list(tmp_path.iterdir())


def test_a_still_source_has_its_height_and_is_on_the_map_from_the_start(tmp_path):
    nodes = [node | {"mics": [*MICS, [0, 0, 1]]} for node in SCENARIO["node"]]
    source = {"position": [10, 20, 30], "noise_share": 0.5}
    made = simulate(SCENARIO | {"node": nodes, "source": [source], "fusion": {"motion": "still"}}, tmp_path)
    report(made.site, tmp_path / "r.html")
    rows = rows_of(tmp_path / "r.html")
    assert rows["Source"][2] == "Up (m)"
    assert list(map(float, rows["1"][:3])) == pytest.approx([10, 20, 30], abs=2)
    with chromium() as browser, watched_page(browser, offline=True) as page:
        page.goto((tmp_path / "r.html").as_uri())
        inner = page.frame_locator("iframe")
        expect(inner.locator("#sources")).to_contain_text("Source 1", timeout=60_000)
        inner.locator("#slider").press("Home")
        expect(inner.locator("#clock")).to_have_text("14:26:40", timeout=60_000)
        expect(inner.locator("#sources")).to_contain_text("Source 1")
