"""What follows from the places of an array's microphones. Places are (microphones, 3), in metres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from soundpost_common.arrays import Complexes, Floats
from soundpost_common.geometry import bearing_of

_STRAIGHT = 0.02  # an array this much narrower than it is long cannot tell front from back
_TALL = 0.15  # heights that vary this much, against the width, resolve elevation


@dataclass(frozen=True)
class Layout:
    """An array's shape about its node's position.

    Attributes:
        aperture: the greatest distance between two microphones.
        axis: the direction along a linear array, in radians; None for any other.
        tall: whether the microphones leave one plane, or stand in an upright one, enough to resolve elevation.
    """

    mics: Floats
    aperture: float
    axis: float | None
    tall: bool

    @classmethod
    def of(cls, mics: ArrayLike) -> "Layout":
        """From (microphones, 2 or 3) places."""
        places = np.asarray(mics, float)
        places = np.pad(places, ((0, 0), (0, 3 - places.shape[1])))
        centred = places - places.mean(0)
        _, widths, axes = np.linalg.svd(centred[:, :2], full_matrices=False)
        linear = widths[-1] <= _STRAIGHT * widths[0]
        level = centred[:, :2] @ axes[: 1 if linear else 2].T
        rise = centred[:, 2] - level @ np.linalg.lstsq(level, centred[:, 2])[0]
        return cls(
            mics=places,
            aperture=float(np.linalg.norm(places[:, None] - places, axis=-1).max()),
            axis=float(bearing_of(axes[0])) if linear else None,
            tall=bool(np.linalg.norm(rise) > _TALL * widths[0]),
        )

    @cached_property
    def _polar(self) -> tuple[Floats, Floats]:
        """Each microphone's bearing and distance from the origin, over the ground."""
        return bearing_of(self.mics), np.hypot(*self.mics.T[:2])

    def leads(
        self, bearing: ArrayLike, elevation: ArrayLike | None = None, curvature: ArrayLike | None = None
    ) -> Floats:
        """(..., microphones) metres by which sound reaches each one before the origin.

        `curvature` is one over the source's range; zero is a plane wave.
        """
        angles, radii = self._polar
        along: Floats = np.cos(np.subtract.outer(bearing, angles)) * radii
        if elevation is not None:
            elevation = np.asarray(elevation)[..., None]
            along = np.cos(elevation) * along + np.sin(elevation) * self.mics[:, 2]
        if curvature is None:
            return along
        bend = np.asarray(curvature)[..., None]
        gain = 2 * along - bend * (self.mics**2).sum(1)
        return np.asarray(gain / (1 + np.sqrt(np.maximum(1 - bend * gain, 0))))


def steering(wavenumbers: Floats, leads: Floats) -> Complexes:
    """(bands, ..., microphones) unit phasors, in single precision, for leads (..., microphones)."""
    phase = np.multiply.outer(wavenumbers, leads, dtype=np.float32)
    phasors = np.empty(phase.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(phase), np.sin(phase)
    return phasors


def usable_band(mics: ArrayLike, speed_of_sound: float) -> tuple[float, float]:
    """The band, in Hz, that suits an array.

    It runs from where the aperture is a twentieth of a wavelength, below which phase errors swamp the direction, to
    where neighbouring microphones are a wavelength apart, above which grating lobes crowd in.
    """
    layout = Layout.of(mics)
    gaps = np.linalg.norm(layout.mics[:, None] - layout.mics, axis=-1)
    spacing = float(np.median(np.where(gaps > 0, gaps, np.inf).min(1)))
    lowest = max(speed_of_sound / (20 * max(layout.aperture, 1e-3)), 20.0)
    return lowest, max(min(speed_of_sound / spacing, 8000.0), 10 * lowest)


def beam_pattern(
    mics: ArrayLike, frequencies: ArrayLike, steered_degrees: float, bearings_degrees: ArrayLike, speed_of_sound: float
) -> Floats:
    """(frequencies, bearings) power, from 0 to 1, that a delay-and-sum beam takes from each bearing."""
    layout = Layout.of(mics)
    leads = layout.leads(np.radians(bearings_degrees)) - layout.leads(np.radians(steered_degrees))
    return np.asarray(np.abs(steering(2 * np.pi * np.atleast_1d(frequencies) / speed_of_sound, leads).mean(-1)) ** 2)
