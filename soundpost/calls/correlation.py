"""When a call reached other nodes: band-limited cross-correlation of recordings, each whitened by its own noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from soundpost_common.arrays import Complexes, Floats
from soundpost_node.audio.files import Recording

_CONTEXT = 1.0  # seconds either side of a clip, which show its noise and what chance correlation looks like
_NOISE_SEGMENT = 0.032  # seconds
_MOMENTS, _MOMENT = 12, 0.25  # stretches in which the background is sampled, and their seconds
_DEEPEST = 1e-6  # of the noise's peak: bands below this are empty, and are not raised
_SIGNIFICANT = 5.0  # times the median of the envelope, which noise alone reaches with probability 2^-25 a lag
_RIVAL = 0.7  # of the highest peak; a trill, or an echo, leaves the choice among such peaks to the solver
_MOST_PEAKS = 3
_ALIKE = 0.95  # of a call's match with itself; noise can put so high a peak before it at another node
_SAME_PEAK = 1e-3  # seconds; nearer peaks are ripples on one
_UPSAMPLING = 4
_FINEST = 2e-5  # seconds
_TAPER = 0.01  # seconds


@dataclass(frozen=True)
class Clip:
    """One channel from the Unix time `start`, and the spectrum of its background `noise` up to half its rate."""

    samples: Floats
    rate: float
    start: float
    noise: Floats

    @classmethod
    def read(cls, recording: Recording, start: float, end: float) -> "Clip | None":
        """The first channel between two times and a little beyond, if any of it was recorded. Gaps are silent."""
        blocks = list(recording.blocks(start - _CONTEXT, end + _CONTEXT))
        blocks = [block for block in blocks if block.rate == blocks[0].rate]
        if not blocks or blocks[0].start >= end or blocks[-1].end <= start:
            return None
        rate, first = blocks[0].rate, blocks[0].start
        offsets = [round((block.start - first) * rate) for block in blocks]
        samples = np.zeros(offsets[-1] + len(blocks[-1].samples))
        held = np.zeros(len(samples), bool)
        for block, offset in zip(blocks, offsets, strict=True):
            held[offset : offset + len(block.samples)] = True
            samples[offset : offset + len(block.samples)] = np.nan_to_num(block.samples[:, 0], posinf=0, neginf=0)
        segment = round(_NOISE_SEGMENT * rate)
        if len(samples) < segment or not np.ptp(samples):
            return None
        noise = signal.welch(samples, nperseg=segment, average="median")[1]
        noise += _DEEPEST * (noise.max() or samples.var())
        for begin, stop in np.flatnonzero(np.diff(held, prepend=False, append=False)).reshape(-1, 2):
            samples[begin:stop] = _softened(samples[begin:stop] - samples[begin:stop].mean(), rate)
        return cls(samples, rate, first, noise)

    def cut(self, start: float, end: float) -> "Clip":
        """The part between two times, with soft edges."""
        first = max(round((start - self.start) * self.rate), 0)
        samples = self.samples[first : max(round((end - self.start) * self.rate), first)]
        return Clip(_softened(samples, self.rate), self.rate, self.start + first / self.rate, self.noise)

    def spectrum(self, seconds: int, band: tuple[float, float]) -> Complexes:
        """The whitened spectrum over a band, padded to whole seconds so that its bins are the same at any rate."""
        bins = np.arange(math.ceil(band[0] * seconds), math.floor(min(band[1], self.rate / 2) * seconds))
        noise = np.interp(bins / seconds, np.linspace(0, self.rate / 2, len(self.noise)), self.noise)
        return np.asarray(fft.rfft(self.samples, round(seconds * self.rate))[bins] / np.sqrt(noise))

    def prominence(self, band: tuple[float, float]) -> float:
        """The power in a band, as a multiple of the background's, up to a constant."""
        spectrum = self.spectrum(math.ceil(len(self.samples) / self.rate) or 1, band)
        return float(np.mean(np.abs(spectrum) ** 2) / len(self.samples)) if len(spectrum) * len(self.samples) else 0.0

    def background(self, band: tuple[float, float]) -> float:
        """The `prominence` of the clip's quieter moments."""
        starts = self.start + np.linspace(0, len(self.samples) / self.rate - _MOMENT, _MOMENTS)
        return float(np.percentile([self.cut(start, start + _MOMENT).prominence(band) for start in starts], 25))


def _softened(samples: Floats, rate: float) -> Floats:
    """With tapered ends. Whitening turns a hard edge into a click, which matches the edge of every other recording."""
    return np.asarray(samples * signal.windows.tukey(len(samples), min(2 * _TAPER * rate / max(len(samples), 1), 1)))


class Peak(NamedTuple):
    """A delay after which a recording may hold a call, and its sigma, both in seconds."""

    delay: float
    sigma: float
    height: float


def match(call: Clip, other: Clip, band: tuple[float, float], longest: float) -> list[Peak]:
    """The likeliest delays, within `longest` seconds, after which `other` holds the call, best first."""
    peaks = list(islice(_peaks(call, other, band, longest), _MOST_PEAKS))
    return [peak for peak in peaks if peak.height >= _RIVAL * peaks[0].height]


def stands_out(call: Clip, own: Clip, band: tuple[float, float], longest: float) -> bool:
    """Whether `match` would surely find the call in the very recording that it was cut from.

    A scrap of a longer sound fits many other moments of it, and the loudest of them best. Other nodes hear those too,
    and among such peaks some set always agrees on a position.
    """
    peaks = list(islice(_peaks(call, own, band, longest), _MOST_PEAKS + 1))
    rivals = [peak.height for peak in peaks if abs(peak.delay) >= _SAME_PEAK]
    if not rivals:
        return True
    # The clip's noise matches itself too, which it will not do at another node.
    noise_share = own.background(band) / call.prominence(band)
    itself = (1 - noise_share) * max((peak.height for peak in peaks if abs(peak.delay) < _SAME_PEAK), default=0.0)
    return itself >= _RIVAL * rivals[0] and sum(rival > _ALIKE * itself for rival in rivals) < _MOST_PEAKS


def _peaks(call: Clip, other: Clip, band: tuple[float, float], longest: float) -> Iterator[Peak]:
    """The peaks that are more than chance, highest first.

    Peaks are those of the correlation's envelope. The correlation itself swings at the call's pitch, and outdoors
    its highest swing is too often a cycle out.
    """
    band = (band[0], min(band[1], call.rate / 2, other.rate / 2))
    seconds = math.ceil(len(call.samples) / call.rate + len(other.samples) / other.rate)
    cross = other.spectrum(seconds, band) * call.spectrum(seconds, band).conj()
    if len(cross) < 2:
        return
    size = fft.next_fast_len(_UPSAMPLING * len(cross))
    step, lead = seconds / size, round(len(call.samples) / call.rate * size / seconds)
    envelope = np.roll(np.abs(fft.ifft(cross, size)), lead)
    delays = other.start - call.start + (np.arange(size) - lead) * step
    chance = float(np.median(envelope[lead // 2 : lead // 2 + round(len(other.samples) / other.rate / step)]))
    peaks = signal.find_peaks(envelope, _SIGNIFICANT * chance, distance=max(_SAME_PEAK / step, 1))[0]
    peaks = peaks[np.abs(delays[peaks]) <= longest]
    for peak in peaks[np.argsort(-envelope[peaks])]:
        left, top, right = envelope[peak - 1 : peak + 2]
        bend = max(2 * top - left - right, 1e-12 * top)
        width = step * math.sqrt(top / bend)  # 1 / (2 pi RMS bandwidth), whose ratio to the SNR is the timing bound
        delay = delays[peak] + step * (right - left) / (2 * bend)
        yield Peak(float(delay), max(float(width * chance / top), _FINEST), float(top))
