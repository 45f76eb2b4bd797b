"""Arrivals from closed-form travel times, and a driver for the stage that groups them."""

import math

import numpy as np

from soundpost_common.records import Arrival
from soundpost_fusion.engine import Engine
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.stage import Context, Observer

EPOCH = 1_780_000_000.0
SPEED = 343.0


def ring(count, radius, seed=0):
    """(count, 3) level places roughly round the origin."""
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    radii = radius * rng.uniform(0.6, 1, count)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.zeros(count)])


def arrival(places, index, time, **fields):
    east, north, up = map(float, places[index])
    return Arrival(node=f"n{index}", time=EPOCH + float(time), east=east, north=north, up=up, **fields)


def heard(places, source, time=0.0, errors=0.0, **fields):
    """One arrival at each place, of a source given in 2-D or 3-D."""
    times = time + np.linalg.norm(places - np.append(source, 0)[:3], axis=1) / SPEED + errors
    return [arrival(places, index, when, **fields) for index, when in enumerate(times)]


def stream(arrivals, options=None, observer=None):
    """The events of an ungrouped stream."""
    engine = Engine(Context(options or Options(), observer or Observer()))
    for one in arrivals:
        engine.add(one)
    return engine.advance(math.ceil(max(one.time for one in arrivals)) + 60) + engine.finish()
