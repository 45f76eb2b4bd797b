"""The heading errors of nodes, from many crossings of their bearings: a bundle adjustment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from soundpost_common.arrays import Floats, Ints
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.cauchy import cauchy_loss, robust_scale
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA
from soundpost_fusion.estimators.sight import sight

REVEALED = 3.0
"""Degrees: an offset whose sigma is above this has not been revealed by the geometry."""

_ITERATIONS = 14
_SETTLING = 3  # iterations after which the crossings are good enough to show a node that is far off
_WILD = 3.5 * BIAS_SIGMA
_JITTER = 15.0  # 1/rad^2 for each bearing; noise alone gives a few, whatever its size
_LEAST_SCALE = 0.7  # of the sigmas
_BINS = 48
_LEASH = 0.5  # of its range: how far one step may be expected to move a crossing


@dataclass(frozen=True)
class Crossing:
    """Bearings (n,) from places (n, 2) to one source, which was near `position`."""

    nodes: Sequence[str]
    places: Floats
    angles: Floats
    sigmas: Floats
    position: Floats


def solve_headings(crossings: Sequence[Crossing], start: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """Each node's offset (measured minus true) with its sigma.

    Offsets and positions are fitted together, with a Cauchy loss whose scale follows the residuals. The positions are
    eliminated from the normal equations, which leaves one row for each node. Any three bearings meet at some offsets,
    so it is the change of the geometry from one crossing to the next that reveals them.
    """
    names, nodes = np.unique([node for crossing in crossings for node in crossing.nodes], return_inverse=True)
    groups = np.repeat(np.arange(len(crossings)), [len(crossing.nodes) for crossing in crossings])
    places = np.concatenate([crossing.places for crossing in crossings])
    angles = np.concatenate([crossing.angles for crossing in crossings])
    sigmas = np.concatenate([crossing.sigmas for crossing in crossings])
    positions = np.array([crossing.position for crossing in crossings])
    offsets = np.array([start.get(name, 0.0) for name in names.tolist()])
    redundancy = 1 - 2 * len(crossings) / len(angles)
    summing = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    for iteration in range(_ITERATIONS):
        view = sight(positions[groups, None], places[:, None], np.zeros((len(groups), 1)), 1.0)
        errors, slopes = wrap(angles - offsets[nodes] - view.bearing[:, 0]), view.bearing_jacobian()[:, 0]
        if iteration == _SETTLING:
            jumps = _jumps(nodes, errors)
            offsets, errors = wrap(offsets + jumps), wrap(errors - jumps[nodes])
        plausible = np.abs(errors) < _WILD
        scale = max(robust_scale((errors / sigmas)[plausible]) / np.sqrt(redundancy), _LEAST_SCALE)
        distances = view.distance[:, 0]
        ranges = summing @ distances / np.bincount(groups)
        # A node almost under the source is too sensitive to small errors in time and place to be believed.
        variances = (scale * sigmas) ** 2 + (0.002 * ranges[groups] / distances) ** 2
        weights = plausible * cauchy_loss(errors**2 / variances)[1] / variances
        products = slopes[:, :, None] * slopes[:, None] * weights[:, None, None]
        normal = (summing @ products.reshape(-1, 4)).reshape(-1, 2, 2)
        root = np.linalg.inv(np.linalg.cholesky(normal + np.eye(2) / (_LEASH * ranges[:, None, None]) ** 2))
        whitened = (root[groups] @ (slopes * weights[:, None])[..., None])[..., 0]
        coupling = sparse.csr_array(
            (whitened.ravel(), (np.repeat(nodes, 2), (2 * groups[:, None] + np.arange(2)).ravel())),
            shape=(len(names), 2 * len(crossings)),
        )
        pull = (summing @ (whitened * errors[:, None])).ravel()
        information = np.diag(np.bincount(nodes, weights)) - (coupling @ coupling.T).toarray()
        gradient = np.bincount(nodes, weights * errors) - coupling @ pull
        cov = np.linalg.inv(information + np.eye(len(names)) / BIAS_SIGMA**2)
        step = cov @ (gradient - offsets / BIAS_SIGMA**2)
        offsets = offsets + step
        moves = (root.transpose(0, 2, 1) @ (pull - coupling.T @ step).reshape(-1, 2, 1))[..., 0]
        lengths = np.linalg.norm(moves, axis=1) + 1e-12
        positions = positions + moves * np.minimum(1, _LEASH * ranges / lengths)[:, None]
        if iteration > _SETTLING and (np.abs(step) < 0.03 * np.sqrt(np.diag(cov))).all():
            break
    information = _beyond_jitter(information, np.bincount(nodes))
    cov = np.linalg.inv(information + np.eye(len(names)) / BIAS_SIGMA**2)
    unrevealed = cov @ wrap(offsets) / BIAS_SIGMA**2
    solved = zip((offsets - unrevealed).tolist(), np.sqrt(np.diag(cov)).tolist(), strict=True)
    return dict(zip(names.tolist(), solved, strict=True))


def _jumps(nodes: Ints, errors: Floats) -> Floats:
    """For each node, the angle at which its errors plainly gather, where that is not zero. No descent would find it."""
    bins = np.rint(errors / (2 * np.pi) * _BINS).astype(int) % _BINS
    counts = np.bincount(nodes * _BINS + bins, minlength=(nodes.max() + 1) * _BINS).reshape(-1, _BINS)
    near = counts + np.roll(counts, 1, 1) + np.roll(counts, -1, 1)
    best = (near + counts / 2).argmax(1)
    gathered = near[np.arange(len(near)), best] > np.maximum(2 * near[:, 0] + 3, counts.sum(1) / 2)
    return np.asarray(np.where(gathered, wrap(best * (2 * np.pi / _BINS)), 0))


def _beyond_jitter(information: Floats, counts: Ints) -> Floats:
    """The information without the combinations of offsets that only noise seems to reveal.

    Noise moves the crossings of a still source about, and that passes for a changing geometry.
    """
    scale = np.sqrt(np.outer(counts, counts))
    values, vectors = np.linalg.eigh(information / scale)
    return np.asarray((vectors * np.where(values > _JITTER, values, 0)) @ vectors.T * scale)
