"""The direction from which a bang reached an array: a plane wave fitted to the delays between its microphones."""

import math
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of

_LEAST_WIDTH = 0.05  # of an array's length; a thinner one is a line, and cannot tell its two sides apart
_LEAST_LIKENESS = 0.4  # median correlation of the pairs; a knock on one microphone has none
_SLOWNESS = (0.4, 1.25)  # over the ground, relative to sound's: from 66 degrees up, to the horizon with errors
_HEADING_SIGMA = math.radians(1.0)  # what a compass and refraction add to every bearing
_VAGUEST = math.radians(20.0)
_UPSAMPLING = 8  # samples of the correlation in a period of the highest frequency


@dataclass(frozen=True)
class Aim:
    """A compass bearing and its sigma in radians. `leads` are the seconds by which each microphone hears it early."""

    bearing: float
    sigma: float
    leads: Floats


def aim(
    samples: Floats, rate: float, mics: Floats, band: tuple[float, float], speed_of_sound: float, mic_error: float
) -> Aim | None:
    """The direction of the sound in `samples` (frames, m) at `mics` (m, 3) east, north and up, if it has one."""
    if len(mics) < 3:
        return None
    widths = np.linalg.svd(mics[:, :2] - mics[:, :2].mean(0), compute_uv=False)
    if widths[1] <= _LEAST_WIDTH * widths[0]:
        return None
    first, second = np.triu_indices(len(mics), 1)
    baselines = (mics[second] - mics[first]) / speed_of_sound
    delays, likeness = _delays(samples, rate, band, np.linalg.norm(baselines, axis=1) * _SLOWNESS[1])
    if np.median(likeness) < _LEAST_LIKENESS:
        return None
    floor = math.hypot(0.01 / band[1], mic_error / speed_of_sound)
    weights = np.ones(len(delays))
    for _ in range(6):  # reweighted, as one pair may have matched a reflection
        toward = np.linalg.lstsq(baselines * weights[:, None], delays * weights, rcond=_LEAST_WIDTH / 2)[0]
        residuals = delays - baselines @ toward
        scatter = max(1.48 * float(np.median(np.abs(residuals))), floor)
        weights = 1 / np.sqrt(1 + (residuals / (2 * scatter)) ** 2)
    level = math.hypot(toward[0], toward[1])
    if not _SLOWNESS[0] < level < _SLOWNESS[1]:
        return None
    across = mics[:, :2] @ np.array([toward[1], -toward[0]]) / speed_of_sound
    sigma = math.hypot(scatter / float(np.linalg.norm(across - across.mean())), _HEADING_SIGMA)
    return Aim(float(bearing_of(toward)), sigma, mics @ toward / speed_of_sound) if sigma < _VAGUEST else None


def _delays(samples: Floats, rate: float, band: tuple[float, float], longest: Floats) -> tuple[Floats, Floats]:
    """For each pair, the seconds by which its first microphone trails its second, and their correlation then."""
    count, channels = samples.shape
    taper = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / (0.1 * count), 1)
    size = 2 ** math.ceil(math.log2(count + longest.max() * rate))
    spectra = np.fft.rfft((samples - samples.mean(0)).T * taper, size)
    frequencies = np.fft.rfftfreq(size, 1 / rate)
    spectra = (spectra * (frequencies >= band[0]))[:, frequencies <= band[1]]
    spectra /= (np.abs(spectra) ** 2).mean(0) ** 0.25 + 1e-20  # half whitened: sharp, without raising the noise
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-20
    first, second = np.triu_indices(channels, 1)
    fine = 2 ** math.ceil(math.log2(_UPSAMPLING * spectra.shape[1]))
    correlation = np.fft.irfft(spectra[first] * spectra[second].conj(), fine) * fine / 2
    step = size / fine / rate
    lags = np.fft.fftfreq(fine, 1 / fine) * step
    peaks = np.where(np.abs(lags) <= longest[:, None] + step, correlation, -1).argmax(1)
    left, top, right = (correlation[np.arange(len(peaks)), (peaks + shift) % fine] for shift in (-1, 0, 1))
    return lags[peaks] + step * np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-12), -1, 1), top
