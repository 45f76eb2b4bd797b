"""Runs for the bearing studies: the paper's scenes from audio, and made-up bearings with outliers."""

import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import soundpost
from soundpost.simulation import Scene, load_scenario
from soundpost_common.geometry import bearing_of
from soundpost_common.records import Bearing

EXAMPLES = Path(__file__).parents[2] / "examples"
EXAMPLE_SNR = 5.0
SIGMA = 2.0


@dataclass(frozen=True)
class Run:
    """The bearings of one drive, where the source was (n, 2) at any times (n,), and the prior that suits it."""

    bearings: list[Bearing]
    path: Callable[[np.ndarray], np.ndarray]
    start: float
    seconds: int
    motion: str


def recorded(road: str, seed: int, *, snr: float = EXAMPLE_SNR, diameter: float | None = None) -> Run:
    """An example scene, with each cluster's microphones drawn afresh, simulated and then measured.

    With a `diameter`, the clusters stand evenly round a circle of that size about their usual centre.
    """
    rng = np.random.default_rng(seed)
    scenario = tomllib.loads((EXAMPLES / f"bearings-{road}.toml").read_text())
    scenario["simulation"]["noise"] += EXAMPLE_SNR - snr
    centre, turn = np.mean([node["position"] for node in scenario["node"]], 0), rng.uniform(0, 2 * np.pi)
    for index, node in enumerate(scenario["node"]):
        node["mics"] = rng.uniform(-10, 10, (8, 2)).tolist()
        if diameter:
            angle = turn + 2 * np.pi * index / len(scenario["node"])
            node["position"] = (centre + diameter / 2 * np.array([np.sin(angle), np.cos(angle)])).tolist()
    with tempfile.TemporaryDirectory() as folder:
        bearings = list(soundpost.measure(soundpost.simulate(scenario, Path(folder), seed=seed).site))
    scene = Scene(load_scenario(scenario), seed)
    return Run(
        bearings,
        lambda times: scene.position("vehicle", times)[..., :2],
        scene.recording.start,
        scenario["simulation"]["duration"],
        "straight" if road == "straight" else "manoeuvring",
    )


def with_outliers(share: float, seed: int, seconds: int = 60) -> Run:
    """A vehicle weaves at about 8 m/s among six nodes, each of whose bearings points anywhere with this probability."""
    rng = np.random.default_rng(seed)
    angles = np.radians(60 * np.arange(6) + rng.uniform(-20, 20, 6))
    nodes = rng.uniform(100, 160, (6, 1)) * np.column_stack([np.sin(angles), np.cos(angles)])

    def path(times: np.ndarray) -> np.ndarray:
        return np.stack([110 * np.sin(times / 14 + seed), 45 * np.sin(times / 7)], -1)

    bearings = []
    for index, place in enumerate(nodes):
        heard = emitted = np.arange(seconds) + 0.5
        for _ in range(5):
            emitted = heard - np.linalg.norm(path(emitted) - place, axis=1) / 343
        good = np.degrees(bearing_of(path(emitted) - place)) + rng.normal(0, SIGMA, seconds)
        measured = np.where(rng.random(seconds) < share, rng.uniform(0, 360, seconds), good % 360)
        blank = Bearing(node=f"n{index}", east=place[0], north=place[1], bearing=0, sigma=SIGMA)
        bearings += [replace(blank, time=t, bearing=b) for t, b in zip(heard.tolist(), measured.tolist(), strict=True)]
    return Run(bearings, path, 0.0, seconds, "manoeuvring")
