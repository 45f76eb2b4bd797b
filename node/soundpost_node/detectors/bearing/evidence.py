"""Whether a peak is a source, how strong it is, and how well its direction is known.

All of it rests on the beam's share b of a band's power. For one source in noise that is independent between m
microphones, both of unknown level, the log likelihood ratio of one look is

    -log(m b) - (m - 1) log(m (1 - b) / (m - 1)).
"""

import math
from functools import partial

import numpy as np

from soundpost_common.arrays import Complexes, Floats
from soundpost_node.detectors.bearing.spectrum import Remainder, evaluate, quadratic_forms

CONVINCING = 13.0
"""The log Bayes factor that makes a source. Noise reaches it in a given direction less than 3 times in a million."""

_UNEVEN, _UNEVEN_BAND = 2.5, 3.5  # sigmas of unevenness, over all bands and in one, that call for a search

# How far a source lifts a band's score, in sigmas, and four guesses at how its bands are spread over those lifts:
# faint and broad, stronger and broad, a comb of harmonics, and a single tone.
_LIFTS = np.array([0.0, 0.5, 1.0, 2.0, 4.0, 7.0])
_LIFT_COSTS = _LIFTS**2 / 2
_SOURCES = np.array(
    [
        [0.4, 0.5, 0.1, 0.0, 0.0, 0.0],
        [0.1, 0.2, 0.4, 0.25, 0.04, 0.01],
        [0.7, 0.0, 0.05, 0.1, 0.1, 0.05],
        [0.96, 0.0, 0.0, 0.0, 0.02, 0.02],
    ]
)


def beam_share(coherence: Complexes, vectors: Complexes) -> Floats:
    """(bands, directions) the share of the power that lies along steering vectors (bands, directions, microphones)."""
    return _bounded(quadratic_forms(coherence, vectors) / coherence.shape[-1] ** 2)


def remaining_share(remainder: Remainder, vectors: Complexes) -> Floats:
    """The same, of the power that other sources leave."""
    return _bounded(evaluate(remainder, partial(quadratic_forms, vectors=vectors)))


def _bounded(share: Floats) -> Floats:
    return np.minimum(np.maximum(share, 1e-4), 1 - 1e-4).astype(float)


def likelihood(share: Floats, size: int) -> Floats:
    """The log likelihood ratio of one look, negative where the beam holds less than its share of noise."""
    ratio = np.log(size * share) + (size - 1) * np.log((1 - share) * (size / (size - 1)))
    return np.asarray(np.copysign(ratio, share - 1 / size))


def log_bayes_factor(share: Floats, background: Floats, size: int, looks: float) -> Floats:
    """The evidence for a source, from shares (..., bands). `background` is the mean share of beams all round.

    Sound from all sides is coherent across a small array, so only what a beam takes beyond the background counts.
    """
    both = np.empty((2, *share.shape))
    both[0], both[1] = share, np.maximum(background, 1 / size)
    heard, expected = _sigmas(both, size, looks)
    lifted = np.exp(np.minimum(np.maximum(heard - expected, -30), 30)[..., None] * _LIFTS - _LIFT_COSTS)
    return np.asarray(np.logaddexp.reduce(np.log(lifted @ _SOURCES.T).sum(-2), -1) - math.log(len(_SOURCES)))


def leaves_only_noise(coherence: Complexes, vector: Complexes, looks: float) -> bool:
    """Whether what a source (bands, microphones) leaves is as even in all directions as independent noise is.

    This is John's test of sphericity, on each band and on all together. It costs far less than a search for another
    source, but misses a faint one that the search would find.
    """
    size = coherence.shape[-1]
    pulled = (coherence @ vector[:, :, None])[..., 0]
    along, parts = np.vecdot(vector, pulled).real / size, coherence.reshape(len(coherence), -1).view(np.float32)
    squares = np.vecdot(parts, parts) - 2 / size * np.vecdot(pulled, pulled).real + along**2
    unevenness = (size - 1) * squares / np.maximum(size - along, 1e-3) ** 2 - 1
    freedom = (size - 1) ** 2 - 1
    chi_squares = unevenness * (looks * (size - 1) / freedom)
    spread = math.sqrt(2 / freedom)
    return bool(
        chi_squares.max() < (1 + _UNEVEN_BAND * spread / 3) ** 3  # the cube root of a chi-square is nearly normal
        and chi_squares.sum() / len(along) < 1 + _UNEVEN * spread / math.sqrt(len(along))
    )


def _sigmas(share: Floats, size: int, looks: float) -> Floats:
    """The signed root of twice the log likelihood ratio, which in noise is close to a standard normal."""
    ratio = likelihood(share, size)
    return np.asarray(np.copysign(np.sqrt(2 * looks * np.abs(ratio)), ratio))


def signal_to_noise(share: Floats, size: int) -> Floats:
    """(bands,) the source's power over the noise's at one microphone."""
    return np.asarray(np.maximum(size * share - 1, 0) / (size * (1 - share)))


def lead_information(snr: Floats, wavenumbers: Floats, size: int, looks: float) -> float:
    """Fisher information on one microphone's lead, in 1/m^2: the stochastic Cramer-Rao bound, summed over bands."""
    return float(2 * looks * (np.square(wavenumbers * snr) @ (1 / (1 / size + snr)))) + 1e-12
