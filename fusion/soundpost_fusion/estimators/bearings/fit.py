"""Robust Gauss-Newton fits of a motion to bearings, and the checks that stand between a fit and an estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.options import Options

Loss = Callable[[Floats], tuple[Floats, Floats]]
"""From squared residuals in sigmas, to each one's cost (minus its log likelihood) and its weight in the next step."""

SPEED_SIGMA = 30.0
"""m/s along each axis: a weak prior that keeps velocity finite when a window is too short to show it."""

_ITERATIONS = 30
_SETTLED = 1e-6  # a change of cost too small to matter: a step of a thousandth of a sigma
_RIDGE = 1e-14  # 1/m^2: keeps the normal equations solvable for parallel bearings


@dataclass(frozen=True)
class Solution:
    """A checked fit, about the origin and epoch of its sightings.

    Attributes:
        motion: (order, dimensions).
        cov: of the flattened motion.
        used: (n,) the bearings that it rests on.
        residuals: (n,) measured minus fitted bearings.
    """

    motion: Floats
    cov: Floats
    used: Mask
    residuals: Floats


Solver = Callable[[Sightings, int, Options], Solution]
"""From sightings and an order (1 for position, 2 with velocity) to a solution; or it raises NoEstimate."""


def squares(squared: Floats) -> tuple[Floats, Floats]:
    """The loss of Gaussian errors."""
    return squared / 2, np.ones_like(squared)


def linearise(sightings: Sightings, motion: Floats) -> tuple[Floats, Floats]:
    """Residuals (..., n, angles) and their Jacobian (..., n, angles, state), in sigmas; 3-D has two angles."""
    seen = sightings.sight(motion)
    errors = (sightings.residuals(seen.bearing) / sightings.sigmas)[..., None]
    jacobian = (seen.bearing_jacobian() / sightings.sigmas[:, None])[..., None, :]
    if sightings.dimensions == 3:
        rise = (sightings.elevations - seen.elevation) / sightings.elevation_sigmas
        slope = seen.elevation_jacobian() / sightings.elevation_sigmas[:, None]
        return np.concatenate([errors, rise[..., None]], -1), np.concatenate([jacobian, slope[..., None, :]], -2)
    return errors, jacobian


def squared_errors(sightings: Sightings, motion: Floats) -> Floats:
    """(..., n) squared residuals in sigmas."""
    seen = sightings.sight(motion)
    squared = (sightings.residuals(seen.bearing) / sightings.sigmas) ** 2
    if sightings.dimensions == 3:
        squared += ((sightings.elevations - seen.elevation) / sightings.elevation_sigmas) ** 2
    return squared


def prior_information(order: int, dimensions: int) -> Floats:
    """The diagonal of the prior's information on a flattened motion."""
    return np.repeat([_RIDGE, SPEED_SIGMA**-2][:order], dimensions)


def information(jacobian: Floats, weights: Floats, order: int) -> Floats:
    """(..., state, state) from a Jacobian of `linearise` and (..., n) weights, with the prior."""
    size = jacobian.shape[-1]
    rows = (jacobian * np.sqrt(weights)[..., None, None]).reshape(*jacobian.shape[:-3], -1, size)
    total = rows.swapaxes(-1, -2) @ rows + np.diag(prior_information(order, size // order))
    return total * (1 + 1e-12 * np.eye(size))


def refine(sightings: Sightings, starts: Floats, loss: Loss) -> tuple[Floats, Floats]:
    """Descend from several motions (s, order, dimensions) at once. Gives the motions reached and their costs (s,).

    This is iteratively reweighted least squares; a step that raises the cost is taken back and shortened.
    """
    count, order, dimensions = starts.shape
    prior = prior_information(order, dimensions)
    best, trial, costs = starts.copy(), starts, np.full(count, np.inf)
    steps = np.zeros((count, order * dimensions))
    for _ in range(_ITERATIONS):
        errors, jacobian = linearise(sightings, trial)
        each, weights = loss((errors**2).sum(-1))
        flat = trial.reshape(count, -1)
        cost = each.sum(-1) + flat**2 @ prior / 2
        better, settled = cost <= costs, np.abs(costs - cost) < _SETTLED
        best[better], costs[better] = trial[better], cost[better]
        if settled.all():
            break
        pull = np.einsum("snak,sna->sk", jacobian, errors * weights[..., None]) - flat * prior
        fresh = np.linalg.solve(information(jacobian, weights, order), pull[..., None])[..., 0]
        steps = np.where(better[:, None], fresh, steps / 4)
        trial = best + steps.reshape(starts.shape)
    return best, costs


def require_geometry(sightings: Sightings) -> None:
    """Refuse bearings that were all taken from one place, or that lack the elevations for a height."""
    if len(sightings) < 2 or sightings.spread < 1e-6:
        raise NoEstimate("too_few_nodes", "a position needs bearings from at least two places")
    if sightings.dimensions == 3 and np.isinf(sightings.elevation_sigmas).all():
        raise NoEstimate("unobservable", "a height needs elevations; use --dimensions 2")


def conclude(sightings: Sightings, motion: Floats, used: Mask, options: Options) -> Solution:
    """Check a fitted motion against the bearings that it rests on, and give it a covariance.

    The covariance is the inverse of their Fisher information, widened when they scatter more than their sigmas say.
    """
    kept, order = sightings.select(used), len(motion)
    require_geometry(kept)
    if not np.isfinite(motion).all():
        raise NoEstimate("parallel", "the bearings are parallel")
    seen = kept.sight(motion)
    distance = seen.distance
    errors, jacobian = linearise(kept, motion)
    cov = np.linalg.inv(information(jacobian, np.ones(len(kept)), order))
    blur = np.trace(cov[: kept.dimensions, : kept.dimensions])
    if np.mean(np.abs(kept.residuals(seen.bearing)) > np.pi / 2) >= 0.5:
        raise NoEstimate("behind", "the bearings meet behind the nodes")
    if not 0 < blur < np.mean(distance) ** 2:
        raise NoEstimate("parallel", "the bearings are too near parallel to give a range")
    if distance.min() > options.max_range:
        raise NoEstimate("out_of_range", f"the bearings meet {distance.min():.0f} m away, beyond max_range")
    if order > 1 and np.linalg.norm(motion[1]) > options.speed_of_sound / 2:
        raise NoEstimate("inconsistent", "the bearings fit only an impossible speed")
    # A node that may be under the source pins it no better than one as far off as the position is uncertain.
    cov = np.linalg.inv(information(jacobian, distance**2 / (distance**2 + blur), order))
    freedom = len(kept) + np.isfinite(kept.elevation_sigmas).sum() * (kept.dimensions == 3) - motion.size
    widening = max(1.0, float((errors**2).sum() + 2) / (max(freedom, 0) + 2))
    return Solution(motion, cov * widening, used, sightings.residuals(sightings.sight(motion).bearing))


def name_nodes(sightings: Sightings, used: Mask) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The nodes that were used, and those that were rejected: the ones with most of their bearings unused."""
    names, rows = np.unique(sightings.nodes, return_inverse=True)
    trusted = np.bincount(rows, np.where(used, 1, -1)) >= 0
    return tuple(names[trusted].tolist()), tuple(names[~trusted].tolist())
