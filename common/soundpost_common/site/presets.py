"""Arrays that can be bought, by the name that a node's `array` key takes."""

from typing import NamedTuple


class Preset(NamedTuple):
    """Microphones as (x right, y forward) seen from above, and the input channel of each."""

    mics: tuple[tuple[float, float], ...]
    channels: tuple[int, ...]


PRESETS = {
    "respeaker-usb": Preset(((-0.032, 0), (0, -0.032), (0.032, 0), (0, 0.032)), (2, 3, 4, 5)),
}
