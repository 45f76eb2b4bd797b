"""`soundpost replay` on one core and on all, and its memory for one hour and for ten. Three arrays hear an engine."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import soundfile

from benchmarks._stations import RING, write_site
from benchmarks._waves import plane_wave, recorded
from benchmarks.tools import print_table
from soundpost.offline.workers import all_cores

_RATE, _LOOP = 2000, 600
_HEARD = 120  # seconds of each loop
_PLACES = {"a": (0, 0), "b": (80, 0), "c": (30, 70)}
_SOURCE = np.array([40, -60])


def _record(folder: Path, hours: float) -> Path:
    rng = np.random.default_rng(0)
    sound = rng.normal(size=_LOOP * _RATE) * (np.arange(_LOOP * _RATE) < _HEARD * _RATE)
    for name, place in _PLACES.items():
        loop = recorded(rng, plane_wave(sound, _RATE, np.array(RING), np.degrees(np.arctan2(*(_SOURCE - place)))))
        (folder / name).mkdir()
        soundfile.write(first := folder / name / "000.wav", loop, _RATE, "PCM_16")
        for number in range(1, round(hours * 3600 / _LOOP)):
            first.with_stem(f"{number:03}").hardlink_to(first)
    nodes = [{"id": name, "position": place, "audio": name, "start": 1_780_000_200} for name, place in _PLACES.items()]
    return write_site(folder, nodes).path


def _replay(site: Path, workers: int) -> tuple[float, float, float, bytes]:
    """Seconds by the clock and of processor time, the most megabytes that all its processes held, and the output."""
    out = site.with_name("out.jsonl")
    line = [sys.executable, "-m", "soundpost", "replay", str(site), "--workers", str(workers), "--out", str(out)]
    environment = os.environ | {"XDG_CACHE_HOME": str(site.parent)}
    began, before, megabytes = time.monotonic(), sum(os.times()[2:4]), 0.0
    with subprocess.Popen(line, stderr=subprocess.PIPE, env=environment) as child:
        process = psutil.Process(child.pid)
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                megabytes = max(megabytes, sum(each.memory_info().rss for each in [process, *process.children()]) / 1e6)
            time.sleep(0.2)
        assert child.returncode == 0, child.communicate()[1].decode()
    return time.monotonic() - began, sum(os.times()[2:4]) - before, megabytes, out.read_bytes()


def run(*, quick: bool, plots: Path) -> None:
    rows = []
    for hours in [1 / 6] if quick else [1, 10]:
        with tempfile.TemporaryDirectory() as folder:
            site, outputs = _record(Path(folder), hours), []
            for workers in sorted({1, all_cores()}):
                seconds, processor, megabytes, output = _replay(site, workers)
                outputs.append(output)
                same = "yes" if output == outputs[0] else "NO"
                rows.append([hours, workers, seconds, processor / seconds, megabytes, output.count(b"\n"), same])
    print_table(["Hours", "Workers", "Seconds", "Cores kept busy", "MB", "Estimates", "Same as with one"], rows)
