"""The instant at which a detected sound began."""

import math

import numpy as np

from soundpost_common.arrays import Floats

RINGING = 1e-4
"""The share of a sound's energy that a converter's or a decimator's filter may spread ahead of it."""

_FIRST_PEAK = 0.001  # seconds after the change in which the front has reached its first peak
_CLEAR = 6.0  # noise sigmas that this peak needs for its flank to be timed
_UPSAMPLING = 8
_SKIRT = 8  # samples either side under the interpolating kernel
_BLUNTEST = 0.004  # seconds: the sigma of an onset that barely clears the noise


def pick(energy: Floats, wave: Floats, earliest: int, rate: float) -> tuple[float, float]:
    """The onset and its sigma, in samples, from a whitened `energy` and the `wave` itself; noise fills `earliest`.

    The change of variance is found by Akaike's criterion, in Maeda's form, which marks the first arrival even when
    a louder one follows. That mark creeps earlier as a sound gets louder, so a clear front is then timed where it
    reaches half of its first peak, between samples.
    """
    count, sums = len(energy), np.cumsum(energy + RINGING * energy.max(), dtype=float)
    splits = np.arange(earliest, count - 1)
    before, after = sums[splits - 1] / splits, (sums[-1] - sums[splits - 1]) / (count - splits)
    best = int((splits * np.log(before) + (count - splits) * np.log(np.maximum(after, before))).argmin())
    change = int(splits[best])
    blunt = max(_BLUNTEST * rate * math.sqrt(before[best] / max(after[best], before[best])), 0.5)

    span = max(round(_FIRST_PEAK * rate), 2)
    first, end = change - span // 2 - 1, min(change + span, count - 1)
    noise = float(np.sqrt(np.mean(wave[first - earliest // 2 : first] ** 2)))
    grid = np.arange(first * _UPSAMPLING, end * _UPSAMPLING + 1) / _UPSAMPLING
    near = np.arange(max(first - _SKIRT, 0), min(end + _SKIRT, count))
    apart = grid[:, None] - near
    front = np.abs((np.sinc(apart) * np.sinc(np.clip(apart / _SKIRT, -1, 1))) @ wave[near])
    half = float(front.max()) / 2
    crossing = int((front >= half).argmax())
    if 2 * half <= _CLEAR * noise or crossing == 0:
        return float(change), blunt
    rise = float(front[crossing] - front[crossing - 1])
    sample = float(grid[crossing] - (front[crossing] - half) / rise / _UPSAMPLING)
    # Noise moves the crossing by its size over the slope; a fifth of a sample is left from the front's own shape.
    return sample, min(math.hypot(noise / (rise * _UPSAMPLING), 0.2), blunt)
