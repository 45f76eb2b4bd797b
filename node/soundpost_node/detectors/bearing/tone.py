"""The frequency of a source that is a single tone, whose Doppler shift tells fusion its speed."""

import numpy as np

from soundpost_common.arrays import Complexes

_NEIGHBOURS = 3  # bins on each side that a tone spreads over
_ZOOM = 32
_LEAST_SNR = 20.0
_PURITY = 0.7  # share of the beam's power above the noise that the tone must hold


def find_tone(beam: Complexes, incoherent: float) -> tuple[float, float] | None:
    """The fractional bin of the one tone in a beam's spectrum, and its sigma; None for any other sound.

    `incoherent` is the power that the whole beam would have if its microphones shared nothing.
    """
    power = beam.real**2 + beam.imag**2
    top = int(power.argmax())
    if not _NEIGHBOURS <= top < len(beam) - _NEIGHBOURS:
        return None
    near = slice(top - _NEIGHBOURS, top + _NEIGHBOURS + 1)
    line = float(power[near].sum())
    total = float(power.sum())
    if line < _PURITY * (total - incoherent):
        return None
    noise = float(np.partition(power, len(power) // 3)[len(power) // 3]) / np.log(1.5)  # exponential's lower third
    if line < _LEAST_SNR * noise or line < _PURITY * (total - noise * (len(power) - 2 * _NEIGHBOURS - 1)):
        return None
    # Interpolate the transform of a snapshot, which is centred half its length after its start, between the bins.
    offsets = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    fine = np.arange(-_ZOOM, _ZOOM + 1) / _ZOOM
    curve = np.abs(np.sinc(fine[:, None] - offsets) @ (beam[near] * (-1.0) ** offsets))
    best = int(np.clip(curve.argmax(), 1, len(fine) - 2))
    left, middle, right = curve[best - 1 : best + 2]
    shift = float(np.clip((right - left) / max(2 * (2 * middle - left - right), 1e-30), -1, 1)) / _ZOOM
    # The Cramer-Rao bound, widened for the taper, and a floor for the bins that were left out.
    return top + fine[best] + shift, float(np.hypot(1.3 * np.sqrt(1.5 * noise / line) / np.pi, 0.01))
