"""Passes from simulated audio, through the detector and the stream, including sounds that must give none.

The rows with recorded engines need SOUNDPOST_FIELD to name a folder whose `engines` subfolder holds audio clips.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy._doppler_scene import NODES
from benchmarks.tools import print_table
from soundpost.simulation import Scene, load_scenario
from soundpost_common.records import Flyby, Pass
from soundpost_fusion.engine import Engine
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.stage import Context
from soundpost_node.pipeline import Pipeline

SECONDS = 26
RIGHT_PLACE, RIGHT_SPEED = 5.0, 10.0  # m, and percent
CLIP_BANDS = ((20, 45), (35, 70), (70, 200))
BEND = {"position": [-84.9, 81.5], "course": 177.7, "curvature": 1 / 85, "speed": 14}
Case = tuple[str, dict[str, Any], int, tuple[float, float]]


def straight(speed: float) -> dict[str, Any]:
    return {"position": [-speed * SECONDS / 2, 0], "course": 90, "speed": speed}


def cases() -> Iterator[Case]:
    """Name, source, number of nodes, and the range of the fundamental."""
    band = (35, 70)
    for wander in (0.001, 0.005, 0.02):
        yield f"85 m bend at 14 m/s, pitch wanders {wander:.1%}", {**BEND, "wander": wander}, 3, band
    yield "straight at 30 m/s", {**straight(30), "wander": 0.002}, 3, band
    yield "aircraft 50 m up", {**straight(30), "position": [-15 * SECONDS, 0, 50], "wander": 0.002}, 3, band
    yield "two nodes", {**BEND, "wander": 0.002}, 2, band
    yield "one node", {**straight(14), "wander": 0.001}, 1, band
    for count in (1, 3):
        yield f"revving in place, {count} of the nodes", {"position": [5, 0], "wander": 0.03}, count, band
    yield "tyre noise alone", {**BEND, "sound": "noise", "band": [40, 800]}, 3, band
    if "SOUNDPOST_FIELD" not in os.environ:
        print("Recorded engines were skipped: SOUNDPOST_FIELD is not set.\n")
        return
    for clip in sorted(Path(os.environ["SOUNDPOST_FIELD"], "engines").resolve().glob("*.ogg")):
        for band in CLIP_BANDS:
            yield f"clip {clip.stem}", {**BEND, "sound": "clip", "clip": str(clip)}, 3, band
            for count, speed in ((1, 20), (2, 8), (3, 30)):
                yield f"clip {clip.stem}", {**straight(speed), "sound": "clip", "clip": str(clip)}, count, band


def errors_of(case: Case, seed: int) -> list[tuple[float, float]]:
    """For each record: the error of position or passing distance in m, and that of speed in percent."""
    _, source, count, band = case
    nodes = [{"id": f"n{i}", "position": place, "detect": ["doppler"]} for i, place in enumerate(NODES.tolist())]
    scenario = {
        "simulation": {"duration": SECONDS, "rate": 4000, "noise": 45, "wind_noise": 55},
        "doppler": {"fundamental": list(band)},
        "source": [{"id": "engine", "level": 100, **source}],
        "node": nodes[-count:],
    }
    scene = Scene(load_scenario(scenario), seed)
    site = scene.scenario.site
    engine = Engine(Context(Options.of(site)))
    for node in site.nodes:
        pipeline = Pipeline(site, node)
        for block in scene.blocks(node.id):
            for reading in pipeline.push(block):
                engine.add(reading)
    errors = []
    for record in engine.finish():
        assert isinstance(record, Pass | Flyby)
        truth = scene.position("engine", np.array([record.time]))[0, :2]
        if isinstance(record, Flyby):
            miss = abs(record.distance - np.linalg.norm(truth - site.node(record.node).position[:2]))
        else:
            miss = min(np.linalg.norm(place - truth) for place in (record.position, record.mirror or record.position))
        errors.append((float(miss), abs(record.speed / source.get("speed", 1e-3) - 1) * 100))
    return errors


def run(*, quick: bool, plots: Path) -> None:
    runs: dict[str, list[list[tuple[float, float]]]] = {}
    for case in cases():
        name, source = case[:2]
        seeds = range(1 if quick or "clip" in source else 10)
        runs.setdefault(name, []).extend(errors_of(case, seed) for seed in seeds)
    rows = []
    for name, scenes in runs.items():
        errors = np.array([error for scene in scenes for error in scene]).reshape(-1, 2)
        right = int((errors < [RIGHT_PLACE, RIGHT_SPEED]).all(1).sum())
        worst = errors.max(0).tolist() if len(errors) else ["", ""]
        rows.append([name, len(scenes), right, len(errors) - right, sum(not scene for scene in scenes), *worst])
    print_table(["Scene", "Runs", "Right", "Wrong", "None", "Worst place, m", "Worst speed, %"], rows)
