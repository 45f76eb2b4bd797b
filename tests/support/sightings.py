"""Bearings made by plain trigonometry, sharing no code with the product's measurement model."""

import numpy as np

from soundpost import Bearing, Options, Track, locate
from support.bearings import squared_sigmas

START = 1_780_000_000.0
SQUARE = np.array([[-80.0, -70], [90, -60], [70, 85], [-75, 80]])


def line(start, velocity):
    return lambda t: np.asarray(start, float) + np.asarray(velocity, float) * t


def circle(radius, speed, centre=(0, 0)):
    return lambda t: centre + radius * np.array([np.cos(speed * t / radius), np.sin(speed * t / radius)])


def emitted(path, place, time):
    when = time
    for _ in range(8):
        when = time - np.linalg.norm(path(when) - place) / 343
    return when


def compass(offset):
    return float(np.degrees(np.arctan2(offset[0], offset[1])) % 360)


def observe(
    paths, places, times, *, sigma=1.0, seed=0, wild=0.0, missed=0.0, hearing=np.inf, offsets=None, stagger=0.0
):
    """Every node's bearing to every path that it can hear, at every time."""
    rng, bearings = np.random.default_rng(seed), []
    for time in times:
        for index, place in enumerate(np.asarray(places, float)):
            heard = time + stagger * index
            for path in paths:
                if np.linalg.norm(path(heard) - place) > hearing or rng.random() < missed:
                    continue
                offset = path(emitted(path, place, heard)) - place
                angle = compass(offset) + rng.normal(0, sigma) + (offsets[index] if offsets is not None else 0)
                spot = dict(zip(("east", "north", "up"), place.tolist(), strict=False))
                if len(place) == 3:
                    spot["elevation"] = np.degrees(np.arcsin(offset[2] / np.linalg.norm(offset))) + rng.normal(0, sigma)
                angle = rng.uniform(0, 360) if rng.random() < wild else angle % 360
                bearings.append(Bearing(node=f"n{index}", time=START + heard, bearing=angle, sigma=sigma, **spot))
    return bearings


def tracks(bearings, **options):
    return [record for record in locate(bearings, Options(**options)) if isinstance(record, Track)]


def errors(records, *paths):
    """Each record's distance from the nearest path."""
    return np.array([min(np.linalg.norm(r.position - path(r.time - START)) for path in paths) for r in records])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def inside(records, path):
    """The share of records whose 95% ellipse holds the truth."""
    limit = {2: 5.991, 3: 7.815}[len(records[0].position)]
    return np.mean([squared_sigmas(record, path(record.time - START)) < limit for record in records])
