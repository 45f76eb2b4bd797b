"""How much say each band has in a spectrum. Bands that hold only noise would only add noise."""

import math

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_node.detectors.bearing.bands import Bands

_BY_CHANCE, _LEAST_COMMON = 2.5, 0.1  # in standard deviations of the squared coherence of noise
_HEARD = 0.5  # share of the greatest weight that a band with the source in it has


def wiener_gains(bands: Bands) -> Floats:
    """(bands,) of a beam. A band that differs from the typical one by no more than chance is given that one's."""
    size = bands.coherence.shape[-1]
    chance = math.sqrt(2 / (size * (size - 1))) / bands.looks
    typical = np.sort(bands.common)[len(bands.common) // 2]
    apart = bands.common - typical
    common = typical + apart * np.maximum(1 - (_BY_CHANCE * chance) ** 2 / (apart**2 + 1e-20), 0)
    gains = size * np.maximum(common, _LEAST_COMMON * chance)
    return np.asarray(gains / (1 + gains))


def favouring_high(weights: Floats, frequencies: Floats) -> Floats:
    """The weights for telling sources apart on a small array, where low bands merge them and are full of echoes.

    They rise with the square of the frequency up to the highest band that holds a source.
    """
    highest = frequencies[weights >= _HEARD * weights.max()].max()
    return np.asarray(weights * np.minimum(frequencies / highest, 1) ** 2, np.float32)
