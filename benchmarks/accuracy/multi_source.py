"""Several moving sources: GOSPA of `auto` beside a Stone Soup tracker, on the same bearings.

Stone Soup's is an extended Kalman filter with global nearest neighbour association, node by node. It has no way to
start a track from bearings, so it is handed each source's true state when the source appears.
`auto` is told nothing. Sound is made instant, as Stone Soup's model has no travel time.
"""

import itertools
import time
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

import soundpost
from benchmarks._stone_soup import detection, moment, steady_velocity
from benchmarks.tools import print_table
from soundpost_common.geometry import bearing_of

NODES = np.array([[-150.0, -140], [160, -150], [150, 150], [-140, 160], [0, -10]])
SECONDS, STAGGER = 50, 4  # a new source appears every so many seconds, and all last to the end
SIGMA, DETECTION = 1.0, 0.9
CUTOFF = 20.0
INSTANT = 1e7
NOISES = (0.1, 0.5, 2.0)  # Stone Soup's process noise is the best of these for each scene, in m^2/s^3


def run(*, quick: bool, plots: Path) -> None:
    rows = []
    for sources, clutter in [(2, 0.2)] if quick else [(2, 0.2), (4, 0.2), (4, 1.0)]:
        scenes = [_scene(sources, clutter, seed) for seed in range(1 if quick else 3)]
        start = time.process_time()
        ours = np.mean([_scores(_soundpost(bearings), truth) for bearings, truth in scenes], 0)
        middle = time.process_time()
        tried = [np.mean([_scores(_stone_soup(*scene, noise), scene[1]) for scene in scenes], 0) for noise in NOISES]
        costs = np.array([middle - start, (time.process_time() - middle) / len(NOISES)]) / len(scenes) / SECONDS
        for name, scores, cost in zip(
            ("`auto`", "Stone Soup"), (ours, min(tried, key=lambda s: s[0])), costs, strict=True
        ):
            rows.append([sources, clutter, name, *scores, 1000 * cost])
    header = ["Sources", "Clutter a scan", "Tracker", "GOSPA, m", "Error, m", "Missed", "False", "ms a second"]
    print_table(header, rows)


def gospa(found: np.ndarray, truth: np.ndarray) -> tuple[float, np.ndarray, int, int]:
    """GOSPA with p = 1 and alpha = 2, the distances of the pairs within the cutoff, and the missed and the false."""
    distances = np.linalg.norm(found.reshape(-1, 1, 2) - truth, axis=-1).clip(max=CUTOFF)
    paired = distances[linear_sum_assignment(distances)]
    paired = paired[paired < CUTOFF]
    missed, false = len(truth) - len(paired), len(found) - len(paired)
    return paired.sum() + CUTOFF / 2 * (missed + false), paired, missed, false


def _scene(sources: int, clutter: float, seed: int) -> tuple[list[soundpost.Bearing], np.ndarray]:
    """Gentle arcs that all pass near the middle. The truth is (seconds, sources, 2), NaN before a source appears."""
    rng = np.random.default_rng(seed)
    seconds = np.arange(SECONDS)[:, None]
    courses = rng.uniform(0, 2 * np.pi, sources) + rng.normal(0, 0.03, sources) * seconds
    truth = np.cumsum(rng.uniform(4, 7, (sources, 1)) * np.stack([np.sin(courses), np.cos(courses)], -1), 0)
    truth += rng.uniform(-40, 40, (sources, 2)) - truth[SECONDS // 2]
    truth[seconds < STAGGER * np.arange(sources)] = np.nan
    bearings = []
    for second, (index, (east, north)) in itertools.product(range(SECONDS), enumerate(NODES.tolist())):
        angles = np.degrees(bearing_of(truth[second] - NODES[index])) + rng.normal(0, SIGMA, sources)
        heard = angles[np.isfinite(angles) & (rng.random(sources) < DETECTION)]
        for angle in rng.permutation([*heard % 360, *rng.uniform(0, 360, rng.poisson(clutter))]).tolist():
            where = {"node": f"n{index}", "east": east, "north": north}
            bearings.append(soundpost.Bearing(time=second + 0.5, bearing=angle, sigma=SIGMA, **where))
    return bearings, truth


def _scores(found: list[list[np.ndarray]], truth: np.ndarray) -> list[float]:
    each = [gospa(np.array(spots), real[np.isfinite(real[:, 0])]) for spots, real in zip(found, truth, strict=True)]
    total, paired, missed, false = zip(*each, strict=True)
    return [np.mean(total), np.concatenate(paired).mean(), np.mean(missed), np.mean(false)]


def _soundpost(bearings: list[soundpost.Bearing]) -> list[list[np.ndarray]]:
    found: list[list[np.ndarray]] = [[] for _ in range(SECONDS)]
    for track in soundpost.locate(bearings, soundpost.Options(speed_of_sound=INSTANT)):
        # A track is given for the start of its snapshot, and is scored at the middle, as the peer is.
        if 0 <= (second := int(track.time + 0.25)) < SECONDS:
            found[second].append(track.position + (second + 0.5 - track.time) * np.array([track.v_east, track.v_north]))
    return found


def _stone_soup(bearings: list[soundpost.Bearing], truth: np.ndarray, noise: float) -> list[list[np.ndarray]]:
    predictor, updater = KalmanPredictor(steady_velocity(noise)), ExtendedKalmanUpdater()
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4))
    tracks, found = set(), []
    for second in range(SECONDS):
        now = moment(second + 0.5)
        if second % STAGGER == 0 and (source := second // STAGGER) < truth.shape[1]:
            state = np.column_stack([truth[second, source], truth[second + 1, source] - truth[second, source]])
            tracks.add(Track([GaussianState(state.ravel(), np.diag([9.0, 1, 9, 1]), now)]))
        for _, scan in itertools.groupby((b for b in bearings if int(b.time) == second), lambda b: b.node):
            for track, guess in associator.associate(tracks, set(map(detection, scan)), now).items():
                track.append(updater.update(guess) if guess else guess.prediction)
        found.append([np.array(track.state_vector, float)[[0, 2], 0] for track in tracks])
    return found
