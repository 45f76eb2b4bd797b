"""Cauchy maximum likelihood and the consistency test (Azimi-Sadjadi et al. 2019, II C 4)."""

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.bearings.fit import Solution, conclude, refine, squared_errors
from soundpost_fusion.estimators.bearings.search import search
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options

SCALE = 2.385
"""The Cauchy scale in sigmas at which the fit keeps 95% efficiency on Gaussian errors."""

CONSISTENT = 3.5
"""The paper's bound delta, in sigmas: a bearing farther than this from the fit disagrees with it."""

_MEDIAN_SIZE = 0.6745  # of a Gaussian error, in sigmas


def robust_scale(errors: Floats) -> float:
    """The sigma of errors about zero, whatever the wild ones among them are; 1 without any errors."""
    return float(np.median(np.abs(errors))) / _MEDIAN_SIZE if len(errors) else 1.0


def cauchy_loss(squared: Floats) -> tuple[Floats, Floats]:
    """log(1 + (residual / scale)^2), which is the paper's (35) with the scale that it lacks."""
    ratio = squared / SCALE**2
    return SCALE**2 / 2 * np.log1p(ratio), 1 / (1 + ratio)


def cauchy_plain(sightings: Sightings, order: int, options: Options) -> Solution:
    """The global optimum of the Cauchy likelihood. Bearings that disagree with it are named, but keep their pull."""
    motion = search(sightings, order, cauchy_loss)[0][0]
    return conclude(sightings, motion, squared_errors(sightings, motion) <= CONSISTENT**2, options)


def cauchy(sightings: Sightings, order: int, options: Options) -> Solution:
    """The Cauchy fit, with bearings removed until all that remain agree with it.

    The paper refits once for every bearing that might be removed. A wild bearing hardly moves a Cauchy fit, so the
    ones to remove are those that are farthest from it, and one refit for each round is enough.
    """
    motion = search(sightings, order, cauchy_loss)[0][0]
    used = np.ones(len(sightings), bool)
    while (worst := (squared := np.where(used, squared_errors(sightings, motion), 0)).max()) > CONSISTENT**2:
        used &= squared < max(worst / 4, CONSISTENT**2)
        if used.sum() <= 2 * order:  # so few always agree, whatever they are
            raise NoEstimate("inconsistent", f"no more than {used.sum()} of {len(used)} bearings agree")
        motion = refine(sightings.select(used), motion[None], cauchy_loss)[0][0]
    return conclude(sightings, motion, used, options)
