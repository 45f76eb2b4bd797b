"""Calls with soft edges, from recordings and a table of detections to positions."""

import json
import re

import numpy as np
import pytest
import soundfile

from soundpost.calls import locate_calls
from soundpost_common.errors import InputError
from soundpost_common.site import load_site
from support.system import soundpost

START = 1_780_000_000
PLACES = {"a": (0, 0), "b": (50, 3), "c": (47, 52), "d": (-4, 45), "e": (25, -20)}
RATES = {"a": 22050, "b": 32000, "c": 22050, "d": 24000, "e": 22050}
WREN, FROG, TRILL = (15.0, 20.0), (38.0, 30.0), (30.0, 8.0)
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)\tAnnotation\n"


def sweep(t, length, low, high):
    return np.sin(np.pi * np.clip(t / length, 0, 1)) ** 2 * np.sin(
        2 * np.pi * t * (low + (high - low) * t / length / 2)
    )


def write_site(folder, late):
    """A wren and a frog call at once, and then a trill repeats itself exactly. Each has an echo, and insects whine."""
    rng, tables = np.random.default_rng(0), []
    calls = [
        (WREN, lambda t: sweep(t - 2, 0.6, 3000, 6000)),
        (FROG, lambda t: sweep(t - 2.1, 0.5, 1500, 600)),
        (TRILL, lambda t: sum(sweep(t - 4 - 0.06 * k, 0.05, 3000, 5000) for k in range(10))),
    ]
    for name, place in PLACES.items():
        t = late.get(name, 0) + np.arange(7 * RATES[name]) / RATES[name]
        samples = rng.normal(0, 0.02, len(t)) + 0.1 * np.sin(2 * np.pi * 4500 * t)
        for source, call in calls:
            distance = np.hypot(*np.subtract(source, place))
            samples += (call(t - distance / 343) + 0.4 * call(t - distance / 343 - rng.uniform(0.01, 0.05))) / distance
        soundfile.write(folder / f"{name}.wav", samples, RATES[name])
        start = START + late.get(name, 0)
        tables.append(f'[[node]]\nid = "{name}"\nposition = {list(place)}\naudio = "{name}.wav"\nstart = {start}\n')
    (folder / "site.toml").write_text("\n".join(tables))
    return folder / "site.toml"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("calls"), {"b": 0.75, "d": -0.5})


def located(site, tmp_path, text, name="calls.csv"):
    (tmp_path / name).write_text(text)
    return list(locate_calls(load_site(site), tmp_path / name))


def test_a_raven_table_named_after_its_recording(site, tmp_path):
    rows = [(1, 2.05, 2.7, 2800, 6200, "wren"), (2, 2.2, 2.8, 500, 1600, "frog"), (3, 4.05, 4.75, 2800, 5200, "trill")]
    lines = ["\t".join(map(str, (k, view, 1, *rest))) for k, *rest in rows for view in ("Waveform 1", "Spectrogram 1")]
    table = tmp_path / "a.Table.1.selections.txt"
    table.write_text(RAVEN + "\n".join(lines))
    done = soundpost("replay", site, "--detections", table, "--format", "jsonl")
    events = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(event["event"], event["label"]) for event in events] == [("1", "wren"), ("2", "frog"), ("3", "trill")]
    assert np.array([(e["east"], e["north"]) for e in events]) == pytest.approx(np.array([WREN, FROG, TRILL]), abs=0.1)
    assert events[0]["time"] - START == pytest.approx(2.05 - 25 / 343, abs=1e-3)


def test_one_call_listed_for_several_files_is_one_event(site, tmp_path):
    rows = "a.wav,2,2.8,3,6,wren\nC:\\field\\b.wav,1.3,2.1,3,6,wren\nd.wav,2.6,3.3,0.5,1.6,frog\n"
    events = located(site, tmp_path, "file,start,end,low (kHz),high (kHz),label\n" + rows)
    assert [event.label for event in events] == ["wren", "frog"]
    assert events[1].position == pytest.approx(FROG, abs=0.1)


def test_clock_times_need_neither_node_nor_band(site, tmp_path):
    (event,) = located(site, tmp_path, "start,end\n2026-05-28T20:26:43.9Z,2026-05-28T20:26:44.9Z\n")
    assert event.position == pytest.approx(TRILL, abs=0.1)


@pytest.mark.parametrize(("length", "starts"), [(0.002, (2.21, 2.27, 2.33)), (0.1, (4.18, 4.25, 4.46))])
def test_a_scrap_of_a_sweep_or_a_trill_gives_no_wrong_position(site, tmp_path, length, starts):
    rows = "".join(f"a,{start},{start + length}\n" for start in starts)
    assert located(site, tmp_path, "node,start,end\n" + rows) == []


def test_a_part_of_a_call_that_is_like_no_other_part_is_located(site, tmp_path):
    (event,) = located(site, tmp_path, "node,start,end,low,high\na,2.3,2.4,2800,6200\n")
    assert event.position == pytest.approx(WREN, abs=0.2)


def test_three_nodes_locate_a_trill_by_its_best_match(tmp_path):
    site = write_site(tmp_path, {})
    site.write_text(site.read_text().split('[[node]]\nid = "d"')[0])
    (event,) = located(site, tmp_path, "node,start,end,low,high\na,4.05,4.75,2800,5200\n")
    assert event.position == pytest.approx(TRILL, abs=0.2)


def test_noise_gives_no_event(site, tmp_path):
    assert located(site, tmp_path, "node,start,end,low,high\na,0.5,1.2,3000,6000\na,2,3,15000,20000\n") == []


def test_the_common_end_of_the_recordings_is_no_call(tmp_path):
    rows = "".join(f"a,{start},{end}\n" for start, end in [(-0.4, 0.01), (5.5, 30), (6.97, 7), (6.99, 9)])
    assert located(write_site(tmp_path, {}), tmp_path, "node,start,end\n" + rows) == []


def test_a_pause_in_every_recorders_schedule_is_no_call(tmp_path):
    site = write_site(tmp_path, {})
    for name, rate in RATES.items():
        samples = soundfile.read(tmp_path / f"{name}.wav")[0]
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / "20260528_202640.wav", samples[: rate // 2], rate)
        soundfile.write(tmp_path / name / "20260528_202641.wav", samples[rate:], rate)
    site.write_text('[site]\ntimezone = "UTC"\n' + re.sub(r'\.wav"\nstart = .*', '"', site.read_text()))
    rows = "a,0.3,0.9\na,0.2,1.4\na,0.45,1.05\na,4,4.8\n"
    (event,) = located(site, tmp_path, "node,start,end\n" + rows)
    assert event.position == pytest.approx(TRILL, abs=0.1)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("node,start\na,1\n", "no 'end' column"),
        ("node,start,end\na,2,1\n", "line 2: the call lasts -1 s"),
        ("node,start,end\na,,1\n", "line 2: the start or the end is empty"),
        ("node,start,end\nz,1,2\n", "line 2: there is no still node 'z'"),
        ("node,start,end\na,100,101\n", "line 2: start '100' is outside the recordings"),
        ("node,start,end,low,high\na,1,2,900,300\n", "low frequency first"),
        ("file,start,end\nq.wav,1,2\n", "'q.wav' is not in the audio"),
        ("start,end\n1,2\n", "add a node or file column"),
    ],
)
def test_bad_tables_are_refused_with_their_line(site, tmp_path, text, complaint):
    with pytest.raises(InputError, match=complaint):
        located(site, tmp_path, text)
