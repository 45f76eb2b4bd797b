import contextlib
import json
import os
import pty
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from soundpost import simulate
from soundpost.cli import COMMANDS
from support.system import CHECKOUT, SOUNDPOST, soundpost


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    mics = [[0, 1], [0.9, -0.5], [-0.9, -0.5], [0, 0]]
    nodes = [{"id": f"n{k}", "position": at, "mics": mics} for k, at in enumerate([[-60, -50], [70, -40], [0, 80]])]
    source = {"id": "car", "sound": "engine", "position": [-30, 0], "speed": 5, "course": 90}
    scenario = {"simulation": {"duration": 12, "rate": 2000}, "node": nodes, "source": [source]}
    return simulate(scenario | {"bearing": {"band": [40, 500]}}, tmp_path_factory.mktemp("site")).site


def records(*arguments):
    done = soundpost(*arguments, "--format", "jsonl")
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_replay_follows_the_source_and_equals_measure_then_locate(site, tmp_path):
    replayed = records("replay", site)
    assert len(replayed) == 12
    misses = [np.hypot(r["east"] + 30 - 5 * (r["time"] - 1_780_000_000), r["north"]) for r in replayed]
    assert np.median(misses) < 1
    assert soundpost("measure", site, "--out", tmp_path / "m.jsonl").returncode == 0
    assert records("locate", tmp_path / "m.jsonl") == replayed


def test_replay_takes_a_range_of_times(site):
    found = records("replay", site, "--start", "2026-05-28T20:26:44Z", "--end", 1_780_000_010, "--method", "cauchy")
    assert [round(record["time"]) - 1_780_000_000 for record in found] == [4, 5, 6, 7, 8, 9]
    assert {record["method"] for record in found} == {"cauchy"}


def test_the_progress_bar_goes_to_a_terminal_and_not_into_the_records(site):
    ours, theirs = pty.openpty()
    command = [*SOUNDPOST, "replay", site, "--format", "jsonl"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as run:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # Linux ends a terminal's output with an error
            while chunk := os.read(ours, 4096):
                shown += chunk
        lines = run.stdout.read().splitlines()
    os.close(ours)
    assert b"Replaying" in shown
    assert [json.loads(line)["kind"] for line in lines] == ["track"] * 12


def test_events_are_separate_and_one_without_an_answer_is_logged(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("event,node,east,north,bearing\n007,a,0,0,45\nx,a,0,0,0\n007,b,100,0,315\nx,b,100,0,0\n")
    done = soundpost("locate", table, "--format", "jsonl")
    [fix] = map(json.loads, done.stdout.splitlines())
    assert (done.returncode, fix["event"], fix["east"], fix["north"]) == (0, "007", *map(pytest.approx, (50, 50)))
    assert "event 'x' gives no estimate: the bearings are parallel" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replay", "missing.toml"], "missing.toml"),
        (["locate", "t.csv", "--method", "kalman"], "no method 'kalman'"),
        (["locate", "t.csv", "--temperature", 5, "--speed-of-sound", 340], "not both"),
        (["locate", "t.csv", "--out", "t.csv"], "overwrite"),
        (["locate", "t.csv"], "t.csv: A bearing of node 'b' has no time"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(tmp_path, arguments, message):
    (tmp_path / "t.csv").write_text("time,node,east,north,bearing\n1,a,0,0,45\n,b,100,0,315\n")
    done = soundpost(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        ["evaluate", "found.csv", "typed.csv"],
        ["evaluate", "typed.csv", "found.csv"],
        ["calibrate", "SITE", "--truth", "typed.csv"],
        ["replay", "SITE", "--detections", "typed.csv"],
    ],
)
def test_the_output_never_replaces_an_input(site, tmp_path, arguments):
    typed = "time,east,north,start,end\n1780000000,-30,0,1,2\n1780000012,30,0,3,4\n"
    for name in ("typed.csv", "found.csv"):
        (tmp_path / name).write_text(typed)
    arguments = [site if argument == "SITE" else argument for argument in arguments]
    done = soundpost(*arguments, "--out", tmp_path / "typed.csv", cwd=tmp_path)
    assert (tmp_path / "typed.csv").read_text() == typed
    assert done.returncode == 2
    assert "overwrite" in done.stderr


def test_help_lists_every_command():
    shown = soundpost("--help").stdout
    assert [name for names in COMMANDS.values() for name in names if f" {name} " not in shown] == []


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=CHECKOUT, check=True
    )
    [wheel] = tmp_path.glob("*.whl")
    packages = [CHECKOUT / "soundpost", *CHECKOUT.glob("*/soundpost_*")]
    files = {
        path.relative_to(package.parent).as_posix()
        for package in packages
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert len(packages) == 4
    assert files - set(zipfile.ZipFile(wheel).namelist()) == set()
