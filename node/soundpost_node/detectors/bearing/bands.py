"""From a snapshot of samples to one spatial coherence matrix for each narrow band.

Azimi-Sadjadi et al. 2019 (1) average over short blocks. We take one transform of the whole snapshot and average over
neighbouring bins. A band of n bins has the resolution and the degrees of freedom of n blocks, and in addition the
frequency of a tone within it is known, which a wide array needs for steering.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from soundpost_common.arrays import Complexes, Floats, Ints

_TAPER = 0.3  # share of the snapshot that is faded, so that wind rumble does not leak up into the band
_FEWEST_BINS = 4
_MOST_BANDS = 96
_SLICES = 8  # parts of a snapshot over which its loudness is compared


@dataclass(frozen=True)
class Bands:
    """A snapshot in narrow bands.

    Attributes:
        coherence: (bands, microphones, microphones) covariance, scaled to a unit diagonal so that gains cancel.
        frequencies: (bands,) where in each band its power lies.
        spectra: (bands, microphones, bins) that the covariance was made from.
        power: (bands, microphones).
        looks: independent samples behind each matrix: fewer than the bins when the sound comes in bursts.
    """

    coherence: Complexes
    frequencies: Floats
    spectra: Complexes
    power: Floats
    looks: float

    def of_channels(self, kept: Ints) -> "Bands":
        """Without the other microphones."""
        coherence = self.coherence[:, kept[:, None], kept]
        return replace(self, coherence=coherence, spectra=self.spectra[:, kept], power=self.power[:, kept])

    @cached_property
    def shared(self) -> Floats:
        """(bands, microphones) each one's mean squared coherence with the others, less what chance gives."""
        squared = self.coherence.real**2 + self.coherence.imag**2
        return np.asarray((squared.sum(-1) - 1) / (squared.shape[-1] - 1) - 1 / self.looks)


class BandSplitter:
    """Splits snapshots of `frames` samples into bands whose width follows from the band, aperture and snapshot.

    A band wants four bins for each microphone, to estimate its matrix well, but must be narrow enough that sound
    crossing the array (in `transit` seconds) keeps its phase within it.
    """

    def __init__(self, rate: float, frames: int, band: tuple[float, float], microphones: int, transit: float) -> None:
        self._length = scipy.fft.next_fast_len(frames, real=True)
        self.bin_width = rate / self._length
        first = max(int(np.ceil(band[0] / self.bin_width)), 1)
        last = min(int(band[1] / self.bin_width), self._length // 2 - 1)
        total = max(last - first + 1, _FEWEST_BINS)
        wanted = min(max(4 * microphones, total / _MOST_BANDS), 1 / (8 * transit * self.bin_width))
        count = max(int(total // max(wanted, _FEWEST_BINS)), 1)
        self.bins = total // count
        count = total // self.bins
        self.first_bin = min(first + (total - count * self.bins) // 2, self._length // 2 - count * self.bins)
        self._grid = (self.first_bin + np.arange(count * self.bins).reshape(count, self.bins)) * self.bin_width
        self.centres: Floats = self._grid.mean(1)

    def split(self, samples: Floats) -> Bands:
        """From (frames, microphones) samples."""
        signal = np.zeros((samples.shape[1], self._length), np.float32)
        body = signal[:, : len(samples)]
        body[:] = samples[: self._length].T
        body -= body.mean(1, keepdims=True)
        edge = max(int(_TAPER / 2 * body.shape[1]), 1)
        fade = np.sin(np.linspace(0, np.pi / 2, edge, dtype=np.float32)) ** 2
        body[:, :edge] *= fade
        body[:, -edge:] *= fade[::-1]
        spectrum = scipy.fft.rfft(signal)[:, self.first_bin : self.first_bin + self._grid.size]
        spectra = np.ascontiguousarray(spectrum.reshape(-1, *self._grid.shape).transpose(1, 0, 2))
        covariance = spectra @ spectra.conj().transpose(0, 2, 1)
        power = np.einsum("bmm->bm", covariance).real + np.float32(1e-20)
        scale = power**-0.5
        share = ((scale**2)[:, None] @ (spectra.real**2 + spectra.imag**2))[:, 0]
        weights = share**2 + np.float32(1e-20)  # squared, so that noise does not pull a tone to the band's middle
        return Bands(
            coherence=covariance * (scale[:, :, None] * scale[:, None, :]),
            frequencies=(weights * self._grid).sum(1) / weights.sum(1),
            spectra=spectra,
            power=power,
            looks=max(self.bins * _steadiness(signal), 1.0),
        )


def _steadiness(signal: Floats) -> float:
    """1 for sound of constant loudness, down to 1/8 for one burst. Neighbouring bins of a burst are not independent."""
    slices = signal[:, : signal.shape[1] // _SLICES * _SLICES].reshape(len(signal), _SLICES, -1)
    energy = np.vecdot(slices, slices).sum(0).astype(float) + 1e-30
    return float(energy.mean() ** 2 / (energy**2).mean())
