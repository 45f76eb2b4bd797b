"""From blocks of audio to Doppler readings."""

import math
from collections.abc import Collection, Sequence

from soundpost_common.errors import InputError
from soundpost_common.records import Doppler
from soundpost_common.site import Node, Site
from soundpost_node.audio.block import Block
from soundpost_node.detectors.doppler.lines import FAINT, LineFollower
from soundpost_node.detectors.doppler.pitch import HARMONICS, PitchFinder
from soundpost_node.detectors.stream import Decimator, SampleBuffer

HOP = 0.5
"""Seconds between readings."""
_FRAME = 0.75  # seconds; longer frames hear fainter tones, but blur a close pass
_PERIODS = 10  # of the lowest fundamental in a frame at least, or its harmonics run together
_USABLE = 0.45  # of the sample rate; above it a sound card's own filter cuts in
_FILTER_REACH = 7  # decimated samples that one input sample touches, on each side
_CLOCK_SLACK = 0.001  # seconds by which the next block's clock may set a frame earlier


class DopplerDetector:
    """Reports the pitch of the clearest harmonic sound on the node's first healthy channel.

    Frames are centred on multiples of `HOP` from the start of the run. A reading is given as soon as its frame is
    complete, so `progress` is never more than half a frame behind the audio.
    """

    def __init__(self, site: Site, node: Node, rate: float) -> None:
        low, high = site.doppler.fundamental
        if high > _USABLE * rate:
            raise InputError(
                f"{site.path}: [doppler] fundamental reaches {high:g} Hz, but node '{node.id}' has only {rate:g} "
                f"samples a second. Keep it below {_USABLE * rate:g} Hz, or record at a higher rate."
            )
        ceiling = min(HARMONICS * high, _USABLE * rate)
        self._node = node
        self._decimator = Decimator(rate, ceiling)
        self._finder = PitchFinder(self._decimator.rate, max(_FRAME, _PERIODS / low), (low, high), ceiling)
        self._lines = LineFollower(HOP)
        self._buffer = SampleBuffer()
        self._hop = HOP * self._decimator.rate
        self._half = self._finder.size // 2
        self._frame: int | None = None
        self._column: int | None = None
        self._spoilt_until = 0
        self._progress = -math.inf

    @property
    def progress(self) -> float:
        """No reading earlier than this time will follow."""
        return self._progress

    def push(self, block: Block, faulty: Collection[int] = ()) -> Sequence[Doppler]:
        """The readings of the frames that this block completes."""
        column = next((column for column in range(block.samples.shape[1]) if column not in faulty), None)
        if self._frame is not None and column != self._column:
            self._spoil_until(block.index)
        if column is None:
            self._spoil_until(block.index + len(block.samples))
        self._column = column
        channel = Block(block.samples[:, column or 0, None], block.rate, block.start, block.index)
        self._buffer.append(self._decimator.push(channel))
        if self._frame is None:
            self._frame = math.ceil((self._buffer.first + self._half) / self._hop)
        readings = []
        while (centre := round(self._frame * self._hop)) + self._half < self._buffer.end:
            if centre - self._half >= self._spoilt_until and (reading := self._read(self._frame, centre)):
                readings.append(reading)
            self._frame += 1
            self._buffer.discard_before(centre - self._half)
        self._progress = max(self._progress, min(self._buffer.time_of(centre) - _CLOCK_SLACK, block.end))
        return readings

    def flush(self) -> Sequence[Doppler]:
        """Nothing is held back."""
        return []

    def _spoil_until(self, index: int) -> None:
        """Use no frame that holds anything of the input before this sample, through the decimator's filter."""
        self._spoilt_until = index // self._decimator.factor + _FILTER_REACH

    def _read(self, frame: int, centre: int) -> Doppler | None:
        samples = self._buffer.read(centre - self._half, centre + self._half + 1)[:, 0]
        samples = samples - samples.sum() / len(samples)
        peaks, floor = self._finder.search(samples, FAINT)
        chosen = self._lines.choose(frame, peaks)
        if chosen is None or (tone := self._finder.refine(samples, chosen[0], floor)) is None:
            return None
        east, north, up = self._node.position
        return Doppler(
            node=self._node.id,
            time=max(self._buffer.time_of(centre), self._progress),
            east=east,
            north=north,
            up=up,
            frequency=tone.frequency,
            sigma=tone.sigma,
            line=chosen[1],
            level=tone.level,
        )
