"""Arrays that can be bought, by the name that a node's `array` key takes.

The sizes and channel orders of the HATs and the UMA-8 are those in the configurations that ODAS ships.
"""

import math
from typing import NamedTuple

import numpy as np

from soundpost_common.geometry import direction

Mics = tuple[tuple[float, float], ...]


class Preset(NamedTuple):
    """Microphones as (x right, y forward), seen from the side that they face, and the input channel of each."""

    mics: Mics
    channels: tuple[int, ...]


def _ring(radius: float, *bearings: float) -> Mics:
    return tuple((x + 0.0, y + 0.0) for x, y in np.round(radius * direction(np.radians(bearings)), 5).tolist())


PRESETS = {
    "respeaker-usb": Preset(_ring(0.0457 / math.sqrt(2), 45, 315, 225, 135), (2, 3, 4, 5)),
    "respeaker-4-hat": Preset(_ring(0.0405, 270, 0, 90, 180), (1, 2, 3, 4)),
    "respeaker-6-hat": Preset(_ring(0.0463, 330, 270, 210, 150, 90, 30), (1, 2, 3, 4, 5, 6)),
    "uma-8": Preset(((0.0, 0.0), *_ring(0.043, 0, 60, 120, 180, 240, 300)), (1, 2, 3, 4, 5, 6, 7)),
}
