"""From a snapshot of samples to one spatial coherence matrix for each narrow band.

Azimi-Sadjadi et al. 2019 (1) average over short blocks. We take one transform of the whole snapshot and average over
neighbouring bins. A band of n bins has the resolution and the degrees of freedom of n blocks, and in addition the
frequency of a tone within it is known, which a wide array needs for steering.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from soundpost_common.arrays import Complexes, Floats, Ints

_TAPER = 0.3  # share of the snapshot that is faded, so that wind rumble does not leak up into the band
_FEWEST_BINS = 4
_MOST_BANDS = 48  # twice as many hear a faint tone under 1 dB sooner, and broad sound later
_DYNAMIC_RANGE = np.float32(1e-6)  # a band this far below the loudest holds mostly what leaks from that one
_BANDS_FOLLOWED, _MICROPHONES_FOLLOWED = 12, 4  # about so many show how loudness changes within a snapshot


@dataclass(frozen=True)
class Bands:
    """A snapshot in narrow bands.

    Attributes:
        coherence: (bands, microphones, microphones) covariance, scaled to a unit diagonal so that gains cancel.
        frequencies: (bands,) where in each band its power lies.
        spectra: (bands, bins, microphones) that the covariance was made from.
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
        coherence = self.coherence.take(kept, 1).take(kept, 2)
        return replace(self, coherence=coherence, spectra=self.spectra[..., kept], power=self.power[:, kept])

    @cached_property
    def shared(self) -> Floats:
        """(bands, microphones) each one's mean squared coherence with the others, less what chance gives."""
        parts, others = self.coherence.view(np.float32), self.coherence.shape[-1] - 1
        return np.asarray(np.vecdot(parts, parts) / others - (1 / others + 1 / self.looks))

    @cached_property
    def common(self) -> Floats:
        """(bands,) the mean of `shared` over the microphones."""
        return np.asarray(self.shared.sum(1) / self.shared.shape[1])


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
        self.centres: Floats = (self.first_bin + np.arange(count) * self.bins + (self.bins - 1) / 2) * self.bin_width
        self._offsets = ((np.arange(self.bins) - (self.bins - 1) / 2) * self.bin_width).astype(np.float32)
        self._fade = _fade(frames, microphones)
        self._mean = np.full(frames, 1 / frames, np.float32)

    def split(self, samples: Floats) -> Bands:
        """From (frames, microphones) samples. There may be fewer frames than usual, at the ends of a recording."""
        signal = self._tapered(samples)
        count, size = len(self.centres), samples.shape[1]
        spectrum = scipy.fft.rfft(signal, self._length, axis=0)
        spectra = spectrum[self.first_bin : self.first_bin + count * self.bins].reshape(count, self.bins, size)
        coherence = spectra.transpose(0, 2, 1) @ spectra.conj()
        diagonal = coherence.reshape(count, -1)[:, :: size + 1]
        power = diagonal.real + (_DYNAMIC_RANGE * diagonal.real.max(0) + np.float32(1e-20))
        scale = 1 / np.sqrt(power)
        coherence *= scale[:, :, None] * scale[:, None, :]
        diagonal[:] = 1
        share = (np.square(spectra.view(np.float32)) @ (1 / power).repeat(2, 1)[:, :, None])[..., 0]
        weights = share**2 + np.float32(1e-20)  # squared, so that noise does not pull a tone to the band's middle
        return Bands(
            coherence=coherence,
            frequencies=self.centres + weights @ self._offsets / weights.sum(1),
            spectra=spectra,
            power=power,
            looks=max(self.bins * _steadiness(spectra, scale), 1.0),
        )

    def _tapered(self, samples: Floats) -> Floats:
        """Without offsets, and faded in and out. Operands are whole arrays: numpy is slow to broadcast short rows."""
        frames, size = samples.shape
        whole = frames == len(self._mean)
        offsets = self._mean @ samples if whole else samples.mean(0)
        signal: Floats = offsets.astype(np.float32)[None].repeat(frames, 0)
        np.subtract(samples, signal, out=signal)
        fade_in, fade_out = self._fade if whole else _fade(frames, size)
        signal[: len(fade_in)] *= fade_in
        signal[-len(fade_out) :] *= fade_out
        return signal


def _fade(frames: int, microphones: int) -> tuple[Floats, Floats]:
    """The two ends of a Tukey window, each (frames, microphones)."""
    rise = np.sin(np.linspace(0, np.pi / 2, max(int(_TAPER / 2 * frames), 1), dtype=np.float32))[:, None] ** 2
    return rise.repeat(microphones, 1), rise[::-1].repeat(microphones, 1)


def _steadiness(spectra: Complexes, scale: Floats) -> float:
    """1 for sound of constant loudness, and less for a burst or gust, whose neighbouring bins are not independent.

    The inverse transform of a band is its signal in time, so sound outside the band has no say.
    """
    bands = slice(None, None, max(len(scale) // _BANDS_FOLLOWED, 1))
    microphones = slice(None, None, math.ceil(scale.shape[1] / _MICROPHONES_FOLLOWED))
    scale = scale[bands, microphones]
    followed = (spectra.transpose(0, 2, 1)[bands, microphones] * scale[..., None]).reshape(scale.size, -1)
    signals = scipy.fft.ifft(followed, overwrite_x=True)
    energy = np.vecdot(signals.T, signals.T).real.astype(float) + 1e-30
    return min(float((1 + 1 / scale.size) * energy.sum() ** 2 / (len(energy) * energy @ energy)), 1.0)
