"""From the arrivals of one sound to an event, with an honest covariance, a stated mirror image, or a refusal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.errors import NoEstimate
from soundpost_common.records import Arrival, Event, placed
from soundpost_fusion.estimators.arrivals.air import air_covariances
from soundpost_fusion.estimators.arrivals.baselines import Cauchy, Squares, minimise
from soundpost_fusion.estimators.arrivals.descent import Fits
from soundpost_fusion.estimators.arrivals.heard import Heard, range_jacobian
from soundpost_fusion.estimators.arrivals.mixture import climb, promising
from soundpost_fusion.estimators.arrivals.starts import all_starts
from soundpost_fusion.options import Options

SCALES = np.append(0.0, np.geomspace(2.5e-5, 0.1, 25))
"""The ladder of errors that paths may add, in seconds: from none, past a meadow and a city, to poor clocks."""

COARSE = slice(0, None, 3)
"""The rungs on which to search."""

_TRUST_IN_SIGMA = 0.999  # the prior probability that stated sigmas are the whole error
_BORNE_OUT = 0.5  # the posterior probability beyond which they are taken to be
_CREDIBLE = 0.9  # the share of the posterior over scales that enters the covariance
_MIRROR_ODDS = np.log(20.0)  # a second solution is stated unless it is less likely than this
_DISTINCT = 16.0  # squared Mahalanobis distance beyond which a solution is another one
_VAGUEST = 0.25  # the largest sigma, as a share of the distance from the nodes: infinity is then 4 sigmas away
_MOST_ARRIVALS = 1000


@dataclass(frozen=True)
class Solution:
    """The best explanation of some arrivals.

    Attributes:
        cov: (4, 4) of the state, from errors that differ from node to node.
        air_cov: (4, 4) that an unstated wind or temperature adds.
        residuals: (n,) seconds by which each arrival is late.
        used: (n,) which arrivals belong to the sound.
        belief: the posterior probability of each of `SCALES`.
    """

    heard: Heard
    method: str
    state: Floats
    cov: Floats
    air_cov: Floats
    residuals: Floats
    used: Mask
    belief: Floats
    mirror: Floats | None

    @property
    def scale(self) -> float:
        """The likeliest error that the paths add, in seconds."""
        return float(SCALES[self.belief.argmax()])


def locate_event(arrivals: Sequence[Arrival], options: Options, *, trust_sigmas: bool = True) -> Event:
    """Where and when one sound was emitted. Any of its arrivals may be wild, and a node may have several.

    `options.method` is `ls` for least squares, `cauchy` for Jiang and Azimi-Sadjadi's estimator, and otherwise the
    mixture model. With `trust_sigmas`, stated sigmas are the whole error until the residuals show otherwise; without,
    they are only that of timing. Raises `NoEstimate` where the arrivals cannot give a position.
    """
    if len(arrivals) > _MOST_ARRIVALS:
        raise NoEstimate("overloaded", f"{len(arrivals)} arrivals are too many for one sound; is `event` right?")
    if not arrivals:
        raise NoEstimate("too_few_nodes", "there are no arrivals")
    heard = Heard.of(sorted(arrivals, key=lambda arrival: (arrival.node, arrival.time)), options)
    _require_enough(heard, np.ones(len(arrivals), bool))
    prior = scale_prior(heard.aperture / options.speed_of_sound)
    trust = _TRUST_IN_SIGMA if trust_sigmas and all(arrival.sigma for arrival in arrivals) else 0.0
    # A wild arrival could have fallen anywhere in the time that the arrivals span.
    odds = np.full(len(arrivals), max(float(np.ptp(heard.ranges)), 2 * heard.aperture))
    twins = all_starts(heard)
    solution = solve(heard, odds, (1 - trust) * prior + trust * (SCALES == 0), twins)
    if trust and not _agreed(solution):  # the stated sigmas may just be too hopeful
        solution = solve(heard, odds, prior, twins)
    if options.method != "ls" and not _agreed(solution):
        raise NoEstimate("inconsistent", "the times do not agree on a position; check the nodes' clocks and places")
    if trust and solution.belief[0] > _BORNE_OUT:
        solution = replace(solution, air_cov=np.zeros((4, 4)))
    return replace(as_event(refit(solution, options.method)), event=arrivals[0].event)


def scale_prior(crossing: float) -> Floats:
    """The probability of each of `SCALES` in a network that sound crosses in this many seconds.

    It rises as the root of the scale, so that a few times which agree by chance do not pass for precise ones. It
    falls once the errors would be a sizeable part of the crossing, or beyond a city's.
    """
    prior = np.sqrt(SCALES + SCALES[1]) / (1 + (SCALES / min(0.05 * crossing, 0.02)) ** 3)
    return np.asarray(prior / prior.sum())


def solve(heard: Heard, odds: Floats, prior: Floats, twins: Floats) -> Solution:
    """Fit the mixture model from (m, 2, 4) twin starts, averaging over the scales by their posterior probability."""
    if not len(twins):
        raise NoEstimate("unobservable", "the nodes are in one place, or in a row that cannot fix a position")
    speed = heard.options.speed_of_sound
    starts, scales = promising(heard, odds, twins, SCALES[COARSE] * speed, keep=4)
    mass = np.add.reduceat(prior, np.arange(len(SCALES))[COARSE])
    found, support = climb(heard, odds, starts, scales, np.repeat(mass, len(scales) // len(mass)), iterations=16)
    support = _without_partial_fits(heard, found, support)
    winner = int(support.argmax())

    starts = np.tile(found.states[winner], (len(SCALES), 1))
    rungs, belief = climb(heard, odds, starts, SCALES * speed, prior, iterations=12)
    belief = _without_partial_fits(heard, rungs, belief)
    belief = np.exp(belief - belief.max())
    belief /= belief.sum()
    order = np.argsort(-belief)
    borne_out = belief[0] > _BORNE_OUT
    credible = order[: 1 if borne_out else np.searchsorted(np.cumsum(belief[order]), _CREDIBLE) + 1]
    best, weights = int(order[0]), belief[credible] / belief[credible].sum()
    near = weights * (_separation(rungs, best)[credible] < _DISTINCT)
    state = near @ rungs.states[credible] / near.sum()
    spread = rungs.states[credible] - state
    covs = _covariances(heard, rungs)
    return Solution(
        heard=heard,
        method="auto",
        state=state,
        cov=np.tensordot(weights, covs[credible] + spread[:, :, None] * spread[:, None], 1),
        air_cov=np.tensordot(weights, air_covariances(heard, rungs, covs)[credible], 1),
        residuals=rungs.residuals[best] / speed,
        used=_likeliest_of_each_node(heard, rungs.weights.share[best]),
        belief=belief,
        mirror=_mirror(heard, found, support, winner),
    )


def refit(solution: Solution, method: str) -> Solution:
    """The same arrivals under one of the paper's estimators, if `method` names one."""
    if method not in ("ls", "cauchy"):
        return solution
    heard, speed = solution.heard, solution.heard.options.speed_of_sound
    variance = heard.variance + (solution.scale * speed) ** 2
    twins = np.concatenate([all_starts(heard), np.tile(solution.state, (1, 2, 1))])
    fits = minimise(heard, twins, Squares(heard, variance) if method == "ls" else Cauchy.for_variance(heard, variance))
    best = int((fits.value - 1e-6 * (fits.states[:, 2] < 0)).argmax())
    spare = max(len(variance) - heard.dimensions - 1, 1)
    misfit = max(-2 * fits.value[best] / spare, 1.0) if method == "ls" else 1.0
    return replace(
        solution,
        method=method,
        state=fits.states[best],
        cov=_covariances(heard, fits)[best] * misfit,
        residuals=fits.residuals[best] / speed,
        used=fits.weights.share[best] > 0.5,
        mirror=_mirror(heard, fits, fits.value, best),
    )


def as_event(solution: Solution) -> Event:
    """The record of a solution, unless it is too far away or too vague to be of use."""
    heard, size = solution.heard, solution.heard.dimensions
    _require_enough(heard, solution.used)
    if all(arrival.time % 1 == 0 and not arrival.sigma for arrival in heard.arrivals):
        raise NoEstimate("unobservable", "the times are whole seconds; give them to a millisecond or better")
    position, time = heard.to_site(solution.state)
    to_ground = heard.site_jacobian()
    cov, air_cov = (to_ground @ part @ to_ground.T for part in (solution.cov, solution.air_cov))
    distances = heard.offsets(solution.state[None])[1][0, solution.used]
    if distances.min() > heard.options.max_range:
        raise NoEstimate("out_of_range", f"the sound came from beyond max_range, {heard.options.max_range:g} m")
    sigma = np.sqrt(np.linalg.eigvalsh(cov[:size, :size])[-1])
    if not sigma < _VAGUEST * distances.mean():
        raise NoEstimate("unobservable", f"the nodes' layout leaves the position uncertain by {sigma:.0f} m or more")
    nodes = {arrival.node for arrival, used in zip(heard.arrivals, solution.used, strict=True) if used}
    return Event(
        time=time,
        **placed(position[:size], cov + air_cov),
        method=solution.method,
        nodes=tuple(sorted(nodes)),
        rejected=tuple(sorted({arrival.node for arrival in heard.arrivals} - nodes)),
        mirror=None if solution.mirror is None else tuple(heard.to_site(solution.mirror)[0][:size].tolist()),
    )


def redundancy(heard: Heard, used: Mask) -> int:
    """How many more times and bearings these arrivals hold than a position needs, counting each node once."""
    aimed = used & (heard.bearing_weight > 0)
    return len(set(heard.node[used].tolist())) + len(set(heard.node[aimed].tolist())) - heard.dimensions - 1


def _without_partial_fits(heard: Heard, fits: Fits, support: Floats) -> Floats:
    """The (h,) log odds of the fits, less those that leave a node out where none can be spared.

    A smallest set is no evidence against chance, so a state that fits none of it would be as likely as the solution.
    """
    whole = (heard.by_node(fits.weights.share) > 0.5).all(1)
    if redundancy(heard, np.ones(len(heard.node), bool)) > 0 or not whole.any():
        return support
    return np.where(whole, support, -np.inf)


def _likeliest_of_each_node(heard: Heard, share: Floats) -> Mask:
    """One arrival of each node that probably heard the sound. A row that is listed twice has only half the share."""
    used = np.zeros(len(share), bool)
    used[np.lexsort((-share, heard.node))[heard.firsts]] = heard.by_node(share) > 0.5
    return used


def _require_enough(heard: Heard, used: Mask) -> None:
    if redundancy(heard, used) < 0:
        count, size = len(set(heard.node[used].tolist())), heard.dimensions
        raise NoEstimate("too_few_nodes", f"{size}-D needs {size + 1} nodes or two arrays, and {count} heard the sound")


def _agreed(solution: Solution) -> bool:
    """Any smallest set fits exactly, so one that had to leave other nodes out proves nothing."""
    heard = solution.heard
    return redundancy(heard, solution.used) >= min(redundancy(heard, np.ones_like(solution.used)), 1)


def _separation(fits: Fits, row: int) -> Floats:
    """(h,) squared Mahalanobis distances from one of the fits."""
    apart = fits.states - fits.states[row]
    return np.asarray(((apart @ fits.information[row]) * apart).sum(1))


def _mirror(heard: Heard, fits: Fits, support: Floats, winner: int) -> Floats | None:
    """Another solution, outside the uncertainty of both, that explains the arrivals about as well."""
    size = heard.dimensions
    apart = (fits.states - fits.states[winner])[:, :size]
    covs = np.linalg.inv(fits.information)[:, :size, :size]
    distinct = (np.linalg.solve(covs + covs[winner], apart[..., None])[..., 0] * apart).sum(1) > _DISTINCT / 2
    rivals = np.flatnonzero(distinct & (support > support[winner] - _MIRROR_ODDS))
    return np.asarray(fits.states[rivals[support[rivals].argmax()]]) if len(rivals) else None


def _covariances(heard: Heard, fits: Fits) -> Floats:
    """(h, 4, 4) inverses of the information, with what the wavefront's curvature adds in the weakest direction.

    A source in the plane or the row of the nodes changes no range to first order as it leaves it, yet a step s
    lengthens each by s^2 / 2 distance. The part of that which the other unknowns cannot absorb bounds the step.
    """
    values, vectors = np.linalg.eigh(fits.information)
    weakest = vectors[:, :, 0]
    offset, distance = heard.offsets(fits.states)
    jacobian, root = range_jacobian(offset, distance), np.sqrt(fits.weights.weight)
    across = (weakest[:, None, :3] ** 2).sum(2) - (jacobian[..., :3] @ weakest[:, :3, None])[..., 0] ** 2
    bend = root * across / (2 * distance)
    absorbed = (bend[:, None] @ (root[..., None] * jacobian) @ vectors[:, :, 1:])[:, 0] ** 2 / values[:, 1:]
    values[:, 0] = np.maximum(values[:, 0], np.sqrt(np.maximum((bend**2).sum(1) - absorbed.sum(1), 0)))
    return np.asarray((vectors / values[:, None]) @ vectors.mT)
