"""The processor time of a bang: in a stream of arrivals, and for the solver alone beside scipy's least squares.

In the stream, an event's time is that of the whole step that published it, which is the delay that computing adds.
The peer is given the true sigma and a Cauchy loss, with an exact Jacobian, and the best of its random starts counts.
"""

import math
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from benchmarks.tools import print_table
from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Arrival
from soundpost_fusion.estimators.arrivals import locate_event
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.events import EventStage
from soundpost_fusion.tracking.stage import Context

SOUND = 343.0
SPACING = 120.0  # metres between nodes
EARSHOT = 600.0  # metres
SIGMA = 1e-3  # seconds
INTERVAL = 2.0  # mean seconds between bangs
MISSED, ECHOED, WILD = 0.1, 0.5, 0.2  # shares of the arrivals
STRAY_RATE = 0.05  # knocks a second that only one node hears
FOUND = 2.0  # metres
START_COUNTS = (1, 2, 4, 8, 16)


def layout(rng: np.random.Generator, count: int) -> tuple[Floats, float]:
    """(count, 2) places that fill a disc about evenly, and its radius."""
    radius, turns = SPACING * math.sqrt(count / math.pi), np.arange(count)
    angles = turns * math.pi * (3 - math.sqrt(5))
    spiral = radius * np.sqrt((turns + 0.5) / count)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return spiral + rng.normal(0, SPACING / 10, (count, 2)), radius


def arrival(places: Floats, node: int, when: float, snr: float | None = None) -> Arrival:
    east, north = places[node].tolist()
    return Arrival(node=f"n{node}", time=float(when), east=east, north=north, snr=snr)


def busy_site(rng: np.random.Generator, nodes: int, bangs: int) -> tuple[list[Arrival], Floats]:
    """Arrivals with misses, echoes and knocks, in order of time, and the bangs as rows of east, north and time."""
    places, radius = layout(rng, nodes)
    truth = np.column_stack([rng.uniform(-0.6, 0.6, (bangs, 2)) * radius, rng.exponential(INTERVAL, bangs).cumsum()])
    arrivals = []
    for *source, emitted in truth:
        distances = np.linalg.norm(places - source, axis=1)
        for node in np.flatnonzero((distances < EARSHOT) & (rng.random(nodes) > MISSED)):
            when = emitted + distances[node] / SOUND + rng.normal(0, SIGMA)
            snr = 15 + 20 * math.log10(EARSHOT / (distances[node] + 1)) + rng.normal(0, 2)
            arrivals.append(arrival(places, node, when, snr))
            if rng.random() < ECHOED:
                arrivals.append(arrival(places, node, when + rng.uniform(0.02, 0.25), snr - 8))
    for node in rng.integers(nodes, size=round(STRAY_RATE * nodes * truth[-1, 2])):
        arrivals.append(arrival(places, node, rng.uniform(0, truth[-1, 2]), 8 + rng.exponential(4)))
    return sorted(arrivals, key=lambda one: one.time), truth


def stream_row(nodes: int, bangs: int) -> list[object]:
    arrivals, truth = busy_site(np.random.default_rng(nodes), nodes, bangs)
    stage, steps = EventStage(Context()), defaultdict(list)
    for one in arrivals:
        steps[math.floor(one.time / stage.period) + 1].append(one)
    events, delays, total, step = [], [], 0.0, 0
    while steps or not stage.idle:
        step += 1
        began = time.process_time()
        given = stage.step(step * stage.period, steps.pop(step, []))
        spent = 1000 * (time.process_time() - began)
        events += [(event.east, event.north, event.time) for event in given]
        delays += [spent] * len(given)
        total += spent
    apart = np.linalg.norm((np.array(events)[:, None] - truth) * [1, 1, SOUND], axis=2)
    found = int((apart.min(0) < FOUND).sum())
    return [nodes, bangs, found, len(events) - found, *np.percentile(delays, [50, 99]).tolist(), total / bangs]


def ours(places: Floats, times: Floats) -> Floats:
    try:
        return locate_event([arrival(places, node, when) for node, when in enumerate(times)], Options()).position
    except NoEstimate:
        return np.full(2, np.inf)


def peer(places: Floats, times: Floats, start: Floats) -> tuple[float, Floats]:
    """The cost and the position that one start leads to."""

    def residuals(state: Floats) -> Floats:
        return np.linalg.norm(state[:2] - places, axis=1) + state[2] - SOUND * times

    def jacobian(state: Floats) -> Floats:
        offsets = state[:2] - places
        return np.column_stack([offsets / np.linalg.norm(offsets, axis=1)[:, None], np.ones(len(places))])

    emission = -np.median(residuals(np.append(start, 0)))
    fit = least_squares(residuals, [*start, emission], jacobian, loss="cauchy", f_scale=2.385 * SIGMA * SOUND)
    return fit.cost, fit.x[:2]


def solver_rows(nodes: int, trials: int) -> list[list[object]]:
    """Soundpost, and scipy from one start and from the fewest that find as many bangs."""
    rng = np.random.default_rng(nodes)
    places, radius = layout(rng, nodes)
    hits, seconds = defaultdict(list), defaultdict(list)
    for source in rng.uniform(-0.6, 0.6, (trials, 2)) * radius:
        errors = np.where(rng.permutation(nodes) < WILD * nodes, 1.0, SIGMA) * rng.normal(size=nodes)
        times = np.linalg.norm(places - source, axis=1) / SOUND + errors
        began = time.process_time()
        hits[0].append(math.dist(ours(places, times), source) < FOUND)
        seconds[0].append(time.process_time() - began)
        began, fits = time.process_time(), []
        for count in range(1, START_COUNTS[-1] + 1):
            fits.append(peer(places, times, rng.normal(0, radius / 2, 2)))
            hits[count].append(math.dist(min(fits, key=lambda fit: fit[0])[1], source) < FOUND)
            seconds[count].append(time.process_time() - began)
    matched = next((count for count in START_COUNTS if sum(hits[count]) >= sum(hits[0])), START_COUNTS[-1])
    return [
        [
            nodes,
            f"least_squares, best of {count}" if count else "Soundpost",
            100 * float(np.mean(hits[count])),
            *(1000 * np.percentile(seconds[count], [50, 99])).tolist(),
            float(np.mean(seconds[count]) / np.mean(seconds[0])),
        ]
        for count in sorted({0, 1, matched})
    ]


def run(*, quick: bool, plots: Path) -> None:
    sizes, bangs, trials = (8, 30, 200), 5 if quick else 200, 3 if quick else 100
    print(f"A stream, with a bang every {INTERVAL:g} s at random\n")
    header = ["Nodes", "Bangs", f"Within {FOUND:g} m", "Other events", "Median ms", "99% ms", "All steps, ms a bang"]
    print_table(header, [stream_row(nodes, bangs) for nodes in sizes])
    print(f"The solver alone, on {trials} bangs with {WILD:.0%} of their times about a second off\n")
    header = ["Nodes", "Solver", f"% within {FOUND:g} m", "Median ms", "99% ms", "Time / Soundpost's"]
    print_table(header, [row for nodes in sizes for row in solver_rows(nodes, trials)])
