"""The three studies of Jiang and Azimi-Sadjadi, "A robust source localization algorithm applied to acoustic sensor
network": ten sensors, a source at (50, 50, 5), and sound at 344 m/s. Every method gets the same trials."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tools import print_table, rms
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Arrival
from soundpost_fusion.estimators.arrivals import locate_event
from soundpost_fusion.estimators.arrivals.baselines import Cauchy, Squares, minimise
from soundpost_fusion.estimators.arrivals.descent import descend, evaluate
from soundpost_fusion.estimators.arrivals.heard import Heard
from soundpost_fusion.estimators.arrivals.starts import all_starts
from soundpost_fusion.options import Options

SENSORS = np.array(
    [
        (x, side * y, z)
        for x, y, z in ((-20, 10, 0), (-10, 20, 5), (0, 10, 0), (10, 20, 5), (20, 10, 0))
        for side in (-1, 1)
    ],
    float,
)
SOURCE = np.array([50.0, 50, 5])
OPTIONS = Options(speed_of_sound=344.0, dimensions=3)
FAILED = 2.0  # metres
PAPERS_START, TRUE_START = np.array([0, 0, 0, 0.2]), np.append(SOURCE, 0.0)  # metres and seconds

Method = Callable[[list[Arrival]], np.ndarray]


def trial(rng: np.random.Generator, sigma: float, wild: int) -> list[Arrival]:
    """The first `wild` sensors are off by about a second, though they state the same sigma as the rest."""
    errors = np.where(np.arange(10) < wild, 1.0, sigma) * rng.normal(size=10)
    times = np.linalg.norm(SENSORS - SOURCE, axis=1) / OPTIONS.speed_of_sound + errors
    return [
        Arrival(node=str(number), time=time, east=east, north=north, up=up, sigma=sigma)
        for number, ((east, north, up), time) in enumerate(zip(SENSORS, times, strict=True))
    ]


def papers(nu: float | None, start: np.ndarray | None, skip: int = 0) -> Method:
    """Equation (8), or (4) without a `nu`, from one start or from all closed-form ones, less the first sensors."""

    def method(arrivals: list[Arrival]) -> np.ndarray:
        heard = Heard.of(arrivals[skip:], OPTIONS)
        loss = Squares(heard, heard.variance) if nu is None else Cauchy(heard, np.array(nu))
        if start is None:
            fits = minimise(heard, all_starts(heard), loss)
        else:
            state = np.append(start[:3] - heard.origin, (start[3] - heard.epoch) * OPTIONS.speed_of_sound)
            fits = descend(heard, evaluate(heard, state[None], loss), loss, iterations=100)
        return heard.to_site(fits.states[fits.value.argmax()])[0]

    return method


def default(arrivals: list[Arrival]) -> np.ndarray:
    try:
        return locate_event(arrivals, OPTIONS).position
    except NoEstimate:
        return np.full(3, np.inf)


def errors(method: Method, trials: list[list[Arrival]]) -> np.ndarray:
    return np.array([np.linalg.norm(method(arrivals) - SOURCE) for arrivals in trials])


def bound(sigma: float) -> float:
    """The Cramér-Rao bound on the RMS error."""
    toward = SOURCE - SENSORS
    jacobian = np.column_stack([toward / np.linalg.norm(toward, axis=1)[:, None], np.ones(10)])
    return float(np.trace(np.linalg.inv(jacobian.T @ jacobian)[:3, :3]) ** 0.5 * sigma * OPTIONS.speed_of_sound)


def normal_errors(rng: np.random.Generator, count: int) -> None:
    print(f"Study 1, normal errors only: RMS error in metres, {count} trials\n")
    rows = []
    for sigma in (1e-5, 1e-4, 5e-4):
        trials = [trial(rng, sigma, 0) for _ in range(count)]
        methods = (papers(None, PAPERS_START), papers(1.0, PAPERS_START), default)
        rows.append([1e3 * sigma, bound(sigma), *(rms(errors(m, trials)) for m in methods)])
    print_table(["sigma (ms)", "bound", "least squares", "Cauchy, nu = 1", "auto"], rows)


def wild_errors(rng: np.random.Generator, count: int, plots: Path) -> None:
    counts = (1, 2, 3, 4, 5)
    trials = {wild: [trial(rng, 1e-4, wild) for _ in range(count)] for wild in counts}

    def failures(make: Callable[[int], Method]) -> list[float]:
        return [100 * float(np.mean(errors(make(wild), trials[wild]) > FAILED)) for wild in counts]

    by_nu = {"least squares": failures(lambda _: papers(None, PAPERS_START))}
    by_nu |= {f"Cauchy, nu = {nu:g}": failures(lambda _, nu=nu: papers(nu, PAPERS_START)) for nu in (1.0, 0.25, 0.1)}
    by_start = {
        "Cauchy, nu = 0.25, from the truth": failures(lambda _: papers(0.25, TRUE_START)),
        "Cauchy, nu = 0.25, global start": failures(lambda _: papers(0.25, None)),
        "auto": failures(lambda _: default),
        "least squares, told which are wild": failures(lambda wild: papers(None, TRUE_START, wild)),
    }
    for title, results in (("2, wild times, from the paper's start", by_nu), ("3, other starts", by_start)):
        print(f"Study {title}: % of {count} trials off by over {FAILED:g} m\n")
        print_table(["wild sensors", *map(str, counts)], [[name, *values] for name, values in results.items()])

    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, values in (by_nu | by_start).items():
        axes.plot(counts, values, "o--" if name in by_nu else "o-", label=name, linewidth=3 if name == "auto" else 1.2)
    axes.set(xlabel="Wild sensors of ten", ylabel=f"Trials off by over {FAILED:g} m (%)", xticks=counts)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(plots / "arrivals.png", dpi=90)


def run(*, quick: bool, plots: Path) -> None:
    rng = np.random.default_rng(1)
    normal_errors(rng, 10 if quick else 500)
    wild_errors(rng, 5 if quick else 200, plots)
