"""Sound in air."""

import math

import numpy as np
from numpy.typing import ArrayLike

from soundpost_common.arrays import Floats

DEFAULT_SPEED_OF_SOUND = 343.0
_FREEZING = 273.15  # kelvin
_SPEED_AT_FREEZING = 331.3


def speed_of_sound(celsius: float) -> float:
    """The speed of sound in dry air, in m/s."""
    return _SPEED_AT_FREEZING * math.sqrt(1 + celsius / _FREEZING)


def temperature_of(speed: float) -> float:
    """The temperature in Celsius of dry air in which sound has this speed."""
    return _FREEZING * ((speed / _SPEED_AT_FREEZING) ** 2 - 1)


def air_absorption(frequency: ArrayLike, celsius: float, humidity: float) -> Floats:
    """Decibels lost in each metre of air at sea-level pressure, for a relative humidity in percent.

    The formula of ISO 9613-1: classical absorption, plus the relaxation of oxygen and of nitrogen, whose
    frequencies rise with the share of water vapour.
    """
    kelvin = celsius + _FREEZING
    warmth = kelvin / 293.15
    vapour = humidity * 10 ** (4.6151 - 6.8346 * (273.16 / kelvin) ** 1.261)
    oxygen = 24 + 4.04e4 * vapour * (0.02 + vapour) / (0.391 + vapour)
    nitrogen = warmth**-0.5 * (9 + 280 * vapour * math.exp(-4.170 * (warmth ** (-1 / 3) - 1)))
    squared = np.square(np.asarray(frequency, float))
    relaxation = 0.01275 * math.exp(-2239.1 / kelvin) / (oxygen + squared / oxygen)
    relaxation += 0.1068 * math.exp(-3352.0 / kelvin) / (nitrogen + squared / nitrogen)
    return np.asarray(8.686 * squared * (1.84e-11 * warmth**0.5 + warmth**-2.5 * relaxation))
