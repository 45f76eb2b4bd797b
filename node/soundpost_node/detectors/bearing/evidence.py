"""Whether a peak is a source, how strong it is, and how well its direction is known.

All of it rests on the beam's share b of a band's power. For one source in noise that is independent between m
microphones, both of unknown level, the log likelihood ratio of one look is

    -log(m b) - (m - 1) log(m (1 - b) / (m - 1)).
"""

import numpy as np

from soundpost_common.arrays import Complexes, Floats
from soundpost_node.detectors.bearing.spectrum import quadratic_forms

CONVINCING = 13.0
"""The log Bayes factor that makes a source. Noise reaches it in a given direction less than 3 times in a million."""

# How far a source lifts a band's score, in sigmas, and four guesses at how its bands are spread over those lifts:
# faint and broad, stronger and broad, a comb of harmonics, and a single tone.
_LIFTS = np.array([0.0, 0.5, 1.0, 2.0, 4.0, 7.0])
_SOURCES = np.array(
    [
        [0.4, 0.5, 0.1, 0.0, 0.0, 0.0],
        [0.1, 0.2, 0.4, 0.25, 0.04, 0.01],
        [0.7, 0.0, 0.05, 0.1, 0.1, 0.05],
        [0.96, 0.0, 0.0, 0.0, 0.02, 0.02],
    ]
)


def beam_share(coherence: Complexes, vector: Complexes) -> Floats:
    """(bands,) the share of the power that lies along a vector (bands, microphones)."""
    length = np.maximum(np.vecdot(vector, vector).real, 1e-6)
    total = np.maximum(np.einsum("bmm->b", coherence).real, 1e-6)
    share = quadratic_forms(coherence, vector[:, None])[:, 0] / (length * total)
    return np.asarray(np.clip(share, 1e-4, 1 - 1e-4), float)


def without(coherence: Complexes, vector: Complexes, others: Complexes) -> tuple[Complexes, Complexes]:
    """The matrices and a vector with other sources' vectors (bands, sources, microphones) projected out.

    A floor is added, so that what leaks from a slightly misplaced source does not pass for another one.
    """
    basis = np.linalg.qr(others.transpose(0, 2, 1))[0]
    projector = np.eye(vector.shape[-1], dtype=np.float32) - basis @ basis.conj().transpose(0, 2, 1)
    return projector @ coherence @ projector + 0.01 * projector, (projector @ vector[..., None])[..., 0]


def likelihood(share: Floats, size: int) -> Floats:
    """The log likelihood ratio of one look, negative where the beam holds less than its share of noise."""
    ratio = -np.log(size * share) - (size - 1) * np.log(size * (1 - share) / (size - 1))
    return np.asarray(np.copysign(ratio, share - 1 / size))


def log_bayes_factor(share: Floats, background: Floats, size: int, looks: float) -> float:
    """The evidence for a source. `background` is the share that a beam takes on average, in whatever direction.

    Sound from all sides is coherent across a small array, so only what a beam takes beyond the background counts.
    """
    ratios = likelihood(np.stack([share, np.maximum(background, 1 / size)]), size)
    roots = np.copysign(np.sqrt(2 * looks * np.abs(ratios)), ratios)
    scores = np.clip(roots[0] - roots[1], -30, 30)
    factors = np.log(np.exp(np.outer(scores, _LIFTS) - _LIFTS**2 / 2) @ _SOURCES.T).sum(0)
    return float(np.logaddexp.reduce(factors) - np.log(len(_SOURCES)))


def signal_to_noise(share: Floats, size: int) -> Floats:
    """(bands,) the source's power over the noise's at one microphone."""
    return np.asarray(np.maximum(size * share - 1, 0) / (size * (1 - share)))


def lead_information(snr: Floats, wavenumbers: Floats, size: int, looks: float) -> float:
    """Fisher information on one microphone's lead, in 1/m^2: the stochastic Cramer-Rao bound, summed over bands."""
    return float(2 * looks * (wavenumbers**2 * snr * size * snr / (1 + size * snr)).sum()) + 1e-12
