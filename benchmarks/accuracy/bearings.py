"""The studies of Azimi-Sadjadi et al. 2019 and Yan et al. 2018, for every method beside the Cramér-Rao bound.

Each drive is measured once, and every method gets the same bearings through `soundpost.locate`. A cell is the RMSE of
all its estimates in metres, then the share of seconds that have one. A method can lower its RMSE by staying silent,
so `auto / best` compares `auto` with each method on the seconds that both cover, and gives the worst such ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import soundpost
from benchmarks.accuracy._roads import SIGMA, Run, recorded, with_outliers
from benchmarks.tools import print_table
from soundpost_common.geometry import bearing_of
from soundpost_fusion.estimators.bearings import SOLVERS
from soundpost_fusion.estimators.bearings.bound import bound_of, cramer_rao, information
from soundpost_fusion.estimators.bearings.sightings import Sightings

METHODS = [*SOLVERS, "ekf", "ukf", "pf"]
PLOTTED = {"auto": "k", "ls": "C0", "ml": "C1", "cauchy": "C2", "huber": "C3", "tukey": "C4", "ekf": "C5", "pf": "C6"}
WINDOWS = {"manoeuvring": 4, "straight": 1000}


@dataclass(frozen=True)
class Outcome:
    """Squared errors by method, and the bound on them: one for each second or trial, and NaN where there is none."""

    squared: dict[str, np.ndarray]
    bound: np.ndarray

    def rmse(self, method: str) -> float:
        return _root_mean(self.squared[method]) if method in self.squared else np.nan

    def cell(self, method: str) -> str:
        if method not in self.squared:
            return ""
        return f"{self.rmse(method):.3g} ({100 * np.isfinite(self.squared[method]).mean():.0f}%)"

    def against_best(self) -> str:
        ours = self.squared["auto"]
        ratios = {
            method: _root_mean(ours + 0 * theirs) / _root_mean(theirs + 0 * ours)
            for method, theirs in self.squared.items()
            if method != "auto" and np.isfinite(ours + theirs).any()
        }
        best = max(ratios, key=ratios.__getitem__, default=None)
        return "no estimates" if best is None else f"{ratios[best]:.2f} ({best})"


def run(*, quick: bool, plots: Path) -> None:
    seeds, more, most = (range(1 if quick else count) for count in (2, 6, 10))  # drives from audio cost more
    straight = drives([recorded("straight", seed) for seed in more])
    roads = {"straight": straight, "winding": drives([recorded("winding", seed) for seed in more])}
    _table("Road", roads)
    snrs, diameters, shares = ([0], [300], [20]) if quick else ([-5, 0, 10], [40, 100, 300, 700], [0, 10, 20, 30, 40])
    by_snr = {snr: drives([recorded("straight", seed, snr=snr) for seed in seeds]) for snr in snrs} | {5: straight}
    studies = {
        "SNR, dB": dict(sorted(by_snr.items())),
        "Cluster spacing, m": {
            d: drives([recorded("straight", seed, diameter=d) for seed in seeds]) for d in diameters
        },
        "Outliers while tracking, %": {k: drives([with_outliers(k / 100, seed) for seed in most]) for k in shares},
        "Outliers in one fix, %": {k: fixes(k // 10, 20 if quick else 200) for k in shares},
    }
    for name, study in studies.items():
        _table(name, study)
    _plot(studies, plots / "bearing-studies.png")


def drives(runs: Sequence[Run]) -> Outcome:
    """Every method on the same drives."""
    squared = {method: np.concatenate([_errors(each, method) for each in runs]) for method in METHODS}
    return Outcome(squared, np.concatenate([_bound(each) for each in runs]))


def fixes(wild: int, trials: int) -> Outcome:
    """Yan's problem: one bearing from each of ten nodes to a still source, this many of them pointing anywhere."""
    rng, bearings, bound = np.random.default_rng(wild), [], []
    sources = rng.uniform(-50, 50, (trials, 2))
    for trial, source in enumerate(sources):
        nodes = rng.uniform(-100, 100, (10, 2))
        angles = np.degrees(bearing_of(source - nodes)) + rng.normal(0, SIGMA, 10)
        angles[:wild] = rng.uniform(0, 360, wild)
        blank = soundpost.Bearing(node="", event=str(trial), east=0, north=0, bearing=0, sigma=SIGMA)
        rows = np.column_stack([nodes, angles % 360]).tolist()
        bearings += [replace(blank, node=f"n{k}", east=e, north=n, bearing=b) for k, (e, n, b) in enumerate(rows)]
        bound.append(np.trace(cramer_rao(source, nodes[wild:], SIGMA)))
    squared = {method: np.full(trials, np.nan) for method in SOLVERS}
    for method, errors in squared.items():
        for fix in soundpost.locate(
            bearings, soundpost.Options(method=method, outlier_probability=max(wild / 10, 0.01))
        ):
            errors[int(fix.event)] = np.sum((fix.position - sources[int(fix.event)]) ** 2)
    return Outcome(squared, np.array(bound))


def _errors(drive: Run, method: str) -> np.ndarray:
    """The mean squared error of the estimates in each second, false tracks included."""
    tracks = list(soundpost.locate(drive.bearings, soundpost.Options(method=method, motion=drive.motion)))
    times, positions = np.array([k.time for k in tracks]), np.array([k.position for k in tracks]).reshape(-1, 2)
    squared = np.sum((positions - drive.path(times)) ** 2, 1)
    # An estimate belongs to the second in which its sound arrived, so that every second of bearings can have one.
    nodes = np.array([[b.east, b.north] for b in drive.bearings]).reshape(-1, 2)
    delays = np.linalg.norm(drive.path(times)[:, None] - nodes, axis=-1).mean(1) / 343
    early = 0.5 * (method == "auto")  # it reports for the start of a snapshot, and the others for its middle
    second = np.clip(np.floor(times + early + delays - drive.start).astype(int), 0, drive.seconds - 1)
    counts = np.bincount(second, minlength=drive.seconds)
    return np.bincount(second, squared, drive.seconds) / np.where(counts, counts, np.nan)


def _bound(drive: Run) -> np.ndarray:
    """For each second, the bound from the good bearings so far, or on a winding road from those of the last four."""
    bounds = np.full(drive.seconds, np.nan)
    for second in range(3, drive.seconds):
        now = drive.start + second + 0.5
        heard = [b for b in drive.bearings if -0.5 < now - b.time < WINDOWS[drive.motion] - 0.5]
        sightings = Sightings.of(heard, 343.0, epoch=now, origin=np.zeros(2))
        before, position, after = drive.path(now + np.array([-0.5, 0, 0.5]))
        motion = np.array([position, after - before])
        misses = sightings.residuals(bearing_of(drive.path(now + sightings.sight(motion).emitted) - sightings.places))
        sigmas = np.where(np.abs(misses) < 4 * sightings.sigmas, sightings.sigmas, np.inf)
        bounds[second] = np.trace(bound_of(information(motion, sightings.places, sightings.heard, sigmas))[:2, :2])
    return bounds


def _root_mean(squared: np.ndarray) -> float:
    known = squared[np.isfinite(squared)]
    return float(np.sqrt(known.mean())) if len(known) else np.nan


def _table(name: str, study: dict[object, Outcome]) -> None:
    rows = [[f"`{method}`", *(outcome.cell(method) for outcome in study.values())] for method in METHODS]
    rows = [row for row in rows if any(row[1:])]
    rows.append(["bound", *(_root_mean(outcome.bound) for outcome in study.values())])
    rows.append(["`auto` / best", *(outcome.against_best() for outcome in study.values())])
    print_table([name, *study], rows)


def _plot(studies: dict[str, dict[object, Outcome]], path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for axes, (name, study) in zip(figure.subplots(2, 2).flat, studies.items(), strict=True):
        for method, colour in PLOTTED.items():
            errors = [outcome.rmse(method) for outcome in study.values()]
            axes.plot(list(study), errors, "o-", color=colour, label=method, ms=3, lw=2.2 if method == "auto" else 1)
        axes.plot(list(study), [_root_mean(outcome.bound) for outcome in study.values()], "k:", label="bound")
        axes.set(xlabel=name, ylabel="RMSE, m", yscale="log", xticks=list(study))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.grid(alpha=0.3, which="both")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=9, frameon=False)
    figure.savefig(path, dpi=90)
