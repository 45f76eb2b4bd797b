"""The default fit: each bearing is either Gaussian or points anywhere, and the likeliest explanation wins.

Good bearings keep their full weight and wild ones lose all of it, which no single heavy-tailed density can do.
Rival explanations are compared by their evidence (Laplace's approximation), not by the height of their peak: a spot
right beside a node satisfies that node's bearing for nothing, but it is a very small spot.
"""

from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.bearings.fit import Loss, Solution, conclude, information, linearise
from soundpost_fusion.estimators.bearings.search import search
from soundpost_fusion.estimators.bearings.sightings import TYPICAL_SIGMA, Sightings
from soundpost_fusion.options import Options

_SCALES = np.radians([0.05, 0.15, 0.4, 1.0, 2.5, 6.0, 15.0, 30.0])
_SCALE_SPREAD = 1.3  # of the log-normal prior on a missing sigma: 0.2 to 40 degrees within two of these
_SAME_PLACE = 16.0  # squared sigmas within which two optima are one answer
_NEARBY = 0.2  # of the range: optima closer than this are averaged, as one answer with a wider ellipse
_DOUBT = 0.4  # the most probability that other places may hold
_NEGLIGIBLE = 0.05
_PRIOR_WEIGHT = 5.0  # bearings' worth of belief in the stated outlier probability


def mixture_loss(sightings: Sightings, wild: float) -> Loss:
    """Minus the log of how much likelier each bearing is with the source there than with no source at all."""
    peak = (1 - wild) * np.sqrt(2 * np.pi) / sightings.sigmas / np.isfinite(sightings.surprise).sum(1)
    if sightings.dimensions == 3:
        peak = peak * np.maximum(np.sqrt(np.pi / 2) / sightings.elevation_sigmas, 1)

    def loss(squared: Floats) -> tuple[Floats, Floats]:
        good = peak * np.exp(-squared / 2)
        return -np.log(good + wild), good / (good + wild)

    return loss


def mixture(sightings: Sightings, order: int, options: Options) -> Solution:
    """The place with the most evidence. Rival places widen its covariance, or leave no answer."""
    motions, evidence, weights, hessians = _explanations(sightings, order, options.outlier_probability)
    expected = (_PRIOR_WEIGHT * options.outlier_probability + (1 - weights[0]).sum()) / (_PRIOR_WEIGHT + len(sightings))
    if expected > 1.5 * options.outlier_probability:  # more are wild than was stated, so any other may well be too
        motions, evidence, weights, hessians = _explanations(sightings, order, min(float(expected), 0.5))
    used = weights[0] > 0.5
    if not used.all() and (used.sum() <= 2 * order or (evidence[0] < 0 and used.mean() <= 0.5)):
        raise NoEstimate("inconsistent", f"only {used.sum()} of {len(used)} bearings agree, which may be chance")
    solution = conclude(sightings, motions[0], used, options)
    chances = np.exp(evidence - evidence[0])
    chances /= chances.sum()
    apart = (motions - motions[0]).reshape(len(motions), -1)
    elsewhere = np.einsum("si,ij,sj->s", apart, hessians[0], apart) > _SAME_PLACE
    elsewhere &= np.hypot(*apart[:, :2].T) > _NEARBY * sightings.sight(motions[0]).distance.mean()
    if chances[elsewhere].sum() > _DOUBT:
        raise NoEstimate("ambiguous", "the bearings fit two places about equally well")
    near = np.where(elsewhere | (chances < _NEGLIGIBLE), 0, chances)
    shift = near @ apart / near.sum()
    cov = solution.cov + (apart - shift).T * chances @ (apart - shift)
    return replace(solution, motion=motions[0] + shift.reshape(order, -1), cov=cov)


def with_estimated_scale(sightings: Sightings, order: int, options: Options) -> Sightings:
    """These sightings with a sigma, taken from their scatter, for those that came without one."""
    if sightings.stated.all() or len(sightings) <= 2 * order:
        return sightings
    wild = options.outlier_probability
    evidence = np.array([_explanations(sightings.with_scale(scale), order, wild)[1][0] for scale in _SCALES])
    evidence -= (np.log(_SCALES / TYPICAL_SIGMA) / _SCALE_SPREAD) ** 2 / 2
    return sightings.with_scale(float(np.exp(np.average(np.log(_SCALES), weights=np.exp(evidence - evidence.max())))))


def _explanations(sightings: Sightings, order: int, wild: float) -> tuple[Floats, Floats, Floats, Floats]:
    """The distinct optima, best first: motions, log evidence against there being no source, weights, information."""
    loss = mixture_loss(sightings, wild)
    motions, costs = search(sightings, order, loss)
    errors, jacobian = linearise(sightings, motions)
    weights = loss((errors**2).sum(-1))[1]
    hessians = information(jacobian, weights, order)
    # Sources are heard among the nodes more often than far outside: the prior is a Cauchy density of their size.
    reach = 2 * sightings.spread
    offsets = np.linalg.norm(motions[:, 0, :2] - sightings.places[:, :2].mean(0), axis=-1)
    prior = -1.5 * np.log1p((offsets / reach) ** 2) - np.log(2 * np.pi * reach**2)
    bounded = hessians + np.diag(np.arange(hessians.shape[-1]) < sightings.dimensions) / reach**2
    evidence = prior - costs + np.log(2 * np.pi) - np.linalg.slogdet(bounded)[1] / 2
    flat = motions.reshape(len(motions), -1)
    distinct: list[int] = []
    for index in np.argsort(-evidence, kind="stable"):
        if all((flat[index] - flat[k]) @ bounded[k] @ (flat[index] - flat[k]) > 0.25 for k in distinct):
            distinct.append(int(index))
    return motions[distinct], evidence[distinct], weights[distinct], hessians[distinct]
