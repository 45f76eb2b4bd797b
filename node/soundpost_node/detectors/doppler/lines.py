"""Links the peaks of successive frames into lines, with a memory of fixed length and no look ahead."""

import math
from dataclasses import dataclass

from soundpost_common.records.doppler import LASTING_LINE
from soundpost_node.detectors.doppler.pitch import Peak

FAINT = 3.5
"""The salience below which a peak is not worth keeping. Noise alone reaches it in a few frames of a hundred."""
_CLEAR = 9.0  # a salience that noise does not reach, so that one frame is proof of a tone
_CONFIRMED = 15.0  # the same for the sum over a few linked frames
_HISTORY = 6  # frames over which rival peaks are compared, so that one frame cannot cause an octave jump
_CONTENDER = 0.5  # of the best peak's salience; no history makes a weaker peak the tone
_LONGEST_STEP = 3  # frames from one peak of a line to the next
_LASTING = 40  # frames after which a line's start is forgotten; with the history, this must fit in WARM_UP
_NUMBERS = 255  # line numbers fit in a byte
_STEEPER = 1.5  # a fall may be this much steeper between two frames than in either
_WOBBLE = 0.015  # relative change of pitch in one frame that needs no glide to explain it


@dataclass(frozen=True, slots=True)
class _Chain:
    """A peak, and the frame numbers and peaks that led up to it."""

    links: tuple[tuple[int, Peak], ...]

    @property
    def score(self) -> float:
        return sum(peak.score for _, peak in self.links)

    @property
    def proven(self) -> bool:
        return self.links[-1][1].salience >= _CLEAR or sum(peak.salience for _, peak in self.links) >= _CONFIRMED


class LineFollower:
    """Chooses each frame's peak and numbers its line. `hop` is the seconds from one frame to the next."""

    def __init__(self, hop: float) -> None:
        self._hop = hop
        self._chains: list[_Chain] = []
        self._chosen: tuple[int, Peak] | None = None
        self._began = 0

    def choose(self, frame: int, peaks: list[Peak]) -> tuple[Peak, int] | None:
        """The peak that is the tone in this frame and its line number, or None. `peaks` come best first."""
        self._chains = [chain for chain in self._chains if frame - chain.links[-1][0] <= _LONGEST_STEP]
        chains = [self._extended(frame, peak) for peak in peaks if peak.salience >= _CONTENDER * peaks[0].salience]
        self._chains[:0] = chains  # the latest first, and within a frame the strongest
        best = max(chains, key=lambda chain: chain.score, default=None)
        if best is None or not best.proven:
            return None
        peak = best.links[-1][1]
        if self._chosen is None or not self._follows(self._chosen, frame, peak):
            self._began = frame
        self._chosen = (frame, peak)
        return peak, LASTING_LINE if frame - self._began >= _LASTING else 1 + self._began % _NUMBERS

    def _extended(self, frame: int, peak: Peak) -> _Chain:
        """The peak on the end of the chain of its latest and strongest forerunner."""
        before = (chain.links for chain in self._chains if self._follows(chain.links[-1], frame, peak))
        links = next(before, ())
        return _Chain((*(link for link in links if frame - link[0] < _HISTORY), (frame, peak)))

    def _follows(self, earlier: tuple[int, Peak], frame: int, peak: Peak) -> bool:
        """Whether the change of pitch is no more than the two peaks' glides would give."""
        steps, last = frame - earlier[0], earlier[1]
        change, slack = math.log(peak.frequency / last.frequency), _WOBBLE * math.sqrt(steps)
        glide = max(last.glide, peak.glide, 0) if change > 0 else -_STEEPER * min(last.glide, peak.glide, 0)
        return steps <= _LONGEST_STEP and abs(change) <= glide * steps * self._hop + slack
