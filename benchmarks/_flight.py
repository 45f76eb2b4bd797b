"""The scene of Schikora et al. 2011: one aircraft with biased bearings circles three intermittent sources."""

from dataclasses import dataclass

import numpy as np

from soundpost_common.geometry import bearing_of, elevation_of
from soundpost_common.records import Bearing

SCANS, INTERVAL = 100, 2.0
SIGMA = 1.5
BIAS = (5.0, 10.0)


@dataclass(frozen=True)
class Flight:
    """The bearings, and the truth: where the sources are, and which made each bearing (-1 for clutter)."""

    bearings: list[Bearing]
    sources: np.ndarray
    made_by: np.ndarray


def flight(seed: int, bias: tuple[float, float] = BIAS) -> Flight:
    """One lap of 700 m radius at 300 m. A source is heard four times in five, and every other scan has clutter."""
    rng = np.random.default_rng(seed)
    around = rng.uniform(0, 2 * np.pi) + np.array([0, 2.1, 4.2]) + rng.uniform(-0.4, 0.4, 3)
    sources = np.column_stack([np.sin(around), np.cos(around), np.zeros(3)]) * rng.uniform(200, 400, (3, 1))
    sources[:, 2] = rng.uniform(-40, 40, 3)
    bearings, made_by = [], []
    for scan in range(SCANS):
        lap = 2 * np.pi * scan / SCANS
        place = np.array([700 * np.sin(lap), 700 * np.cos(lap), 300])
        heard, false = np.flatnonzero(rng.random(3) < 0.8), rng.poisson(0.5)
        offsets = sources[heard] - place
        angles = np.degrees([bearing_of(offsets), elevation_of(offsets)]).T + rng.normal(bias, SIGMA, (len(heard), 2))
        where = dict(zip(("east", "north", "up"), place.tolist(), strict=True))
        for bearing, rise in [*angles.tolist(), *rng.uniform([0, -80], [360, 0], (false, 2)).tolist()]:
            bearings.append(
                Bearing(node="air", time=scan * INTERVAL, bearing=bearing % 360, elevation=rise, sigma=SIGMA, **where)
            )
        made_by += [*heard, *[-1] * false]
    return Flight(bearings, sources, np.array(made_by))
