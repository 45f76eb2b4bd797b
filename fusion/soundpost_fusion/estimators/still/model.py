"""The model of a scene of still sources, and its fit by expectation-maximisation.

Each node's bearings are a Poisson process over directions z, with the intensity

    clutter(z) + sum over sources of rate[source, node] * density(z - direction to the source - offset[node]).

The rates are free, so a source may be intermittent, or out of a node's hearing, with no detection probability to set.
"""

from dataclasses import dataclass, replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.sight import angles_of
from soundpost_fusion.estimators.still.batch import Batch
from soundpost_fusion.estimators.still.scene import Scene
from soundpost_fusion.estimators.still.views import Views, adjust, condense

_TAIL_SHARE, _TAIL_WIDTH = 0.02, 3.0  # real errors have tails: this share of them are so many times wider
_NEGLIGIBLE = 80.0  # the greatest cost that is exponentiated, since underflow is slow
_CELL = float(np.radians(3.0))  # a moving node's bearings merge into views this wide
_MOST_LEAN = float(np.radians(5.0))  # how far a steady node's bearings may centre off their source
_LEAST_RATE = 0.02  # bearings; keeps a silent source able to claim the next ones
_SCALE_PRIOR = 8.0  # bearings' worth of belief that the sigmas are right as they stand


@dataclass(frozen=True)
class Explanation:
    """How a scene accounts for a batch.

    Attributes:
        errors: (k, n, angles) each bearing's likeliest candidate, less the direction to each source and the offset.
        weights: (k, n, angles) 1 / sigma^2, less in the tails.
        densities: (k, n) of each bearing, if it came from each source.
        shares: (k, n) the probability that it did.
        intensity: (n,) of sources and clutter together.
    """

    errors: Floats
    weights: Floats
    densities: Floats
    shares: Floats
    intensity: Floats

    @property
    def unexplained(self) -> Floats:
        """(n,) the probability that each bearing is clutter."""
        return np.asarray(np.maximum(1 - self.shares.sum(0), 0))


def compare(
    sightings: Sightings, expected: Floats, scales: Floats | float, blur: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """Errors, weights and densities, as in `Explanation`, about the angles `expected` (k, n, angles).

    The sigmas are multiplied by `scales` (n,), and then widened by `blur` (k, n).
    """
    stated = np.stack([sightings.sigmas, sightings.elevation_sigmas][: expected.shape[-1]], -1)
    precision = 1 / ((stated * np.asarray(scales)[..., None]) ** 2 + np.asarray(blur)[..., None] ** 2)
    errors = np.empty_like(expected)
    errors[..., 0], surprise = wrap(sightings.angles - expected[..., 0]), sightings.surprise[:, 0]
    for angles, other in zip(sightings.candidates.T[1:], sightings.surprise.T[1:], strict=True):
        error = wrap(angles - expected[..., 0])
        better = (error**2 - errors[..., 0] ** 2) * precision[..., 0] / 2 < surprise - other
        errors[..., 0], surprise = np.where(better, error, errors[..., 0]), np.where(better, other, surprise)
    errors[..., 1:] = sightings.elevations[:, None] - expected[..., 1:]
    cost = np.einsum("...a,...a->...", errors * precision, errors) / 2
    core = (1 - _TAIL_SHARE) * np.exp(-np.minimum(cost, _NEGLIGIBLE))
    tail = _TAIL_SHARE / _TAIL_WIDTH ** errors.shape[-1] * np.exp(-np.minimum(cost / _TAIL_WIDTH**2, _NEGLIGIBLE / 2))
    peak = np.where(precision > 0, np.sqrt(precision / (2 * np.pi)), 1).prod(-1) * np.exp(-surprise)
    return errors, precision * ((core + tail / _TAIL_WIDTH**2) / (core + tail))[..., None], peak * (core + tail)


def apportion(batch: Batch, densities: Floats, rates: Floats, rounds: int = 3) -> tuple[Floats, Floats]:
    """Share the bearings between sources and clutter, refitting rates and clutter: shares (k, n) and intensity (n,).

    Clutter is half even and half by sector, so that a busy side of a node does not pass for a source. Each bearing
    is left out of the clutter that it is judged against.
    """
    cell, loose = batch.node * batch.sectors + batch.sector, np.full(len(batch.node), 0.3)
    for _ in range(rounds):
        everywhere, nearby = np.bincount(batch.node, loose)[batch.node] - loose, np.bincount(cell, loose)[cell] - loose
        clutter = (1 + everywhere + nearby * batch.sectors) / (4 * np.pi) * batch.level
        parts = np.maximum(rates, _LEAST_RATE)[:, batch.node] * densities
        intensity = clutter + parts.sum(0)
        shares, loose = parts / intensity, clutter / intensity
        rates = batch.by_node(shares)
    return shares, intensity


def explain(batch: Batch, scene: Scene, blur: Floats | float = 0.0) -> Explanation:
    """The expectation step. `blur` (k, n) widens the sigmas, for sources that are not yet in place."""
    leans = scene.leans[:, batch.node]
    expected = angles_of(scene.positions[:, None] - batch.sightings.places) + scene.biases[batch.node] + leans
    errors, weights, densities = compare(batch.sightings, expected, scene.scales[batch.node], blur)
    densities *= (batch.ranges(scene.positions) <= batch.options.max_range + 2 * batch.spreads)[:, batch.node]
    return Explanation(errors + leans, weights, densities, *apportion(batch, densities, scene.rates))


def views_of(batch: Batch, scene: Scene, explanation: Explanation, claimed: Mask) -> Views:
    """One view for each source and bearing that is `claimed` (k, n)."""
    source, row = np.nonzero(claimed)
    node, places = batch.node[row], batch.sightings.places[row]
    angles = angles_of(scene.positions[source] - places) + scene.biases[node] + explanation.errors[source, row]
    weights = explanation.weights[source, row] * explanation.shares[source, row, None]
    return Views(source, node, places, angles, weights, batch.lasting[row])


def improve(batch: Batch, scene: Scene, blur: Floats | None = None) -> Scene:
    """One round of expectation and maximisation. The scales are refitted only when nothing is blurred."""
    explanation = explain(batch, scene, 0.0 if blur is None else blur)
    rates = batch.by_node(explanation.shares)
    views = views_of(batch, scene, explanation, explanation.shares > 0.01) + scene.past
    if not len(views.source):
        return replace(scene, rates=rates, covs=scene.covs + batch.options.max_range**2 * np.eye(scene.covs.shape[-1]))
    views = condense(views, scene.positions, _CELL)
    fit = adjust(views, scene.positions, scene.biases, biased=batch.options.biased, reach=batch.options.max_range)

    # What the step leaves of a steady node's mean error is the error that its bearings share.
    moved = wrap(
        angles_of(fit.positions[:, None] - batch.centres) - angles_of(scene.positions[:, None] - batch.centres)
    )
    weights = explanation.weights * explanation.shares[..., None]
    totals, sums = (
        np.stack([batch.by_node(values[..., angle]) for angle in range(weights.shape[-1])], -1)
        for values in (weights, weights * explanation.errors)
    )
    leans = (sums - totals * (moved + fit.biases - scene.biases)) / (totals + np.mean(batch.lasting) ** -2)
    leans = np.clip(leans, -_MOST_LEAN, _MOST_LEAN) * batch.steady(fit.positions)[..., None]
    scales = _scales(batch, scene, explanation) if blur is None else scene.scales
    return Scene(scene.numbers, fit.positions, fit.covs, rates, leans, fit.biases, fit.bias_sigmas, scales, scene.past)


def _scales(batch: Batch, scene: Scene, explanation: Explanation) -> Floats:
    """Each node's scatter over its sigmas. A stated sigma may prove too small, but is never made smaller."""
    errors = explanation.errors - scene.leans[:, batch.node]
    squares = batch.by_node((errors**2 * explanation.weights).sum(-1) * explanation.shares).sum(0) * scene.scales**2
    counts = batch.by_node((explanation.weights > 0).sum(-1) * explanation.shares).sum(0)
    stated = batch.stated
    belief = np.where(stated, _SCALE_PRIOR, 1.0)
    return np.asarray(np.clip(np.sqrt((squares + belief) / (counts + belief)), np.where(stated, 1, 0.01), 4))
