"""Wideband spatial spectra. Each is a sum over bands of a function of v^H Q v, for a steering vector v."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from soundpost_common.arrays import Complexes, Floats

_LEAKAGE = np.float32(0.01)


class Spectrum(Protocol):
    """`matrices` (bands, microphones, microphones) are the Q."""

    @property
    def matrices(self) -> Complexes: ...

    def score(self, forms: Floats, lowest: Floats) -> Floats:
        """Each band's score, from its forms (bands, directions) and its lowest form in any direction (bands, 1)."""

    def depth(self, score: float) -> float:
        """The form that has this score, up to a factor. However sharp a peak is, this is close to a parabola there."""


@dataclass(frozen=True)
class Capon:
    """The geometric mean over bands of 1 / (v^H R^-1 v), as a sum of logarithms (Azimi-Sadjadi et al. 2019, (2))."""

    matrices: Complexes

    @classmethod
    def of(cls, coherence: Complexes, loading: Floats, sources: int) -> "Capon":
        """The diagonal of each matrix is loaded, since few looks or a pure tone leave it singular."""
        loaded = coherence.copy()
        loaded.reshape(len(loaded), -1)[:, :: loaded.shape[-1] + 1] += loading[:, None]
        return cls(np.linalg.inv(loaded))

    def score(self, forms: Floats, lowest: Floats) -> Floats:
        """The log of the Capon power."""
        return -np.log(forms)

    def depth(self, score: float) -> float:
        """One over the Capon power."""
        return math.exp(-score)


@dataclass(frozen=True)
class Music:
    """MUSIC with each band's spectrum scaled to a peak of one, so that every band has one vote."""

    matrices: Complexes

    @classmethod
    def of(cls, coherence: Complexes, loading: Floats, sources: int) -> "Music":
        """Q projects on the noise: all eigenvectors but those, up to `sources`, that stand well above the least."""
        size = coherence.shape[-1]
        values, vectors = np.linalg.eigh(coherence)
        signal = (values > 2 * values[:, :1] + loading[:, None]) & (np.arange(size) >= max(size - sources, 1))
        signal[:, -1] = True
        noise = vectors * ~signal[:, None, :]
        floor = (loading / (2 * size)).astype(np.float32)[:, None, None] * np.eye(size, dtype=np.float32)
        return cls(noise @ noise.conj().transpose(0, 2, 1) + floor)

    def score(self, forms: Floats, lowest: Floats) -> Floats:
        """The normalised pseudospectrum."""
        return lowest / forms

    def depth(self, score: float) -> float:
        """One over the pseudospectrum."""
        return 1 / score


@dataclass(frozen=True)
class Remainder:
    """The likelihood of one more source, given others: a beam's share of what is left once they are projected out.

    With P the projection, that share is v^H P R P v / v^H P v over the trace of P R P. `norms` are the P, and
    `power` (bands,) are the traces.
    """

    matrices: Complexes
    norms: Complexes
    power: Floats

    @classmethod
    def of(cls, coherence: Complexes, others: Complexes) -> "Remainder":
        """`others` are steering vectors (bands, sources, microphones).

        A floor is added, so that what leaks from a slightly misplaced source does not pass for another one.
        """
        identity = np.eye(coherence.shape[-1], dtype=np.float32)
        projector = identity.astype(np.complex64)[None]
        for other in others.transpose(1, 0, 2):
            column = projector @ other[:, :, None]
            length = np.vecdot(column[..., 0], column[..., 0]).real[:, None, None] + np.float32(1e-4)
            projector = projector - column / length * column.conj().transpose(0, 2, 1)
        rest = projector @ coherence @ projector + _LEAKAGE * projector
        power = np.einsum("bmm->b", rest).real
        return cls(rest * (1 / power)[:, None, None], projector + np.float32(1e-3) * identity, power)

    def score(self, forms: Floats, lowest: Floats) -> Floats:
        """The log likelihood, up to a factor."""
        return -np.log(np.maximum(1 - forms, 1e-4))

    def depth(self, score: float) -> float:
        """The share that the beam leaves."""
        return math.exp(-score)


SPECTRA: dict[str, Callable[[Complexes, Floats, int], Spectrum]] = {"capon": Capon.of, "music": Music.of}


def quadratic_forms(matrices: Complexes, vectors: Complexes) -> Floats:
    """(bands, directions) of v^H Q v, for vectors (bands, directions, microphones)."""
    return np.asarray(np.vecdot(vectors, vectors @ matrices.transpose(0, 2, 1)).real)


def evaluate(spectrum: Spectrum, form: Callable[[Complexes], Floats]) -> Floats:
    """A spectrum's forms (bands, directions), given the function that takes a quadratic form of its matrices."""
    forms = form(spectrum.matrices)
    return forms / form(spectrum.norms) if isinstance(spectrum, Remainder) else forms
