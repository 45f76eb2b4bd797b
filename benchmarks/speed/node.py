"""A whole node with all three detectors, 8 channels at 48 kHz: its detectors flat out, and its live processes."""

import os
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import soundfile
import tomli_w

from benchmarks._stations import free_addresses, start
from benchmarks._waves import busy_sound, ring
from benchmarks.tools import cpu_seconds, print_table
from soundpost.stored import stored_measurements
from soundpost_common.arrays import Floats
from soundpost_common.site import Site, load_site
from soundpost_node.audio.block import Block
from soundpost_node.pipeline import Pipeline

_RATE, _BLOCK = 48000, 4800
_DETECTORS = ["bearing", "doppler", "transient"]
_ARRAYS = {
    "2 m, 40 to 500 Hz": (1.0, [40, 500]),
    "20 cm, 300 to 3000 Hz": (0.1, [300, 3000]),
    "10 cm, no band given": (0.05, None),
}
_SETTLING = 8  # seconds of a live run that are not counted


def _site(folder: Path, radius: float, band: list[int] | None, detect: list[str], **source: object) -> Site:
    node = {"id": "a", "position": [0, 0], "mics": ring(8, radius).tolist(), "detect": detect, **source}
    tables = {"fusion": free_addresses(), "bearing": {"band": band} if band else {}, "node": [node]}
    (folder / "site.toml").write_text(tomli_w.dumps(tables | {"doppler": {"fundamental": [35, 70]}}))
    return load_site(folder / "site.toml")


def _flat_out(site: Site, samples: Floats, repeats: int) -> float:
    """Times real time, in blocks of the size that a sound card gives."""
    pipeline, index, kinds = Pipeline(site, site.nodes[0]), 0, set()

    def play() -> None:
        nonlocal index
        for part in np.split(samples, len(samples) // _BLOCK):
            kinds.update(found.kind for found in pipeline.push(Block(part, _RATE, 1.78e9 + index / _RATE, index)))
            index += _BLOCK

    seconds = cpu_seconds(play, repeats)
    assert len(kinds) == len(site.nodes[0].detect), f"only {kinds} were found"
    return len(samples) / _RATE / seconds


def _processor_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _played(site: Site, samples: Floats, minutes: int) -> float:
    """Times real time of a real node that plays WAV files to a real fusion service, from its start to its exit."""
    (folder := site.path.with_name("audio")).mkdir()
    soundfile.write(folder / "00.wav", np.tile(samples, (60 * _RATE // len(samples), 1)), _RATE, "PCM_16")
    for minute in range(1, minutes):
        (folder / f"{minute:02}.wav").hardlink_to(folder / "00.wav")
    with ExitStack() as stack:
        stack.callback(stack.enter_context(start(site, "fusion")).terminate)
        before = sum(os.times()[2:4])
        stack.callback((service := stack.enter_context(start(site, "node", "a", "--speed", 1000))).terminate)
        assert service.wait(300) == 0
        seconds = sum(os.times()[2:4]) - before
    kinds = Counter(found.kind for found in stored_measurements(site))
    assert len(kinds) == len(_DETECTORS) and kinds["bearing"] >= 59 * minutes, f"only {kinds} were stored"
    return 60 * minutes / seconds


def _live(site: Site, samples: Floats, seconds: float) -> list[object]:
    """A real node and its capture process, on a stand-in card, reporting to a real fusion service."""
    samples.tofile(audio := site.path.with_name("audio.raw"))
    path = os.pathsep.join([str(Path(__file__).with_name("_card")), *filter(None, [os.environ.get("PYTHONPATH")])])
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, CARD_AUDIO=str(audio), PYTHONPATH=path))
        stack.callback(stack.enter_context(start(site, "fusion")).terminate)
        began = time.monotonic()
        stack.callback((service := stack.enter_context(start(site, "node", "a"))).terminate)
        ready, node = time.monotonic() - began, psutil.Process(service.pid)
        starting = _processor_seconds([node])
        time.sleep(_SETTLING)
        processes, megabytes = [node, *node.children()], 0.0
        before, began = _processor_seconds(processes), time.monotonic()
        while time.monotonic() - began < seconds:
            time.sleep(1)
            megabytes = max(megabytes, sum(process.memory_info().rss for process in processes) / 1e6)
        percent = 100 * (_processor_seconds(processes) - before) / (time.monotonic() - began)
    kinds = Counter(found.kind for found in stored_measurements(site))
    assert len(processes) == 2 and len(kinds) == len(_DETECTORS), f"{len(processes)} processes found {kinds}"
    return [percent, megabytes, ready, starting]


def run(*, quick: bool, plots: Path) -> None:
    detectors, nodes = [], []
    for name, array in list(_ARRAYS.items())[: 1 if quick else None]:
        samples, speeds = busy_sound(np.random.default_rng(0), _RATE, ring(8, array[0])), []
        for _ in range(1 if quick else 5):
            with tempfile.TemporaryDirectory() as folder:
                site = _site(Path(folder), *array, _DETECTORS, audio="audio", start=1_780_000_000)
                speeds.append(_played(site, samples, 2 if quick else 30))
        with tempfile.TemporaryDirectory() as folder:
            choices = [_DETECTORS, *([detector] for detector in _DETECTORS)]
            sites = [_site(Path(folder), *array, detect) for detect in choices]
            detectors.append([name, *(_flat_out(site, samples, 2 if quick else 10) for site in sites)])
            site = _site(Path(folder), *array, _DETECTORS, device="card")
            spread = np.percentile(speeds, [50, 0, 100]).tolist()
            nodes.append([name, *spread, *_live(site, samples, 4 if quick else 20)])
    played = ["Times real time: median", "Slowest", "Fastest"]
    print_table(["Array", *played, "Live: % of a core", "MB", "Ready after, s", "Of which CPU, s"], nodes)
    print_table(["Array", "All three", *(f"{name.capitalize()} alone" for name in _DETECTORS)], detectors)
