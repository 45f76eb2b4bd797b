"""Other things that explain a source's bearings as well: mirror images, ghosts between two nodes, and motion."""

import itertools
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats, Mask
from soundpost_common.geometry import direction, wrap
from soundpost_fusion.estimators.bearings.bound import bound_of, information
from soundpost_fusion.estimators.bearings.cauchy import cauchy_loss
from soundpost_fusion.estimators.bearings.fit import refine
from soundpost_fusion.estimators.bearings.rays import cross
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA
from soundpost_fusion.estimators.sight import angles_of
from soundpost_fusion.estimators.still.batch import Batch
from soundpost_fusion.estimators.still.model import Explanation, compare
from soundpost_fusion.estimators.still.proposals import crossings
from soundpost_fusion.estimators.still.scene import Scene

DECISIVE = 5.0
"""The difference in log likelihood that settles a choice between two places: odds of 150 to 1."""

_SAMPLE = 120  # of a source's bearings, on which places are compared
_INDEPENDENT = 3.0  # bearings' worth of evidence that a steady node can give, as the rest repeat the same error
_APART = 3.0  # sigmas by which another place must differ, as the nodes see it
_SPARE = 2  # equations beyond the unknowns; with one, a wrong pairing among many still fits by chance
_SPELL = 10  # snapshots of silence that end a spell
_REFINED = 12


def rivals(
    batch: Batch, scene: Scene, explanation: Explanation, source: int, rng: np.random.Generator
) -> list[tuple[Floats, float]]:
    """Up to two places that the mirrors and alternatives of a source's bearings fit about as well, or better.

    Each comes with its log likelihood less the source's.
    """
    rows = np.flatnonzero(explanation.shares[source] > 0.5)
    rows = np.sort(rng.permutation(rows)[:_SAMPLE])
    own, node = batch.sightings.select(rows), batch.node[rows]
    if not np.isfinite(own.surprise[:, 1:]).any():
        return []
    biases, here = scene.biases[node], scene.positions[source : source + 1]
    own = replace(own, candidates=own.candidates - biases[:, :1], elevations=own.elevations - biases[:, 1:].sum(1))
    votes = np.where(
        batch.steady(here)[0], np.minimum(_INDEPENDENT / np.bincount(node, None, len(scene.scales)).clip(1), 1), 1
    )[node]
    blur = np.hypot(batch.lasting[rows], scene.bias_sigmas[node, 0])

    def seen(spots: Floats) -> Floats:
        return angles_of(spots[:, None] - own.places)

    def fit(spots: Floats) -> Floats:
        densities = compare(own, seen(spots), scene.scales[node], blur)[2]
        return np.asarray(np.log(densities + 1e-3 * batch.level[rows]) @ votes)

    def elsewhere(spots: Floats, known: Floats) -> Floats:
        turns = wrap(seen(spots)[:, None, :, 0] - seen(known)[..., 0]) / np.hypot(own.sigmas * scene.scales[node], blur)
        audible = batch.ranges(spots).min(1) <= batch.options.max_range
        return np.asarray(spots[audible & ((turns**2).mean(-1).min(1) > _APART**2)])

    spots, known = crossings(own, np.zeros_like(biases), np.ones(len(rows)), rng), here
    found: list[tuple[Floats, float]] = []
    while len(found) < 2 and len(spots := elsewhere(spots, known)):
        best = elsewhere(refine(own, spots[np.argsort(-fit(spots))[:_REFINED], None], cauchy_loss)[0][:, 0], known)
        if not len(best) or (leads := fit(best) - fit(here)).max() < -DECISIVE:
            break
        found.append((best[leads.argmax()], float(leads.max())))
        known = np.vstack([known, found[-1][0]])
    return found


def drifts(batch: Batch, explanation: Explanation, source: int) -> bool:
    """Whether a source's bearings creep steadily one way, as those of a vehicle far down a road do.

    A line in time is fitted to the errors of each node in each spell of hearing it.
    """
    rows = np.flatnonzero(explanation.shares[source] > 0.5)
    rows = rows[np.argsort(batch.node[rows], kind="stable")]
    if len(rows) < 3:
        return False
    breaks = (np.diff(batch.node[rows]) != 0) | (np.diff(batch.slot[rows]) > _SPELL)
    spell = np.concatenate([[0], np.cumsum(breaks)])
    counts = np.bincount(spell)
    errors = explanation.errors[source, rows, 0] / batch.sightings.sigmas[rows]
    errors, times = (v - (np.bincount(spell, v) / counts)[spell] for v in (errors, batch.sightings.heard[rows]))
    explained = np.sum(np.bincount(spell, errors * times) ** 2 / (np.bincount(spell, times**2) + 1e-9))
    lines, left = np.count_nonzero(counts > 1), errors @ errors - explained
    noise = (left + 1) / (len(rows) - len(counts) - lines + 1)
    if batch.sightings.stated[rows].all():
        noise = max(noise, 1.0)
    return bool(explained > left / 2 and explained / noise > lines + 6 * np.sqrt(2 * lines))


def unchecked(batch: Batch, scene: Scene) -> bool:
    """Whether free offsets at steady nodes leave so few equations to spare that wrongly paired rays would fit too."""
    hears = scene.hears
    if not batch.options.biased or (hears & ~batch.steady(scene.positions)).any():
        return False
    views = hears.astype(int)
    remembered = np.zeros_like(views)
    np.add.at(remembered, (scene.past.source, scene.past.node), 1)
    views = np.maximum(views, remembered)
    return bool(np.maximum(views.sum(1) - 2, 0).sum() - views.any(0).sum() < _SPARE)


def uncalibrated(batch: Batch, scene: Scene) -> Scene:
    """The scene with its offsets taken as unknown, and each source as uncertain as that leaves it."""
    sigmas, places = np.where(scene.hears, BIAS_SIGMA, np.inf), batch.centres
    rises = sigmas if places.shape[1] == 3 else None
    blur = bound_of(information(scene.positions[:, None], places, np.zeros(len(places)), sigmas, rises))
    covs = scene.covs + np.where(np.isfinite(blur), blur, 0)
    return replace(scene, covs=covs, bias_sigmas=np.full_like(scene.biases, BIAS_SIGMA))


def ghostly(batch: Batch, scene: Scene, explanation: Explanation) -> Mask:
    """(k,) the sources that may be ghosts.

    When two sources are heard only by the same two steady nodes, the rays may cross just as well the other way round.
    Only the elevations, or which bearings were heard together, can tell.
    """
    hears = scene.hears
    paired = np.flatnonzero((hears.sum(1) == 2) & (hears <= batch.steady(scene.positions)).all(1))
    doubtful = np.zeros(len(scene), bool)
    for pair in map(list, itertools.combinations(paired.tolist(), 2)):
        nodes = np.flatnonzero(hears[pair[0]])
        if hears[pair[1], nodes].all() and _cross_swapped(batch, scene, pair, nodes.tolist()):
            doubtful[pair] |= not _heard_together(batch, explanation.shares[pair], nodes.tolist())
    return doubtful


def _cross_swapped(batch: Batch, scene: Scene, pair: list[int], nodes: list[int]) -> bool:
    """Whether the first node's ray to each source meets the second node's ray to the other."""
    places = batch.centres[nodes][:, None]
    angles = angles_of(np.stack([scene.positions[pair], scene.positions[pair[::-1]]]) - places)
    ranges = cross(places, angles[..., 0])[1]
    if not ((ranges > 0) & (ranges <= batch.options.max_range)).all():
        return False
    sigmas = batch.sightings.elevation_sigmas
    widths = np.array([np.median(sigmas[batch.node == node]) for node in nodes])
    if batch.sightings.dimensions == 2 or np.isinf(widths).any():
        return True
    heights = places[..., 2] + ranges * np.tan(angles[..., 1])
    slack = np.linalg.norm(ranges * widths[:, None] / direction(0.0, angles[..., 1])[..., 1] ** 2, axis=0)
    return bool((np.abs(heights[0] - heights[1]) < _APART * slack).all())


def _heard_together(batch: Batch, shares: Floats, nodes: list[int]) -> bool:
    """Whether the two nodes heard the same one of two sources at the same time more often than chance would have it."""
    _, slot = np.unique(batch.slot, return_inverse=True)
    first, second = (np.bincount(slot, (shares[0] - shares[1]) * (batch.node == node)) for node in nodes)
    both = (np.abs(first) > 0.5) & (np.abs(second) > 0.5)
    if not both.any():
        return False
    agreement = np.sign(first[both]) * np.sign(second[both])
    return bool(agreement.sum() > _APART * np.sqrt(both.sum()))
