"""Passing engines for tests, by the definition of the Doppler effect and with none of the solver's formulas."""

import numpy as np

from soundpost_common.records import Doppler

SOUND = 343.0
EPOCH = 1_780_000_000.0
TRIO = np.array([[-32.0, 36.0], [28.0, 22.0], [2.0, -26.0]])


def drive(speed=14.0, course=90.0, radius=85.0, at=(0.0, 0.0), when=10.0):
    """A path through `at` at the time `when`, round a circle to the left, or to the right for a negative radius."""
    ahead = np.array([np.sin(np.radians(course)), np.cos(np.radians(course))])
    left = np.array([-ahead[1], ahead[0]])

    def path(times):
        angle = speed * (np.asarray(times)[..., None] - when) / radius
        return at + radius * (np.sin(angle) * ahead + 2 * np.sin(angle / 2) ** 2 * left)

    return path


def emitted(path, place, times):
    """When what is heard at these times left the source."""
    earlier = times
    for _ in range(20):
        earlier = times - np.linalg.norm(path(earlier) - place, axis=-1) / SOUND
    return earlier


def shift(path, place, times):
    """Heard over emitted frequency: the rate at which the time of emission advances."""
    return (emitted(path, place, times + 1e-3) - emitted(path, place, times - 1e-3)) / 2e-3


def wandering(size, base=100.0):
    return lambda times: base * (1 + size * (np.sin(times / 1.7 + 1) + np.sin(times / 3.1)))


def readings(path, places=TRIO, *, pitch=100.0, noise=0.1, seed=0, start=0.0, end=20.0, loud=False, **fields):
    """Two a second at nodes n0, n1 and so on, timed from EPOCH. `pitch` is a number or a function of time."""
    random, times, found = np.random.default_rng(seed), np.arange(start, end + 0.1, 0.5), []
    for index, place in enumerate(np.asarray(places, float)):
        then = emitted(path, place, times)
        heard = (pitch(then) if callable(pitch) else pitch) * shift(path, place, times)
        heard += random.normal(0, noise, len(times))
        levels = -20 * np.log10(SOUND * (times - then))
        where = {"node": f"n{index}", "east": place[0], "north": place[1]}
        found += [
            Doppler(**where, time=EPOCH + time, frequency=frequency, level=level if loud else None, **fields)
            for time, frequency, level in zip(times.tolist(), heard.tolist(), levels.tolist(), strict=True)
        ]
    return found


def miss(record, path):
    """Metres from a pass to the truth."""
    return np.linalg.norm(record.position - path(record.time - EPOCH))
