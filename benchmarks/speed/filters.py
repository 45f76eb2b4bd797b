"""One prediction and update of each filter beside Stone Soup's, on the same bearings from three nodes.

Stone Soup is timed both with one update for all nodes and with one for each, and its faster time counts.
Soundpost's steps also gate the bearings and allow for the sound's travel time.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.predictor.particle import ParticlePredictor
from stonesoup.resampler.particle import SystematicResampler
from stonesoup.types.array import StateVectors
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, ParticleState
from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater
from stonesoup.updater.particle import ParticleUpdater

from benchmarks._stone_soup import ORDER, detection, joint_detection, moment, steady_velocity
from benchmarks.tools import cpu_seconds, print_table
from soundpost_common.geometry import bearing_of
from soundpost_common.records import Bearing
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters import kalman, particle

NODES = np.array([[0.0, 0], [50, -50], [-100, -50]])
START = kalman.Gaussian(np.array([[-50.0, 100], [2, -2]]), np.diag([25.0, 25, 1, 1]))
NOISE = 0.5
INSTANT = 1e9  # m/s: Stone Soup's model has no travel time, so the bearings have none


def run(*, quick: bool, plots: Path) -> None:
    rng, steps = np.random.default_rng(0), 10 if quick else 50
    truth = START.motion[0] + np.arange(1, steps + 1)[:, None] * START.motion[1]
    angles = np.degrees(bearing_of(truth[:, None] - NODES)) + rng.normal(0, 1, (steps, len(NODES)))
    scans = [
        [Bearing(node=f"n{k}", time=t, east=e, north=n, bearing=row[k], sigma=1) for k, (e, n) in enumerate(NODES)]
        for t, row in enumerate(angles, 1)
    ]
    ours = [Sightings.of(scan, INSTANT, epoch=scan[0].time, origin=np.zeros(2)) for scan in scans]
    forms = [[[joint_detection(scan)] for scan in scans], [[detection(b) for b in scan] for scan in scans]]
    jobs = {
        "ekf": partial(_kalman, ours, kalman.extended_update),
        "ukf": partial(_kalman, ours, kalman.unscented_update),
        "pf": partial(_particles, ours),
    }
    rows = []
    for name, job in jobs.items():
        peers = [partial(_stone_soup, name, form) for form in forms]
        mine, theirs = cpu_seconds(job, 20), min(cpu_seconds(peer, 3) for peer in peers)
        errors = [float(np.linalg.norm(each() - truth[-1])) for each in (job, peers[0])]
        rows.append([name, 1e6 * mine / steps, 1e6 * theirs / steps, theirs / mine, *errors])
    print_table(["Filter", "µs a step", "Stone Soup's", "Times faster", "Last error, m", "Stone Soup's"], rows)


def _kalman(scans: list[Sightings], update: Callable) -> np.ndarray:
    state = START
    for scan in scans:
        state = update(kalman.predict(state, 1.0, NOISE), scan)[0]
    return state.motion[0]


def _particles(scans: list[Sightings]) -> np.ndarray:
    rng = np.random.default_rng(0)
    cloud = particle.scatter(START, rng)
    for scan in scans:
        cloud = particle.update(particle.predict(cloud, 1.0, NOISE, rng), scan, 0.1, rng)[0]
    return particle.summary(cloud).motion[0]


def _stone_soup(name: str, scans: list[list]) -> np.ndarray:
    if name == "pf":
        cloud = particle.scatter(START, np.random.default_rng(0)).reshape(-1, 4)[:, ORDER]
        weights = np.full(len(cloud), -np.log(len(cloud)))
        state = ParticleState(StateVectors(cloud.T), log_weight=weights, timestamp=moment(0))
        predictor = ParticlePredictor(steady_velocity(NOISE))
        updater = ParticleUpdater(None, resampler=SystematicResampler())
    else:
        state = GaussianState(START.motion.ravel()[ORDER], START.cov[np.ix_(ORDER, ORDER)], moment(0))
        predictor = KalmanPredictor(steady_velocity(NOISE))
        updater = ExtendedKalmanUpdater() if name == "ekf" else UnscentedKalmanUpdater(alpha=1, beta=0, kappa=1)
    for scan in scans:
        state = predictor.predict(state, timestamp=scan[0].timestamp)
        for measurement in scan:
            state = updater.update(SingleHypothesis(state, measurement))
    return np.array(state.mean, float).ravel()[[0, 2]]
