"""What sources emit. Any stretch of a sound can be made at any time, so a scene of any length needs little memory.

Sample 0 is at the start of the scene. Steady sounds have an RMS of 1, and bangs a peak of 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from soundpost_common.arrays import Floats

Sound = Callable[[int, int], Floats]
"""Gives the samples from a first number up to an end."""

Seed = tuple[int, ...]

_CHUNK = 1 << 15
_WANDER_PERIODS = (7.0, 40.0)  # seconds over which a steadily driven engine's pitch rises and falls
_RINGING = 256  # samples left either side of a burst for the tails of its fractional delay


@dataclass(frozen=True)
class Harmonics:
    """A fundamental and its overtones, whose amplitudes fall as 1 / number. `wander` is the pitch's relative RMS."""

    rate: float
    frequency: float
    count: int
    wander: float
    seed: Seed

    def __call__(self, first: int, end: int) -> Floats:
        random = np.random.default_rng(self.seed)
        times = np.arange(first, end) / self.rate
        cycles = self.frequency * times
        swings = zip(random.uniform(*_WANDER_PERIODS, 3), random.uniform(0, 2 * np.pi, 3), strict=True)
        for period, phase in swings if self.wander else ():
            depth = self.frequency * self.wander * math.sqrt(2 / 3)
            cycles += depth * period / (2 * np.pi) * np.sin(2 * np.pi * times / period + phase)
        highest = self.frequency * (1 + 2.5 * self.wander)
        numbers = np.arange(1, max(1, min(self.count, int(self.rate / 2 / highest))) + 1)
        weights = np.exp(2j * np.pi * random.random(len(numbers))) / numbers
        weights *= math.sqrt(2) / np.linalg.norm(weights)
        return np.asarray(np.polyval([*weights[::-1], 0], np.exp(2j * np.pi * (cycles % 1))).real)


class Noise:
    """Gaussian noise whose amplitude spectrum has a `shape`, a function of frequency, to about 2 Hz."""

    def __init__(self, rate: float, shape: Callable[[Floats], Floats], seed: Seed) -> None:
        size = 1 << math.ceil(math.log2(rate))
        taps = fft.fftshift(fft.irfft(shape(fft.rfftfreq(size, 1 / rate)))) * np.hanning(size + 1)[:-1]
        self._taps = (taps / np.linalg.norm(taps)).astype(np.float32)
        self._white = chunked(
            lambda first, end: np.random.default_rng([*seed, first % 2**63]).standard_normal(end - first, np.float32), 8
        )

    def __call__(self, first: int, end: int) -> Floats:
        white = self._white(first - len(self._taps) + 1, end)
        size = fft.next_fast_len(len(white), real=True)
        filtered = fft.irfft(fft.rfft(white, size) * fft.rfft(self._taps, size), size)
        return np.asarray(filtered[len(self._taps) - 1 : len(white)])


def band_noise(rate: float, band: tuple[float, float], seed: Seed) -> Noise:
    """Noise that is flat within a band, which is widened if it would hold no frequency at all."""
    return Noise(rate, lambda hertz: 1.0 * (abs(hertz - sum(band) / 2) <= max((band[1] - band[0]) / 2, 1)), seed)


@dataclass(frozen=True)
class Bursts:
    """A short waveform that begins at each of the rising `times`, which need not fall on a sample."""

    rate: float
    waveform: Floats
    times: Floats

    def __call__(self, first: int, end: int) -> Floats:
        samples = np.zeros(end - first)
        size = fft.next_fast_len(len(self.waveform) + 2 * _RINGING, real=True)
        starts = self.times * self.rate - _RINGING
        for start in starts[(starts < end) & (starts + size > first)]:
            whole = math.floor(start)
            delay = np.exp(-2j * np.pi * fft.rfftfreq(size) * (start - whole + _RINGING))
            burst = fft.irfft(fft.rfft(self.waveform, size) * delay, size)
            low, high = max(whole, first), min(whole + size, end)
            samples[low - first : high - first] += burst[low - whole : high - whole]
        return samples


def bangs(rate: float, length: float, times: Floats) -> Bursts:
    """Friedlander blast waves, p(t) = (1 - t / length) exp(-t / length), cut off at half the rate.

    They are built from the transform s length^2 / (1 + s length)^2, since sampling the jump would move it.
    """
    size = fft.next_fast_len(int(20 * length * rate) + 2 * _RINGING, real=True)
    laplace = 2j * np.pi * fft.rfftfreq(size, 1 / rate)
    spectrum = rate * laplace * length**2 / (1 + laplace * length) ** 2 * np.exp(-laplace * _RINGING / rate)
    return Bursts(rate, fft.irfft(spectrum * soft_edge(fft.rfftfreq(size), 0.5), size), times - _RINGING / rate)


def looped(waveform: Floats, rate: float) -> Sound:
    """A clip over and over, with its end faded into its beginning."""
    overlap = min(int(0.05 * rate), len(waveform) // 4)
    period = waveform[: len(waveform) - overlap].copy()
    angle = np.linspace(0, np.pi / 2, overlap)
    period[:overlap] = period[:overlap] * np.sin(angle) + waveform[len(period) :] * np.cos(angle)
    return lambda first, end: period[np.arange(first, end) % len(period)]


def mixed(parts: Sequence[tuple[float, Sound]]) -> Sound:
    """The sum of sounds, each with its gain."""
    return lambda first, end: np.sum([gain * sound(first, end) for gain, sound in parts], axis=0)


def gated(sound: Sound, rate: float, begin: float, finish: float) -> Sound:
    """A sound that fades in after `begin` and out before `finish`, slowly enough not to be taken for a bang."""
    fade = min(0.25, (finish - begin) / 4)

    def samples(first: int, end: int) -> Floats:
        if begin + fade <= first / rate and end / rate <= finish - fade:
            return sound(first, end)
        times = np.arange(first, end) / rate
        gain = np.sin(np.pi / 2 * np.clip(np.minimum(times - begin, finish - times) / fade, 0, 1)) ** 2
        return np.asarray(gain * sound(first, end) if gain.any() else gain)

    return samples


def chunked(sound: Sound, kept: int) -> Sound:
    """The same sound, made in fixed chunks of which the latest are `kept`."""

    @lru_cache(maxsize=kept)
    def chunk(number: int) -> Floats:
        return sound(number * _CHUNK, (number + 1) * _CHUNK).astype(np.float32)

    def samples(first: int, end: int) -> Floats:
        joined = np.concatenate([chunk(number) for number in range(first // _CHUNK, (end - 1) // _CHUNK + 1)])
        return joined[first % _CHUNK :][: end - first]

    return samples


def soft_edge(frequencies: Floats, highest: float) -> Floats:
    """A gain of 1 up to 80% of `highest`, which then falls smoothly to 0, like a recorder's anti-alias filter."""
    return np.asarray(np.sin(np.pi / 2 * np.clip((1 - frequencies / highest) / 0.2, 0, 1)) ** 2)
