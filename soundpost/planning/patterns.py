"""What each shape of array can resolve."""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.site import Site
from soundpost_node.detectors.bearing.array import Layout, beam_pattern, usable_band

ANGLES = np.arange(-180, 180, 0.5)
"""Degrees from the steered direction."""

_FREQUENCIES = 96


@dataclass(frozen=True)
class Beam:
    """The delay-and-sum beam of the nodes that share one array, steered ahead, or broadside if it is a line.

    Attributes:
        usable_band: the hertz that suit the array.
        band: the hertz that it will use: the site file's, or else the usable ones.
        power: (720,) from 0 to 1 and averaged over `band`, at half degrees from -180.
        width: degrees between the half-power points; 360 if the beam never falls that far.
        side_lobe: the highest other peak in dB, if there is one.
        linear: whether front and back sound alike.
    """

    nodes: tuple[str, ...]
    mics: Floats
    aperture: float
    usable_band: tuple[float, float]
    band: tuple[float, float]
    power: Floats
    width: float
    side_lobe: float | None
    linear: bool


def beams(site: Site) -> tuple[Beam, ...]:
    """One for each shape of array that takes bearings."""
    shapes: dict[tuple[tuple[float, float, float], ...], list[str]] = {}
    for node in site.nodes:
        if "bearing" in node.detect:
            shapes.setdefault(node.mics, []).append(node.id)
    return tuple(_beam(site, np.array(mics), tuple(nodes)) for mics, nodes in shapes.items())


def pattern(mics: Floats, frequencies: Floats, speed_of_sound: float) -> Floats:
    """(frequencies, `ANGLES`) power."""
    axis = Layout.of(mics).axis
    steered = 0.0 if axis is None else float(np.degrees(axis)) + 90
    return beam_pattern(mics, frequencies, steered, steered + ANGLES, speed_of_sound)


def _beam(site: Site, mics: Floats, nodes: tuple[str, ...]) -> Beam:
    layout, usable = Layout.of(mics), usable_band(mics, site.speed_of_sound)
    band = site.bearing.band or usable
    power = pattern(mics, np.linspace(*band, _FREQUENCIES), site.speed_of_sound).mean(0)
    weak = ANGLES[power < 0.5]
    width = weak[weak > 0].min(initial=180) - weak[weak < 0].max(initial=-180)
    peaks = (power > np.roll(power, 1)) & (power >= np.roll(power, -1)) & (abs(ANGLES) > width / 2)
    if layout.axis is not None:
        peaks &= abs(ANGLES) <= 90  # the back is the front's mirror image
    return Beam(
        nodes=nodes,
        mics=mics,
        aperture=layout.aperture,
        usable_band=usable,
        band=band,
        power=power,
        width=float(width),
        side_lobe=float(10 * np.log10(power[peaks].max())) if peaks.any() else None,
        linear=layout.axis is not None,
    )
