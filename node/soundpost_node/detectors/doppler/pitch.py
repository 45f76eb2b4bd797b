"""The fundamental frequency of one frame of audio.

The search is the harmonic sum (38) of Lindgren, Hendeby and Gustafsson (2015), with three changes. The spectrum is
divided by its local noise floor, so that wind does not vote. Each harmonic's vote is compressed and an empty one
costs a little, which settles the octave. And the sum is taken for several rates of glide, since the upper harmonics
of a close pass would otherwise smear.
"""

import math
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Complexes, Floats

HARMONICS = 8  # of the highest fundamental; a lower one gets all that lie below the same ceiling
_MOST_HARMONICS = 24  # bounds the cost of a wide search
_GLIDES = np.array([0.0, 0.03, -0.025, -0.055, -0.1, -0.17])  # relative change a second; a pass always falls
_GLIDE_COST = 0.3  # of the score, so that a steady tone is taken as steady
_FLOOR_WIDTH = 60  # resolution cells under the median that gives the noise floor
_AUDIBLE = 4.0  # the signal-to-noise ratio at which a harmonic starts to count
_CERTAIN = 14.0  # a ratio that noise does not reach
_NEIGHBOURS = np.array([1, 1, 0, 1, 1])
_EMPTY_COST = 0.3  # of the score for each harmonic: three times what noise earns, so that half the pitch loses
_NOISE_VOTE = 0.11  # what a harmonic of pure noise earns on average
_PEAKS = 3
_PEAK_WIDTH = 0.025  # relative; nearer maxima are the same tone
_REFINEMENTS = 3
_CONVERGED = 0.5  # Hz at the highest harmonic; after a smaller step, what error is left is below the noise
_GLIDE_SPAN = 0.3  # seconds over which an error of glide counts as one of frequency
_ODD = 9.0  # squared sigmas from the others at which a harmonic starts to lose weight
_SMEAR = 0.25  # s²; a glide bends within the frame, which shifts the estimate by about this times its square
_CLOCK_ERROR = 5e-5  # relative; an ordinary sound card's rate is no better


@dataclass(frozen=True, slots=True)
class Peak:
    """A candidate fundamental. `score` ranks rivals in one frame; `salience` is how far it stands above noise."""

    frequency: float
    glide: float
    score: float
    salience: float


@dataclass(frozen=True, slots=True)
class Tone:
    """A refined fundamental and its standard deviation in Hz, and the power of all its harmonics in dBFS."""

    frequency: float
    sigma: float
    level: float


def _present(ratios: Floats) -> Floats:
    """The harmonics' signal-to-noise ratios, with zero for those that are likelier noise.

    A high harmonic has great weight, so one that stands alone needs more proof than one in a row of them.
    """
    audible = ratios > _AUDIBLE
    accompanied = np.convolve(audible, _NEIGHBOURS)[2:-2] > 1
    return np.where((audible & accompanied) | (ratios > _CERTAIN), ratios - 1, 0.0)


class PitchFinder:
    """Finds and refines fundamentals within `band` in frames of `size` samples, using harmonics up to `ceiling` Hz."""

    def __init__(self, rate: float, seconds: float, band: tuple[float, float], ceiling: float) -> None:
        half = round(seconds * rate / 2)
        self.size = 2 * half + 1
        self._ceiling = ceiling
        self._times = np.arange(-half, half + 1) / rate
        self._window = np.hanning(self.size + 2)[1:-1]
        self._padded = 1 << math.ceil(math.log2(1.6 * self.size))
        self._bin_width = rate / self._padded
        self._prepare_warps(rate)
        self._prepare_floor(seconds)
        self._prepare_comb(band)
        self._prepare_moments()

    def _prepare_warps(self, rate: float) -> None:
        """Where to resample a frame so that each glide becomes a steady tone."""
        steady = self._times
        warped = 2 * steady / (1 + np.sqrt(1 + 2 * _GLIDES[:, None] * steady))
        position = np.clip(warped * rate + self.size // 2, 0, self.size - 1.001)
        self._before = position.astype(np.intp)
        self._after = self._before + 1
        self._warped = np.zeros((len(_GLIDES), self._padded), np.float32)
        share = position - self._before
        self._shares = (np.stack([1 - share, share]) * self._window * self._padded**0.5).astype(np.float32)

    def _prepare_floor(self, seconds: float) -> None:
        """Overlapping stretches of the spectrum, narrower at the low end where wind makes the floor steep."""
        count = 41  # bins sampled from each stretch
        widest = min(_FLOOR_WIDTH / seconds / self._bin_width, self._padded / 4)
        self._bins = min(int(self._ceiling / self._bin_width + widest / 2), self._padded // 2)
        centres, stretches, centre = [], [], widest / 12
        while centre < self._bins - 1:
            reach = min(widest / 2, 0.8 * centre)
            centres.append(centre)
            stretches.append(np.linspace(centre - reach, min(centre + reach, self._bins - 1), count))
            centre += 0.7 * reach
        place = np.interp(np.arange(self._bins), centres, np.arange(len(centres)))
        self._stretch_below = place.astype(np.intp)
        self._share_above = (place - self._stretch_below).astype(np.float32)
        self._stretches = np.rint(stretches).astype(np.intp)

    def _prepare_comb(self, band: tuple[float, float]) -> None:
        """The bin of each harmonic of each candidate. Those above the ceiling point to an extra bin that is zero."""
        step = 1.4 * self._bin_width / self._ceiling
        self._candidates = np.geomspace(*band, max(3, math.ceil(math.log(band[1] / band[0]) / step)))
        self._peak_reach = math.ceil(_PEAK_WIDTH / step)
        orders = np.arange(1, min(_MOST_HARMONICS, int(self._ceiling / band[0])) + 1)
        harmonics = orders[:, None] * self._candidates
        heard = harmonics <= self._ceiling
        self._comb = np.where(heard, np.rint(harmonics / self._bin_width).clip(0, self._bins - 1), self._bins)
        self._comb = self._comb.astype(np.intp)
        self._counts = heard.sum(0)

    def _prepare_moments(self) -> None:
        """Windows whose transforms give the errors of frequency and glide, and the noise gain of the first."""
        window, squares = self._window, self._times**2
        spread = np.average(squares, weights=window)
        bend = (squares - spread) / 2
        kernels = [window, window * self._times / spread, window * bend / np.average(bend**2, weights=window)]
        self._kernels = np.array(kernels, np.complex64)
        self._noise_gain = float(np.sum(kernels[1] ** 2) / np.sum(window**2) / 2)

    def search(self, frame: Floats, least_salience: float) -> tuple[list[Peak], Floats]:
        """The best few fundamentals of a float32 frame with no offset, and its noise power in each bin."""
        warped = self._warped
        warped[:, : self.size] = frame.take(self._before) * self._shares[0] + frame.take(self._after) * self._shares[1]
        spectra = np.fft.rfft(warped, norm="ortho")[:, : self._bins]  # a norm keeps numpy in single precision
        power = spectra.real**2 + spectra.imag**2
        floor = self._floor(power[0])
        votes = np.zeros((self._bins + 1, len(_GLIDES)), np.float32)
        votes[:-1] = np.log1p(np.square(power / (_AUDIBLE * floor))).T
        sums = np.ascontiguousarray(votes.take(self._comb, axis=0).sum(0).T)
        sums[1:] -= _GLIDE_COST
        scores = sums.max(0) - _EMPTY_COST * self._counts
        peaks = []
        for _ in range(_PEAKS):
            best = int(scores.argmax())
            score = float(scores[best])
            salience = score + (_EMPTY_COST - _NOISE_VOTE) * int(self._counts[best])
            if salience < least_salience:
                break
            glide = float(_GLIDES[sums[:, best].argmax()])
            peaks.append(Peak(float(self._candidates[best]), glide, score, salience))
            scores[max(best - self._peak_reach, 0) : best + self._peak_reach + 1] = -np.inf
        return peaks, floor

    def _floor(self, power: Floats) -> Floats:
        """The mean noise power in each bin. Noise power is exponential, so its median is ln 2 of its mean."""
        medians = np.sort(power.take(self._stretches))[:, self._stretches.shape[1] // 2] / math.log(2)
        least = 1e-7 * float(power.max()) + 1e-20  # below this lie rounding errors and the images of resampling
        logs = np.log(medians + least)
        below, above = logs.take(self._stretch_below), logs.take(self._stretch_below + 1, mode="clip")
        return np.asarray(np.exp(below + self._share_above * (above - below)))

    def refine(self, frame: Floats, peak: Peak, floor: Floats) -> Tone | None:
        """The fundamental at the middle of the frame, far below the bin width; None if the peak does not hold.

        Newton's method on the harmonics' summed power, over frequency and glide. Harmonic h measures the
        fundamental with a variance proportional to 1 / (h² SNR). Where the harmonics disagree by more than that,
        the odd ones are down-weighted and the sigma grows.
        """
        orders = np.arange(1, max(1, min(_MOST_HARMONICS, int(self._ceiling / peak.frequency))) + 1)
        noise = floor.take(np.rint(orders * peak.frequency / self._bin_width).astype(np.intp), mode="clip")
        kernels = (self._kernels * frame.astype(np.complex64)).T
        frequency, slope = peak.frequency, peak.frequency * peak.glide
        trust: Floats | float = 1.0
        for _ in range(_REFINEMENTS):
            moments = (self._phasors(frequency, slope, len(orders)) @ kernels).astype(complex)
            power = np.abs(moments[:, 0]) ** 2
            information = _present(power / noise) * (2 * np.pi * orders) ** 2 / self._noise_gain
            weights = information * trust
            total = float(weights.sum())
            if total <= 0:
                return None
            errors = (moments[:, 1:] * moments[:, :1].conj()).imag / (2 * np.pi * orders * (power + 1e-30))[:, None]
            shift, turn = (weights @ errors / total).tolist()
            frequency, slope = frequency + shift, slope + turn
            misfits = information * (errors[:, 0] - shift) ** 2
            trust = 1 / np.sqrt(1 + misfits / _ODD)
            if (abs(shift) + _GLIDE_SPAN * abs(turn)) * len(orders) < _CONVERGED:
                break
        if abs(frequency / peak.frequency - 1) > _PEAK_WIDTH:
            return None
        scatter = max(1.0, float((misfits * trust).sum()) / max(int(np.count_nonzero(weights)) - 1, 1))
        smear = _SMEAR * slope**2 / frequency
        sigma = math.sqrt(scatter / total + smear**2 + (_CLOCK_ERROR * frequency) ** 2)
        level = 10 * math.log10(2 * float(power[weights > 0].sum()) / float(self._window.sum()) ** 2)
        return Tone(frequency, sigma, level)

    def _phasors(self, frequency: float, slope: float, count: int) -> Complexes:
        """(count, size) conjugate harmonics of a gliding tone."""
        phase = (-2 * np.pi * self._times * (frequency + slope / 2 * self._times)).astype(np.float32)
        phasors = np.empty((count, self.size), np.complex64)
        phasors[0].real, phasors[0].imag = np.cos(phase), np.sin(phase)
        done = 1
        while done < count:
            more = min(done, count - done)
            np.multiply(phasors[:more], phasors[done - 1], out=phasors[done : done + more])
            done += more
        return phasors
