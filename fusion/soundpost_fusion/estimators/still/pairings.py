"""Other ways to pair the rays of fixed nodes whose offsets are unknown.

Sources that are added one by one may take each other's rays, since any rays meet for some offsets, and no single
source can then be put right. So the rays that the scene has found are dealt out afresh, all at once and many times.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, wrap
from soundpost_fusion.estimators.bearings.rays import cross
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA
from soundpost_fusion.estimators.sight import sight
from soundpost_fusion.estimators.still.batch import Batch
from soundpost_fusion.estimators.still.scene import Scene
from soundpost_fusion.estimators.still.views import LASTING, LONGEST_STEP

_MOST = 6  # nodes, and sources: more leave so many equations to spare that a wrong pairing shows
_DEALS = 300
_KEPT = 2  # of them, to be fitted to the bearings themselves
_SAME_RAY = 3 * LASTING
_WIDTHS = np.geomspace(BIAS_SIGMA / 2, 1.5 * LASTING, 8)  # the sigma of a ray in each round of the fit
_WORST = 8.0  # the most that one ray costs: a node may not hear a source
_TIE = 5.0  # log likelihood within which another pairing may be the true one


def pairings(batch: Batch, scene: Scene, rng: np.random.Generator) -> list[Scene]:
    """The scenes that pair this one's rays best, other than itself. They are starts for a fit."""
    few = 2 <= len(scene) <= _MOST and 3 <= len(batch.centres) <= _MOST
    if not (batch.options.biased and few and batch.sightings.dimensions == 2):
        return []
    if scene.settled.any() or not batch.steady(scene.positions).all():
        return []
    rays = _rays(batch, scene)
    counts = np.isfinite(rays).sum(1)
    if np.sort(counts)[-2] < 2:
        return []
    positions, biases = _deal(batch.centres, rays, rng)
    for width in _WIDTHS:
        positions, biases = _step(batch.centres, rays, positions, biases, width)
    misses = _misses(batch.centres, rays, positions, biases)
    each = np.minimum((misses / _WIDTHS[-1]) ** 2 / 2, _WORST)
    costs = each.min(3).sum((1, 2)) + each.min(1).sum((1, 2)) + ((biases / BIAS_SIGMA) ** 2).sum(1)
    known = [scene.positions]
    found: list[Scene] = []
    for deal in np.argsort(costs)[: _DEALS // 4]:
        if len(found) < _KEPT and not any(_alike(batch, positions[deal], other) for other in known):
            known.append(positions[deal])
            fresh = replace(scene.select(np.zeros(len(scene), bool)), biases=biases[deal, :, None])
            for position in positions[deal]:
                fresh = fresh.with_source(position, scene.rates.sum(0) / counts.max())
            found.append(fresh)
    return found


def hedged(found: Sequence[tuple[float, Scene]]) -> Scene:
    """The scene of the highest merit, with errors wide enough for the others that come close to it."""
    (top, best), *others = sorted(found, key=lambda pair: -pair[0])
    covs, variances = best.covs, best.bias_sigmas**2
    for merit, other in others:
        if top - merit < _TIE and len(other):
            chance = 1 / (1 + np.exp((top - merit) / 2))  # the merit is too rough to be taken at its full value
            gaps = other.positions - best.positions[:, None]
            gaps = gaps[np.arange(len(best)), np.linalg.norm(gaps, axis=-1).argmin(1)]
            covs = covs + chance * gaps[:, :, None] * gaps[:, None]
            variances = variances + chance * (other.biases - best.biases) ** 2
    return replace(best, covs=covs, bias_sigmas=np.sqrt(variances))


def _rays(batch: Batch, scene: Scene) -> Floats:
    """(nodes, k) the distinct directions from which each node hears a source, as it measures them; then NaN."""
    angles = bearing_of(scene.positions[:, None] - batch.centres) + scene.biases[:, 0] + scene.leans[..., 0]
    repeats = np.abs(wrap(angles[:, None] - angles)) < _SAME_RAY
    repeats &= scene.hears & np.tri(len(scene), k=-1, dtype=bool)[..., None]
    rays = np.sort(np.where(scene.hears & ~repeats.any(1), angles, np.nan).T)
    return rays[:, np.isfinite(rays).any(0)]


def _deal(places: Floats, rays: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Positions (deals, k, 2) where the rays of two nodes cross in a random order, under offsets (deals, nodes)."""
    counts, size = np.isfinite(rays).sum(1), rays.shape[1]
    fullest = np.argsort(-counts - 1.5 * rng.random((_DEALS, len(places))))[:, :2].T[..., None]
    order = rng.permuted(np.broadcast_to(np.arange(size), (2, _DEALS, size)), axis=-1)
    biases = rng.normal(0, BIAS_SIGMA / 2, (_DEALS, len(places)))
    angles = rays[fullest, order % counts[fullest]] - biases[np.arange(_DEALS)[:, None], fullest]
    spots, ranges = cross(places[fullest], angles)
    midway = places[fullest].mean(0)  # rays that do not meet may be of a source between their nodes
    return np.where(ranges.min(0)[..., None] > 0, spots, midway), biases


def _misses(places: Floats, rays: Floats, positions: Floats, biases: Floats) -> Floats:
    """(deals, k, nodes, k) each ray less the direction to each source; a half turn where there is no ray."""
    expected = bearing_of(positions[:, :, None] - places) + biases[:, None]
    return np.nan_to_num(wrap(rays - expected[..., None]), nan=np.pi)


def _step(places: Floats, rays: Floats, positions: Floats, biases: Floats, width: float) -> tuple[Floats, Floats]:
    """One Gauss-Newton step of every deal, in which each source takes the nearest ray of each node."""
    misses, (deals, size, _) = _misses(places, rays, positions, biases), positions.shape
    errors = np.take_along_axis(misses, np.abs(misses).argmin(-1, keepdims=True), -1).reshape(deals, -1, 1)
    seen = sight(positions[:, :, None], places, np.zeros(len(places)), 1.0)
    slopes = np.einsum("dkna,kj->dknja", seen.bearing_jacobian(), np.eye(size)).reshape(deals, -1, 2 * size)
    jacobian = np.concatenate([slopes, np.tile(np.eye(len(places)), (deals, size, 1))], -1)
    weighted = (jacobian / (width**2 + errors**2 / 9)).swapaxes(1, 2)
    leash = np.repeat(LONGEST_STEP * seen.distance.mean(-1), 2, axis=1)
    prior = np.concatenate([leash, np.full_like(biases, BIAS_SIGMA)], 1) ** -2
    pull = weighted @ errors
    pull[:, 2 * size :, 0] -= biases / BIAS_SIGMA**2
    normal = weighted @ jacobian
    normal = normal + (prior[..., None] + 1e-9 * normal) * np.eye(prior.shape[1])
    step = np.linalg.solve(normal, pull)[..., 0]
    return positions + step[:, : 2 * size].reshape(positions.shape), biases + step[:, 2 * size :]


def _alike(batch: Batch, positions: Floats, others: Floats) -> bool:
    """Whether each of the positions is within a twentieth of its range of one of the others."""
    gaps = np.linalg.norm(positions[:, None] - others, axis=-1).min(1)
    return bool((gaps < batch.ranges(positions).mean(1) / 20).all())
