"""Table 1 and Figures 4 and 5 of Lindgren, Hendeby and Gustafsson (2015).

These are about the paper's own problem (3): plain least squares with a steady pitch. A run fails when a descent from
the true path ends at a lower cost than the search found.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy._doppler_scene import FREQUENCY, NODES, RADII, SOUND, SPEED, TIMES, Trial
from benchmarks.tools import print_table
from soundpost_common.arrays import Floats
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.doppler import pass_bound
from soundpost_fusion.estimators.doppler.curves import curves_of
from soundpost_fusion.estimators.doppler.fit import refine
from soundpost_fusion.estimators.doppler.model import advanced
from soundpost_fusion.estimators.doppler.solve import posed
from soundpost_fusion.estimators.doppler.starts import search

SIGMAS = (0.05, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)
TRIALS = (150, 150, 150, 150, 250, 1000, 250, 1000)
PAPER = {85: (0, 0, 0.4, 1.4, 1.7, 1.9, 3.0, 4.4), 2000: (0, 0, 0, 0, 0.1, 0.4, 1.0, 1.7)}
QUANTITIES = ("position, m", "speed, m/s", "course, degrees", "curvature, 1/km")
SAME_COST = 1e-4  # relative; two descents into one minimum stop within this of each other
DELAY_TRIALS = 150


def one_run(trial: Trial, *, undelayed: bool) -> tuple[bool, list[float], float]:
    """Whether the search failed, its errors, and the position error of a model with no travel time."""
    curves = curves_of(trial.readings, 0.0)
    problem, origin, time = posed(curves, SOUND)
    problem = replace(problem, weights=np.ones(len(problem.times)), prior=False)
    shift = np.array([*origin[:2], 0, 0, 0])
    truth = advanced(trial.state - shift, time)[None]
    states, costs = search(problem, [curve.shape.since(time) for curve in curves])
    failed = refine(problem, truth, 100)[1][0] < costs[0] * (1 - SAME_COST)
    error = advanced(states[0], -time) + shift - trial.state
    errors = [np.hypot(*error[:2]), error[2], np.degrees(wrap(error[3])), 1000 * error[4]]
    if not undelayed:
        return failed, errors, np.nan
    naive = refine(replace(problem, steps=0), states[:1])[0][0]
    return failed, errors, np.hypot(*(advanced(naive, -time) + shift)[:2])


def bound(radius: float) -> Floats:
    """The Cramér-Rao bounds on the four quantities, for 1 Hz of noise."""
    cov = pass_bound(
        NODES, TIMES, position=(0, 0), speed=SPEED, course=90, curvature=1 / radius, frequency=FREQUENCY, sigma=1
    )
    return np.sqrt([cov[0, 0] + cov[1, 1], cov[2, 2], cov[3, 3], 1e6 * cov[4, 4]])


def plot(errors: dict[int, Floats], delayed: Floats, path: Path) -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    for index, (quantity, axis) in enumerate(zip(QUANTITIES, axes, strict=False)):
        for radius, colour in zip(RADII, ("C0", "C1"), strict=True):
            axis.loglog(SIGMAS, errors[radius][:, index], "o", color=colour, label=f"RMSE, radius {radius} m")
            axis.loglog(SIGMAS, bound(radius)[index] * np.array(SIGMAS), color=colour, label=f"bound, {radius} m")
        axis.set(title=quantity, xlabel="noise, Hz")
    axes[4].loglog(SIGMAS, delayed[:, 0], "o-", color="C1", label="position with travel time")
    axes[4].loglog(SIGMAS, delayed[:, 1], "s--", color="C3", label="position without")
    axes[4].set(title=f"position, m: travel time, radius {RADII[1]} m", xlabel="noise, Hz")
    handles = [*axes[0].get_legend_handles_labels()[0], *axes[4].get_legend_handles_labels()[0]]
    axes[5].legend(handles=handles, loc="center", frameon=False)
    axes[5].axis("off")
    figure.savefig(path, dpi=80)


def run(*, quick: bool, plots: Path) -> None:
    counts = [3] * len(SIGMAS) if quick else TRIALS
    failures, errors, delayed = [], {}, []
    for radius in RADII:
        random, rates, rows = np.random.default_rng(radius), [], []
        for sigma, count in zip(SIGMAS, counts, strict=True):
            runs = [
                one_run(Trial.drawn(random, radius, sigma), undelayed=radius == RADII[1] and index < DELAY_TRIALS)
                for index in range(count)
            ]
            failed, missed, naive = (np.array(column) for column in zip(*runs, strict=True))
            rates.append(100 * float(failed.mean()))
            rows.append(np.sqrt(np.mean(missed[~failed] ** 2, axis=0)))
            if radius == RADII[1]:
                delayed.append(np.sqrt(np.mean(np.c_[missed[:, 0], naive][:DELAY_TRIALS] ** 2, axis=0)))
        failures += [[f"{radius} m, % failed", *rates], [f"{radius} m, the paper", *PAPER[radius]]]
        errors[radius] = np.array(rows)
    header = ["Noise, Hz", *map("{:g}".format, SIGMAS)]
    print_table(header, [["runs", *counts], *failures])
    ratios = {radius: errors[radius] / np.outer(SIGMAS, bound(radius)) for radius in RADII}
    names = [quantity.split(",")[0] for quantity in QUANTITIES]
    print_table(
        header, [[f"{r} m, {name} RMSE / bound", *ratios[r][:, i]] for r in RADII for i, name in enumerate(names)]
    )
    with_delay, without = np.array(delayed).T
    print_table(header, [["position RMSE, m", *with_delay], ["ignoring travel time", *without]])
    plot(errors, np.array(delayed), plots / "doppler-bound.png")
