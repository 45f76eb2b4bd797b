"""Made-up bearings from first principles, and a driver for one stage of the engine."""

import itertools

import numpy as np

from soundpost_common.records import Bearing
from soundpost_fusion.tracking.stage import Observer

SQUARE = np.array([[-100.0, -80], [110, -70], [90, 100], [-90, 90]])


class Listener(Observer):
    """Keeps the reasons for refusals."""

    def __init__(self):
        self.reasons = []

    def refused(self, kind, why):
        self.reasons.append((kind, why.reason))


def heard(rng, node, place, time, path, *, noise=1.0, twist=0.0, **fields):
    """The bearing, and in 3-D the elevation, from a place to where `path` (a function of time, or a point) was."""
    where = path if callable(path) else lambda _: np.asarray(path, float)
    emitted = time
    for _ in range(8):
        offset = where(emitted) - place
        emitted = time - np.linalg.norm(offset) / 343
    angle = np.degrees(np.arctan2(offset[0], offset[1])) + twist + rng.normal(0, noise)
    if len(offset) == 3:
        rise = np.degrees(np.arctan2(offset[2], np.hypot(*offset[:2]))) + rng.normal(0, noise)
        fields = {"up": place[2], "elevation": rise, **fields}
    return Bearing(
        node=node, time=time, east=place[0], north=place[1], bearing=angle % 360, **{"sigma": noise, **fields}
    )


def wild(rng, node, place, time):
    """A bearing that points anywhere."""
    return Bearing(node=node, time=time, east=place[0], north=place[1], bearing=rng.uniform(0, 360), sigma=1.0)


def drive(stage, bearings):
    """What a stage gives as it steps through the bearings, and what it gives at the end."""
    live = []
    ordered = sorted(bearings, key=lambda b: (b.time, b.node))
    for step, batch in itertools.groupby(ordered, lambda b: b.time // stage.period):
        live += stage.step((step + 1) * stage.period, list(batch))
    return live, list(stage.finish())


def squared_sigmas(estimate, truth):
    """How far an estimate is from the truth by its own covariance."""
    error = estimate.position - truth
    return error @ np.linalg.solve(estimate.cov, error)
