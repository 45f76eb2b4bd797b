"""From a source to a microphone: travel time, spreading and absorption, in free air that moves as a whole."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from soundpost.simulation.routes import Route
from soundpost.simulation.sounds import Sound, soft_edge
from soundpost_common.acoustics import air_absorption, temperature_of
from soundpost_common.arrays import Floats

NEAREST = 1.0
"""Metres within which a source gets no louder."""

_OVERSAMPLING = 16  # straight lines between such samples are true to 50 dB at the top of the band, 74 dB at a quarter
_MARGIN = 384  # samples either side of a block, for the filter's tails
_IN_CACHE = 32_768  # samples that are best worked on at once
_TOLERANCE = 1e-9  # seconds


@dataclass(frozen=True)
class Air:
    """`wind` is the air's velocity east and north. Without a `humidity`, in percent, nothing is absorbed."""

    speed_of_sound: float
    wind: tuple[float, float]
    humidity: float | None

    def travel_time(self, route: Route, listeners: Floats, heard: Floats, guess: Floats | float = 0.0) -> Floats:
        """(...) seconds for which the sound that reaches `listeners` (..., 3) at `heard` (...) has been under way.

        A wave front is a sphere that drifts with the wind, so the time t solves
        |listener - source(heard - t) - wind t| = c t. Each round solves that quadratic for the source's last
        place, and shrinks the error by the source's Mach number.
        """
        wind = np.array([*self.wind, 0.0])
        margin = self.speed_of_sound**2 - wind @ wind
        travel = np.broadcast_to(guess, listeners.shape[:-1])
        for _ in range(200):
            offset = listeners - route.at(heard - travel)
            along = offset @ wind
            squared = np.einsum("...i,...i", offset, offset)
            previous, travel = travel, (np.sqrt(along**2 + margin * squared) - along) / margin
            if np.abs(travel - previous).max() < _TOLERANCE:
                break
        return travel

    def carry(self, sound: Sound, rate: float, route: Route, mics: Floats, heard: Floats, step: int) -> Floats:
        """(mics, (knots - 1) * step) samples of a sound as microphones hear it.

        Travel times are solved at knots `step` samples apart: `heard` (knots,) are their times, and `mics`
        (mics, knots, 3) the places then. Doppler shift comes of reading the sound at its times of emission.
        """
        ends = self.travel_time(route, mics[:, [0, -1]], heard[[0, -1]])
        span = (heard[[0, -1]] - ends) * rate
        first = math.floor(span.min()) - _MARGIN
        size = fft.next_fast_len(math.ceil(span.max()) + _MARGIN - first, real=True)
        samples = sound(first, first + size)
        result = np.zeros((len(mics), (len(heard) - 1) * step), np.float32)
        if not samples.any():
            return result
        travel = self.travel_time(route, mics, heard, ends[:, :1] + np.diff(ends) * np.linspace(0, 1, len(heard)))
        emitted, distance = (heard - travel) * rate, travel * self.speed_of_sound
        fine = self._filtered(samples, rate, np.diff(emitted[0]) / step, distance.mean(0)[[0, -1]])
        places, gains = (emitted - first) * _OVERSAMPLING, (1 / np.maximum(distance, NEAREST)).astype(np.float32)
        together = max(_IN_CACHE // result.shape[1], 1)
        for rows in (slice(row, row + together) for row in range(0, len(mics), together)):
            exact = _between(places[rows], step)
            whole = exact.astype(np.intp)
            below = fine.take(whole)
            result[rows] = below + (fine[1:].take(whole) - below) * (exact - whole).astype(np.float32)
            result[rows] *= _between(gains[rows], step)
        return result

    def _filtered(self, samples: Floats, rate: float, doppler: Floats, distances: Floats) -> Floats:
        """Oversample, less what the air absorbs at the block's two ends and what Doppler shift would alias."""
        size = len(samples)
        edge = np.minimum(np.arange(size), np.arange(size)[::-1]) / (_MARGIN / 2)
        spectrum = fft.rfft(samples * np.sin(np.pi / 2 * np.minimum(edge, 1), dtype=np.float32) ** 2)
        frequencies = fft.rfftfreq(size, 1 / rate)
        spectrum *= soft_edge(frequencies, rate / 2 / max(float(doppler.max()), 1))
        if self.humidity is not None:
            loss = air_absorption(frequencies * doppler.mean(), temperature_of(self.speed_of_sound), self.humidity)
            early, late = fft.irfft(spectrum * 10 ** (-np.outer(distances, loss) / 20).astype(np.float32), size)
            share = np.clip((np.arange(size, dtype=np.float32) - _MARGIN) / (size - 2 * _MARGIN), 0, 1)
            spectrum = fft.rfft(early + (late - early) * share)
        return np.asarray(fft.irfft(spectrum * _OVERSAMPLING, size * _OVERSAMPLING))


def _between(knots: Floats, step: int) -> Floats:
    """`step` values on the straight line from each knot of a row towards the next."""
    shares = np.arange(step, dtype=knots.dtype) / step
    return np.asarray(knots[:, :-1, None] + np.diff(knots)[..., None] * shares).reshape(len(knots), -1)
