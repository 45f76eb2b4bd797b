"""The streaming onset detector."""

import math
from collections import deque
from collections.abc import Collection, Sequence

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geometry import compass_degrees, turn
from soundpost_common.records import Arrival
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.detectors.stream import Decimator, SampleBuffer
from soundpost_node.detectors.transient.aim import Aim, aim
from soundpost_node.detectors.transient.onsets import Onset, OnsetFinder

_BACKGROUND = 8.0  # seconds over which the level that SNRs refer to is taken
_LOWEST = 10.0  # Hz; the filters' memory grows as the band's low edge falls
_HIGHEST = 0.45  # of the sample rate
_FRONT = (0.003, 0.008)  # seconds before and after an onset that give its bearing; later sound is reflections
_MOST_AIMS = 3  # bearings worked out in one stretch, which bounds the cost of hail
_MOST_SNR = 120.0


class TransientDetector:
    """Reports an `Arrival` for each sharp rise of sound, about a third of a second after it.

    It listens to the first healthy channel. An array looks at the others only when there is an onset, to add its
    bearing and to refer its time to the node's own position.
    """

    def __init__(self, site: Site, node: Node, rate: float) -> None:
        low, high = site.transient.band
        self._band = (max(low, _LOWEST), min(high, _HIGHEST * rate))
        if self._band[1] < 1.1 * self._band[0]:
            raise InputError(
                f"{site.path}: [transient] band = [{low:g}, {high:g}] leaves too little to hear at node '{node.id}', "
                f"which samples at {rate:g} Hz. Widen it, between {_LOWEST:g} and {_HIGHEST * rate:g} Hz."
            )
        self._node, self._rate, self._speed = node, rate, site.speed_of_sound
        self._mics = turn(node.mics or [(0.0, 0.0, 0.0)], math.radians(node.heading))
        self._crossing = float(np.linalg.norm(self._mics[:, None] - self._mics, axis=2).max()) / self._speed
        self._lead = 2 * float(np.linalg.norm(self._mics, axis=1).max()) / self._speed  # the most that a time is moved
        self._decimator = Decimator(rate, self._band[1])
        self._finder = OnsetFinder(self._decimator.rate, self._band, site.transient.threshold)
        stretches = math.ceil(_BACKGROUND * self._decimator.rate / self._finder.length)
        self._backgrounds: deque[Floats | None] = deque(maxlen=stretches)
        self._pending: list[Floats] = []
        self._blocks: deque[tuple[Block, list[int]]] = deque()  # each with its healthy columns
        self._mono = SampleBuffer()
        self._next: int | None = None  # the first sample, at the lower rate, of the stretch to search
        self._progress = -math.inf

    @property
    def progress(self) -> float:
        """No arrival earlier than this time will follow."""
        return self._progress

    def push(self, block: Block, faulty: Collection[int] = ()) -> Sequence[Arrival]:
        """Take the next block; `faulty` columns are avoided while there are others."""
        if not len(block.samples):
            return []
        finder, factor = self._finder, self._decimator.factor
        if self._next is None:
            self._next = block.index // factor // finder.length * finder.length
        columns = list(range(min(block.samples.shape[1], len(self._node.mics) or block.samples.shape[1])))
        healthy = [column for column in columns if column not in faulty] or columns
        self._blocks.append((block, healthy))
        self._pending.append(block.samples[:, healthy[0]])
        ahead = finder.length + finder.after + math.ceil(self._crossing * self._decimator.rate)
        if block.index + len(block.samples) < (self._next + ahead) * factor:
            return []
        self._decimate()
        return self._search(self._mono.end - ahead + 1)

    def flush(self) -> Sequence[Arrival]:
        """The audio has ended: search what is left of it."""
        if self._next is None:
            return []
        self._decimate()
        end = self._mono.time_of(self._mono.end)
        # The step into the silence beyond the end is not a sound.
        return [arrival for arrival in self._search(self._mono.end) if arrival.time < end - _FRONT[1]]

    def _decimate(self) -> None:
        if self._pending:
            samples, last = np.concatenate(self._pending)[:, None], self._blocks[-1][0]
            back = len(samples) - len(last.samples)
            joined = Block(samples, last.rate, last.start - back / last.rate, last.index - back)
            self._mono.append(self._decimator.push(joined))
            self._pending = []

    def _search(self, limit: int) -> list[Arrival]:
        """The arrivals of all stretches that begin before `limit`."""
        assert self._next is not None
        finder, mono, arrivals = self._finder, self._mono, []
        while self._next < limit:
            first = self._next - finder.before
            samples = np.zeros(finder.before + finder.length + finder.after, np.float32)
            held = mono.read(first, first + len(samples)).ravel()
            samples[max(mono.first - first, 0) :][: len(held)] = held
            onsets, background = finder.find(samples)
            self._backgrounds.append(background)
            arrivals += [self._arrival(onset, first, rank < _MOST_AIMS) for rank, onset in enumerate(onsets)]
            self._next += finder.length
        mono.discard_before(self._next - finder.before)
        earliest = mono.time_of(self._next - 2 * finder.reach) - self._lead
        self._progress = max(self._progress, earliest)
        while len(self._blocks) > 1 and self._blocks[0][0].end < earliest - self._crossing - _FRONT[0]:
            self._blocks.popleft()
        return sorted(arrivals, key=lambda arrival: arrival.time)

    def _arrival(self, onset: Onset, first: int, aimed: bool) -> Arrival:
        index = (first + onset.sample) * self._decimator.factor
        block, healthy = next((pair for pair in reversed(self._blocks) if pair[0].index <= index), self._blocks[0])
        time, sigma = block.start + (index - block.index) / block.rate, onset.sigma / self._decimator.rate
        known = [background for background in self._backgrounds if background is not None]
        # A low quantile, so that the rounds of a burst are all measured against the quiet before it.
        ratio = float(np.mean(onset.peaks / np.sort(known, 0)[len(known) // 4])) if known else math.inf
        direction = self._aim(round(index), healthy) if aimed and self._node.mics else None
        if direction:
            time += float(direction.leads[0])
        elif self._node.mics:
            sigma = math.hypot(sigma, float(np.linalg.norm(self._mics[healthy[0]])) / self._speed / math.sqrt(2))
        east, north, up = self._node.position
        return Arrival(
            node=self._node.id,
            time=time,
            east=east,
            north=north,
            up=up,
            sigma=sigma,
            snr=round(min(10 * math.log10(ratio), _MOST_SNR), 1),
            bearing=compass_degrees(direction.bearing) if direction else None,
            bearing_sigma=math.degrees(direction.sigma) if direction else None,
        )

    def _aim(self, index: int, healthy: list[int]) -> Aim | None:
        first = index - math.ceil((self._crossing + _FRONT[0]) * self._rate)
        end = index + math.ceil((self._crossing + _FRONT[1]) * self._rate)
        parts = [block.samples[max(first - block.index, 0) : max(end - block.index, 0)] for block, _ in self._blocks]
        samples = np.concatenate(parts)[:, healthy]
        if len(samples) < end - first:
            return None
        return aim(samples, self._rate, self._mics[healthy], self._band, self._speed, self._node.mic_error)
