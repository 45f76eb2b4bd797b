"""A three-node pass, against scipy's least squares from as many random starts as match its success rate.

The peer fits the paper's model in compiled MINPACK with finite differences, from starts of the right size. A solver
succeeds when it ends no higher than a descent from the truth, or at the same place. The time for Soundpost is that
of all of `locate_pass`, with its tests for drift and wild readings and its covariance.
"""

import time
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from benchmarks.accuracy._doppler_scene import RADII, SOUND, Trial, factors
from benchmarks.tools import print_table
from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Pass
from soundpost_fusion.estimators.doppler import locate_pass
from soundpost_fusion.estimators.doppler.model import advanced

SIGMA = 1.0
MOST_STARTS = 64
SAME_COST = 1e-3


def descend(trial: Trial, start: Floats) -> OptimizeResult:
    def residuals(state: Floats) -> Floats:
        shifts = factors(state, trial.nodes).ravel()
        return shifts * (shifts @ trial.heard.ravel()) / (shifts @ shifts) - trial.heard.ravel()

    return least_squares(residuals, start, method="lm", x_scale=[10, 10, 1, 0.1, 0.002], ftol=1e-5, max_nfev=300)


def random_start(trial: Trial, random: np.random.Generator) -> Floats:
    low, high = np.percentile(trial.heard, [10, 90])
    position = random.normal(trial.nodes.mean(0), trial.nodes.std(0))
    return np.array(
        [*position, SOUND * (high - low) / (high + low), random.uniform(0, 2 * np.pi), random.normal(0, 0.01)]
    )


def ours(trial: Trial, target: float) -> tuple[bool, float]:
    readings, began = trial.readings, time.process_time()
    try:
        found = locate_pass(readings)
    except NoEstimate:
        return False, time.process_time() - began
    seconds = time.process_time() - began
    assert isinstance(found, Pass) and found.time is not None
    state = np.array([found.east, found.north, found.speed, np.radians(found.course), found.curvature])
    return descend(trial, advanced(state, -found.time)).cost <= target, seconds


def run(*, quick: bool, plots: Path) -> None:
    random = np.random.default_rng(1)
    results, needed, start_seconds = [], [], []
    for index in range(4 if quick else 300):
        trial = Trial.drawn(random, RADII[index % 2], SIGMA)
        target = descend(trial, trial.state).cost * (1 + SAME_COST)
        results.append(ours(trial, target))
        # A user cannot know which start will succeed, so must pay for all; here the first success is enough to count.
        for count in range(1, MOST_STARTS + 1):
            began = time.process_time()
            cost = descend(trial, random_start(trial, random)).cost
            start_seconds.append(time.process_time() - began)
            if cost <= target or count == MOST_STARTS:
                needed.append(count if cost <= target else np.inf)
                break
    rate, seconds = np.mean(results, axis=0)
    rates = {count: np.mean(np.array(needed) <= count) for count in range(1, MOST_STARTS + 1)}
    matched = next((count for count, share in rates.items() if share >= rate), MOST_STARTS)
    rows = [["Soundpost", 100 * rate, 1000 * seconds, 1.0]]
    for count in sorted({1, 8, 16, matched}):
        cost = count * float(np.mean(start_seconds))
        rows.append([f"least_squares, {count} starts", 100 * rates[count], 1000 * cost, cost / seconds])
    print_table([f"Solver, {len(results)} passes", "% found", "ms a pass", "Time / Soundpost's"], rows)
