"""Closed forms that treat each bearing as a line: plain, weighted, total and Huber least squares.

The source lies on a bearing's line when a . (p + v e - node) = 0, where a is the unit vector across the bearing and
e the time of emission (Azimi-Sadjadi et al. 2019, (6), with velocity added). An elevation gives a second equation.
Neither e nor the range that weights an equation is known at first, so each pass takes them from the last.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import NoEstimate
from soundpost_common.geometry import direction
from soundpost_fusion.estimators.bearings.cauchy import CONSISTENT, cauchy_loss
from soundpost_fusion.estimators.bearings.fit import (
    Solution,
    conclude,
    information,
    linearise,
    prior_information,
    require_geometry,
    squared_errors,
)
from soundpost_fusion.estimators.bearings.m_estimators import huber_loss
from soundpost_fusion.estimators.bearings.search import search
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options

_PASSES = 3  # the travel time is then right to a thousandth of itself, at a tenth of the speed of sound
_HUBER_PASSES = 40
_SETTLED = 1e-5  # of the nodes' spread
_NEAREST = 0.1  # of the mean range: a nearer node gets no more weight, or the solution would fall into it

_Weigh = Callable[[Floats, Floats], Floats]
"""From each equation's standard deviation and its residual, (n, angles) metres, to the factors that multiply them."""


def least_squares(sightings: Sightings, order: int, options: Options) -> Solution:
    """The point nearest to all the lines (Azimi-Sadjadi et al. 2019, (8)). It is biased towards the nodes."""
    return _conclude(sightings, _solve(sightings, order, _equally), options)


def weighted_least_squares(sightings: Sightings, order: int, options: Options) -> Solution:
    """Least squares with each line weighted by 1 / (sigma range)^2 (Azimi-Sadjadi et al. 2019, (7))."""
    return _conclude(sightings, _solve(sightings, order, lambda widths, _: 1 / widths), options)


def total_least_squares(sightings: Sightings, order: int, options: Options) -> Solution:
    """Least squares that allows for error in the lines' directions too (Azimi-Sadjadi et al. 2019, (9) and (10))."""
    return _conclude(sightings, _solve(sightings, order, _equally, total=True), options)


def huber_pseudolinear(sightings: Sightings, order: int, options: Options) -> Solution:
    """Weighted least squares with Huber's weights on the distances to the lines (Yan et al. 2018)."""
    require_geometry(sightings)
    loss = huber_loss(sightings, options.outlier_probability)

    def weigh(widths: Floats, misses: Floats) -> Floats:
        return np.sqrt(loss(((misses / widths) ** 2).sum(-1))[1])[:, None] / widths

    motion = _solve(sightings, order, weigh, passes=_HUBER_PASSES)
    return _conclude(sightings, motion, options, squared_errors(sightings, motion) <= CONSISTENT**2)


def _equally(widths: Floats, _: Floats) -> Floats:
    measured = np.isfinite(widths)
    return np.asarray(measured / widths[measured].mean())


def _solve(sightings: Sightings, order: int, weigh: _Weigh, *, passes: int = _PASSES, total: bool = False) -> Floats:
    require_geometry(sightings)
    normals, sigmas = _normals(sightings, order)
    size, spread = sightings.dimensions, sightings.spread
    centre = sightings.places.mean(0)
    target = np.einsum("nad,nd->na", normals, sightings.places - centre)
    prior = np.diag(np.sqrt(prior_information(order, size)))
    emitted, ranges, misses = sightings.heard, np.full(len(sightings), spread), np.zeros_like(target)
    motion = np.zeros((order, size))
    for _ in range(passes):
        middle = emitted.mean()
        matrix = np.concatenate([normals, normals * (emitted - middle)[:, None, None]][:order], -1)
        factors = weigh(sigmas * ranges[:, None], misses)
        rows = np.concatenate([(matrix * factors[..., None]).reshape(-1, order * size), prior])
        values = np.concatenate([(target * factors).ravel(), np.zeros(len(prior))])
        if total:
            units = np.repeat([spread, spread / max(float(emitted.std()), 1e-3)][:order], size)
            state = _total(rows * units, values) * units
        else:
            state = np.linalg.lstsq(rows, values)[0]
        misses, previous, motion = target - matrix @ state, motion, state.reshape(order, size)
        motion[0] += centre - middle * motion[1:].sum(0)
        if np.abs(motion - previous).max() < _SETTLED * spread:
            break
        seen = sightings.sight(motion)
        emitted, ranges = seen.emitted, np.maximum(seen.distance, _NEAREST * seen.distance.mean())
    return motion


def _total(rows: Floats, values: Floats) -> Floats:
    """The x that makes (x, 1) the least singular vector of [A, -b].

    The answer depends on origin and units. About the nodes' centre and in units of their spread, it minimises the
    squared misses over the squared ranges, which takes away the pull towards the nodes.
    """
    least = np.linalg.svd(np.column_stack([rows, -values]), full_matrices=False)[2][-1]
    if abs(least[-1]) < 1e-9:
        raise NoEstimate("parallel", "the bearings are parallel")
    return np.asarray(least[:-1] / least[-1])


def _normals(sightings: Sightings, order: int) -> tuple[Floats, Floats]:
    """Unit vectors across the bearings (n, angles, dimensions), and their sigmas (n, angles)."""
    angles = sightings.angles
    if sightings.candidates.shape[1] > 1:  # a closed form cannot choose between mirrors, so a robust fit does
        fitted = sightings.sight(search(sightings, order, cauchy_loss)[0][0]).bearing
        angles = fitted + sightings.residuals(fitted)
    if sightings.dimensions == 2:
        return direction(angles + np.pi / 2)[:, None], sightings.sigmas[:, None]
    normals = [direction(angles + np.pi / 2, 0.0), direction(angles, sightings.elevations + np.pi / 2)]
    level = np.maximum(np.cos(sightings.elevations), sightings.sigmas)
    return np.stack(normals, 1), np.stack([sightings.sigmas * level, sightings.elevation_sigmas], 1)


def _conclude(sightings: Sightings, motion: Floats, options: Options, used: Mask | None = None) -> Solution:
    """Check the solution. Its error is that of an efficient fit plus the step to that fit, so the step is added."""
    used = np.ones(len(sightings), bool) if used is None else used
    solution = conclude(sightings, motion, used, options)
    errors, jacobian = linearise(sightings, motion)
    pull = np.einsum("nak,na->k", jacobian[used], errors[used])
    step = np.linalg.solve(information(jacobian, used.astype(float), len(motion)), pull)
    cov = solution.cov + np.outer(step, step)
    if cov.diagonal()[: sightings.dimensions].sum() > options.max_range**2:
        raise NoEstimate("unobservable", "the lines leave the position uncertain by more than max_range")
    return replace(solution, cov=cov + np.diag(1e-12 * cov.diagonal()))
