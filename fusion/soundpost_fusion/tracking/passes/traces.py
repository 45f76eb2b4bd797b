"""One tone as one node follows it, and the falls in its pitch that may be passes."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.records import Doppler
from soundpost_common.records.doppler import LASTING_LINE
from soundpost_fusion.estimators.doppler.curves import FEWEST_READINGS, harmonic_ratio, noise_of, running_median

SILENCE = 4.0
"""Seconds without a reading that end a trace."""
_MEMORY = 180.0  # seconds of readings that a trace keeps, which limits how slow a pass can be
_MOST_READINGS = 2000
_LEAST_DEPTH = 0.01  # relative fall of pitch; about that of a pass at 2 m/s
_DEPTH_SIGMAS = 4.0  # the running median of pure noise spans about 3
_LEAST_MARGIN = 4.0  # seconds of level pitch that are wanted on each side of a fall
_MARGIN_WIDTHS = 1.5  # the same in widths of the fall; by then a straight pass has 92% of its shift
_SAME_TONE = 0.02  # relative change of pitch across a break in a line
_DEEPEST_BREAK = 0.3  # relative fall of pitch that a very close pass may hide in a break
_CLOSE_PASS = 6.0  # dB above a trace's median level, at such a break
_LEAP = 0.025  # relative; no pass raises the pitch by this much within three readings


@dataclass(frozen=True)
class Fall:
    """A fall of pitch, whose middle half lasts `width` seconds around `time`.

    `start` and `end` bound the readings that are worth fitting. `depth` is the logarithm of the ratio of the pitch
    before to that after, and `pitch` lies midway between them.
    """

    time: float
    width: float
    depth: float
    pitch: float
    start: float
    end: float


class Trace:
    """The recent readings of one tone at one node, through short breaks and jumps between harmonics.

    Attributes:
        spent: falls before this time have been dealt with.
        reported: the end of the readings that gave the last pass.
        falling: the fall that is under way, if any.
    """

    def __init__(self, first: Doppler) -> None:
        self.readings = [first]
        self.spent = self.reported = -math.inf
        self.falling: Fall | None = None
        self._times = [first.time]
        self._pitches = [math.log(first.frequency)]
        self._shift = 0.0

    @property
    def last(self) -> Doppler:
        """The newest reading."""
        return self.readings[-1]

    @property
    def pitch(self) -> float:
        """The newest pitch, on the harmonic that the trace began with."""
        return math.exp(self._pitches[-1])

    def resumes(self, reading: Doppler) -> bool:
        """Whether a reading of another line is this tone again: renumbered, on another harmonic, or just gone by."""
        if reading.time <= self.last.time or reading.line is None or self.last.line is None:
            return False
        ratio = reading.frequency / self.last.frequency
        if harmonic_ratio(ratio)[1] < _SAME_TONE or (reading.line == LASTING_LINE and abs(ratio - 1) < _DEEPEST_BREAK):
            return True
        levels = [earlier.level for earlier in self.readings[-20:] if earlier.level is not None]
        loud = not levels or levels[-1] > float(np.median(levels)) + _CLOSE_PASS
        return loud and 1 - _DEEPEST_BREAK < ratio < 1

    def add(self, reading: Doppler) -> None:
        """Take the next reading."""
        if reading.line != self.last.line:
            ratio, miss = harmonic_ratio(self.last.frequency / reading.frequency)
            self._shift += math.log(ratio) if miss < _SAME_TONE else 0.0
        self.readings.append(reading)
        self._times.append(reading.time)
        self._pitches.append(math.log(reading.frequency) + self._shift)
        old = max(bisect_left(self._times, reading.time - _MEMORY), len(self._times) - _MOST_READINGS)
        del self.readings[:old], self._times[:old], self._pitches[:old]

    def between(self, start: float, end: float, around: float) -> list[Doppler]:
        """The readings in a span, cut short where the pitch leaps up, before or after `around`, to another engine's."""
        first, last = bisect_left(self._times, start), bisect_right(self._times, end)
        if last - first >= FEWEST_READINGS:
            times, pitches = np.array(self._times[first:last]), np.array(self._pitches[first:last])
            smooth = running_median(pitches)
            leaps = 2 + np.flatnonzero(smooth[2:] - smooth[:-2] > max(_LEAP, _DEPTH_SIGMAS * noise_of(pitches)))
            first, last = (
                first + int(leaps[times[leaps] < around].max(initial=0)),
                first + int(leaps[times[leaps] > around].min(initial=last - first + 2)) - 2,
            )
        return self.readings[first:last]

    def take_fall(self, now: float) -> Fall | None:
        """The next fall, once the pitch has levelled off after it or the tone has ended."""
        self.falling = None
        first = bisect_right(self._times, self.spent)
        fresh = self._pitches[first:]
        if len(fresh) < FEWEST_READINGS or max(fresh) - min(fresh) < _LEAST_DEPTH:
            return None
        times, smooth = np.array(self._times[first:]), running_median(np.array(fresh))
        least = max(_LEAST_DEPTH, _DEPTH_SIGMAS * noise_of(np.array(self._pitches[-100:])))
        drops = np.maximum.accumulate(smooth) - smooth
        if drops.max() < least:
            return None
        # A fall is over when the pitch has climbed back by half of it.
        deepest = np.maximum.accumulate(drops)
        climbed = (deepest >= least) & (drops < np.minimum(deepest / 2, deepest - least))
        over = int(climbed.argmax()) if climbed.any() else len(drops)
        bottom = int(drops[:over].argmax())
        top = int(smooth[: bottom + 1].argmax())
        fall = _fall(times[top : bottom + 1], smooth[top : bottom + 1])
        if over == len(drops) and now < min(fall.end, self.last.time + SILENCE):
            self.falling = fall
            return None
        self.spent = float(times[bottom])
        return fall


def _fall(times: Floats, pitches: Floats) -> Fall:
    """Counting the readings above a level gives the time of crossing it, however often noise recrosses it."""
    high, low = float(pitches[0]), float(pitches[-1])
    early, middle, late = np.interp(np.array([0.25, 0.5, 0.75]) * (high - low), np.sort(high - pitches), times).tolist()
    margin = max(_LEAST_MARGIN, _MARGIN_WIDTHS * (late - early))
    return Fall(middle, late - early, high - low, math.exp((high + low) / 2), early - 1.5 * margin, late + margin)
