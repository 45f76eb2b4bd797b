"""The flight of Schikora et al. 2011: the intensity filter with and without offsets, and `auto`, on the same bearings.

The oracle is least squares that starts at the truth and is told which source made each bearing.
"""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from benchmarks._flight import BIAS, INTERVAL, SCANS, Flight, flight
from benchmarks.tools import print_table, rms
from soundpost_common.geometry import wrap
from soundpost_common.records import Bias, Source
from soundpost_fusion.engine import Engine
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.sight import angles_of
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.stage import Context

CONTENDERS = {
    "ifilter": {"method": "ifilter"},
    "bias-ifilter": {"method": "bias-ifilter"},
    "auto --motion still --biased": {"motion": "still", "biased": True},
}


def run(*, quick: bool, plots: Path) -> None:
    flights = [flight(seed) for seed in range(1 if quick else 12)]
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes, rows = figure.subplots(), []
    for name, keys in CONTENDERS.items():
        start = time.process_time()
        results = [_fly(each, Options(snapshot=INTERVAL, **keys)) for each in flights]
        pace = len(flights) * SCANS * INTERVAL / (time.process_time() - start)
        misses = np.array([result[0] for result in results])
        counts = [sum(isinstance(k, Source) for k in final) for _, final in results]
        biases = np.array([(k.bearing, k.elevation) for _, f in results for k in f if isinstance(k, Bias)], float)
        offsets = ", ".join(f"{rms(error):.2f}" for error in (biases - BIAS).T) if len(biases) else ""
        rows.append([f"`{name}`", rms(misses[:, -1]), f"{counts.count(3)} of {len(flights)}", offsets, pace])
        axes.plot(np.arange(SCANS + 1) * INTERVAL, np.median(misses, (0, 2)).clip(max=1e9), label=name)
    rows.append(["oracle", rms(np.array([_oracle(each) for each in flights])), "", "", ""])
    print_table(["Method", "RMSE, m", "Counted right", "Offset RMSE (bearing, elevation), °", "Times real time"], rows)
    axes.set(xlabel="Seconds", ylabel="Median error, m", yscale="log", ylim=(5, 600))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="upper right")
    figure.savefig(plots / "still-sources.png", dpi=90)


def _fly(scene: Flight, options: Options) -> tuple[np.ndarray, list]:
    """(scans + 1, sources) metres to the nearest estimate after each scan and at the end, and the final records."""
    engine, latest, misses = Engine(Context(options)), {}, []
    for bearing in scene.bearings:
        engine.add(bearing)
    for scan in range(SCANS + 1):
        given = engine.advance((scan + 1) * INTERVAL) if scan < SCANS else engine.finish()
        latest = (latest if scan < SCANS else {}) | {k.track: k.position for k in given if isinstance(k, Source)}
        spots = np.array(list(latest.values())).reshape(-1, 1, 3)
        misses.append(np.linalg.norm(spots - scene.sources, axis=-1).min(0, initial=np.inf))
    return np.array(misses), given


def _oracle(scene: Flight) -> np.ndarray:
    real = scene.made_by >= 0
    sightings = Sightings.of(scene.bearings, 343.0, origin=np.zeros(3)).select(real)
    measured = np.column_stack([sightings.angles, sightings.elevations])

    def errors(state: np.ndarray) -> np.ndarray:
        offsets = state[2:].reshape(-1, 3)[scene.made_by[real]] - sightings.places
        return wrap(angles_of(offsets) + state[:2] - measured).ravel()

    fit = least_squares(errors, np.r_[np.radians(BIAS), scene.sources.ravel()], x_scale="jac")
    return np.linalg.norm(fit.x[2:].reshape(-1, 3) - scene.sources, axis=1)
