"""Onsets in a stretch of one channel. Each stretch brings its own past, so no filter has a state.

The band is split in up to three, so that neither traffic below nor insects above can hide a bang. An onset is where
the energy in any part jumps over both the mean and the peak of what came just before. A gust swells too slowly
for that, and the pulses of an engine are no higher than the ones before them.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Complexes, Floats
from soundpost_node.detectors.transient.picking import RINGING, pick

_MOST_BANDS = 3
_FRAME = 0.001  # seconds
_STRETCH = 0.25  # seconds searched at a time
_TIME_BANDWIDTH = 6.0  # of an energy window: noise in it then hardly ever reaches the threshold
_SHORTEST_WINDOW = 0.003  # seconds; about the length of a muzzle blast
_GUARD = 0.010  # seconds left out before the window, so that a blunt onset does not raise its own reference
_REFERENCE = 0.060  # seconds; short enough to part the rounds of automatic fire
_WINDY_BELOW, _WINDY_MARGIN = 200.0, 3.0  # a band that starts below so many Hz needs so many dB more
_OVER_PEAK = 2.0  # the least ratio to the reference's own peak
_SETTLING = 4.5  # periods of the lowest frequency in which the filters forget
_FADED = 1e-3  # after digital silence, a bang fades to this share of its energy, and a recording that begins does not
_QUIETEST = 1e-14  # energy of the rounding of 24-bit samples
_ONE_BIT = 1e-9  # energy of the last bit of 16-bit samples


@dataclass(frozen=True)
class Onset:
    """`sample` and `sigma` are in samples of the stretch; `peaks` is the energy that follows, in each band."""

    sample: float
    sigma: float
    peaks: Floats


class OnsetFinder:
    """Searches stretches of `before + length + after` samples for onsets in the middle `length`."""

    def __init__(self, rate: float, band: tuple[float, float], threshold: float) -> None:
        low, high = band
        self._rate = rate
        self._frame = max(round(_FRAME * rate), 1)
        frames = rate / self._frame
        edges = np.geomspace(low, high, min(math.ceil(math.log(high / low, 4)), _MOST_BANDS) + 1)
        self._windows = [math.ceil(max(_TIME_BANDWIDTH / width, _SHORTEST_WINDOW) * frames) for width in np.diff(edges)]
        self._ratio = 10 ** ((threshold + _WINDY_MARGIN * (edges[:-1, None] < _WINDY_BELOW)) / 10)
        self._guard = math.ceil(_GUARD * frames)
        self._reference = max(math.ceil(_REFERENCE * frames), 2 * self._windows[0])
        self._hold = self._windows[0] // 2 + self._guard
        self._lead = self._reference + self._guard + self._windows[0]
        self.before = (math.ceil(_SETTLING / low * frames) + self._lead + self._hold) * self._frame
        self.after = (self._reference + self._windows[0]) * self._frame
        self.length = max(round(_STRETCH * frames) * self._frame, self.before)
        self.reach = (self._windows[0] + self._guard) * self._frame
        """The most samples by which an onset precedes its detection."""
        total = self.before + self.length + self.after
        self._size = min(odd * 2 ** math.ceil(math.log2(total / odd)) for odd in (1, 3, 5))
        # The whole band goes along with its parts, since four transforms at once take less time than three.
        self._filters = np.zeros((_MOST_BANDS + 1, self._size // 2 + 1), np.complex64)
        self._filters[: len(self._windows)] = [self._band_pass(a, b) for a, b in itertools.pairwise(edges)]
        self._filters[-1] = self._high_pass(low, 2)
        self._frame_mean = np.full(self._frame, 1 / self._frame, np.float32)
        # Where, in the running sums of all bands laid end to end, each frame's window and reference begin and end.
        count, windows = total // self._frame, np.array(self._windows)[:, None]
        lags = np.array([windows, windows + self._guard, windows + self._guard + self._reference])
        self._earlier = np.maximum(np.arange(count) - lags, 0) + count * np.arange(len(windows))[:, None]
        self._per_window = 1 / windows

    def find(self, samples: Floats) -> tuple[list[Onset], Floats | None]:
        """The stretch's onsets, and its background energy in each band unless it has digital silence."""
        spectrum = np.fft.rfft(samples, self._size, norm="ortho")  # a norm keeps numpy in single precision
        waves = np.fft.irfft(self._filters * spectrum, self._size, norm="ortho")
        squares = np.square(waves[: len(self._windows), : len(samples)])
        energy = (squares.reshape(-1, self._frame) @ self._frame_mean).reshape(len(squares), -1)
        sums = (energy.astype(float) + _QUIETEST).cumsum(1)
        before_window, after_reference, before_reference = sums.take(self._earlier)
        recent = (sums - before_window) * self._per_window
        reference = (after_reference - before_reference) / self._reference + _QUIETEST
        first, end = self.before // self._frame, (self.before + self.length) // self._frame
        rising = recent[:, first - self._hold : end] > self._ratio * reference[:, first - self._hold : end]
        middle = (end - first) // 2
        background = np.partition(recent[:, first:end], middle)[:, middle] + _QUIETEST
        silent = self._is_silent(samples[self.before : self.before + self.length])

        onsets, last = [], -self._hold
        for frame in (np.flatnonzero(rising.any(0)) + first - self._hold).tolist():
            bands = np.flatnonzero(rising[:, frame - first + self._hold]).tolist()
            if not any(self._tops(recent, band, frame) for band in bands):
                continue
            fresh, last = frame - last > self._hold, frame
            peaks = recent[:, frame : frame + self._hold + 1].max(1)
            if fresh and frame >= first and not self._only_begins(samples, frame, peaks, recent):
                at = (frame + 1) * self._frame
                span = slice(at - 2 * self.reach, at + self._windows[-1] * self._frame)
                whitened = (squares[:, span] / reference[:, frame, None]).mean(0)
                sample, sigma = pick(whitened, waves[-1, span], self.reach, self._rate)
                onsets.append(Onset(span.start + sample, sigma, peaks))
        return onsets, None if silent else background

    def _tops(self, recent: Floats, band: int, frame: int) -> bool:
        """Whether a frame tops the reference's peak, and is more than the ringing ahead of a far louder sound."""
        energy, end = recent[band], frame - self._windows[band] - self._guard + 1
        earlier = energy[end - self._reference + self._windows[band] : end].max()
        return bool(energy[frame] > max(_OVER_PEAK * earlier, RINGING * recent[:, frame : frame + self._guard].max()))

    def _only_begins(self, samples: Floats, frame: int, peaks: Floats, recent: Floats) -> bool:
        """Whether the rise is just the end of digital silence, as in a padded clip or a muted input."""
        if not self._is_silent(samples[(frame - self._lead) * self._frame : frame * self._frame]):
            return False
        return bool(_FADED * peaks.sum() < recent[:, frame + self._reference].sum() + _ONE_BIT)

    def _is_silent(self, samples: Floats) -> bool:
        """Whether the samples are exactly zero for a while."""
        size = self._guard * self._frame
        zeros = samples[: len(samples) // size * size] == 0
        return bool(np.count_nonzero(zeros) >= size and zeros.reshape(-1, size).all(1).any())

    def _laplace(self, corner: float) -> Complexes:
        """s over the corner frequency at each bin, by the bilinear transform, which keeps a filter causal."""
        angles = np.pi * np.minimum(np.fft.rfftfreq(self._size), 0.499999)
        return np.asarray(1j * np.tan(angles) / np.tan(np.pi * corner / self._rate))

    def _high_pass(self, corner: float, order: int) -> Complexes:
        """Butterworth's response."""
        s = self._laplace(corner)
        dampings = 2 * np.sin(np.pi * (2 * np.arange(order // 2) + 1) / (2 * order))
        return np.asarray(np.prod([s**2 / (s**2 + damping * s + 1) for damping in dampings], 0))

    def _band_pass(self, low: float, high: float) -> Complexes:
        """It rises by 6 dB an octave across the band. Outdoor noise falls, and would otherwise crowd at the low edge,
        where so narrow a noise flickers past the threshold."""
        s = self._laplace(high)
        return np.asarray(self._high_pass(low, 4) * s / ((s**2 + s + 1) * (s + 1)))
