"""Sound in air."""

import math

DEFAULT_SPEED_OF_SOUND = 343.0


def speed_of_sound(celsius: float) -> float:
    """The speed of sound in dry air, in m/s."""
    return 331.3 * math.sqrt(1 + celsius / 273.15)
