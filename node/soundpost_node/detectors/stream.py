"""Tools for detectors that work on a stream: a buffer addressed by sample number, and a decimator."""

import math

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_node.audio.block import Block


class SampleBuffer:
    """The recent frames of a run, addressed by their number. It holds the frames from `first` up to `end`."""

    def __init__(self) -> None:
        self._parts: list[Floats] = [np.empty((0, 0), np.float32)]  # joined only when they are read
        self._anchor = (0, 0.0, 1.0)
        self.first = 0
        self.end = 0

    def append(self, block: Block) -> None:
        """Add the next block."""
        held = self.end - self.first
        self._parts = [*self._parts, block.samples] if held else [block.samples]
        self._anchor = (block.index, block.start, block.rate)
        self.first, self.end = block.index - held, block.index + len(block.samples)

    def read(self, first: int, end: int) -> Floats:
        """(frames, channels) of those frames in the range that are held."""
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0][max(first - self.first, 0) : max(end - self.first, 0)]

    def discard_before(self, index: int) -> None:
        """Forget the frames before this one."""
        self._parts = [self.read(index, self.end)]
        self.first = self.end - len(self._parts[0])

    def time_of(self, index: float) -> float:
        """Unix time of a frame, by the latest block's clock."""
        anchor, start, rate = self._anchor
        return start + (index - anchor) / rate

    def index_of(self, time: float) -> float:
        """The fractional frame number at a Unix time."""
        anchor, start, rate = self._anchor
        return anchor + (time - start) * rate


class Decimator:
    """Lowers the rate by the largest whole factor that keeps everything up to `highest` Hz, without delay.

    Output frame k is centred on input frame k * factor, wherever the stream was entered. The filter is a Kaiser
    window design that holds aliases down by over 50 dB, applied as a banded matrix that makes a group of
    output frames at a time.
    """

    _SPAN = 11  # output frames under the filter
    _GROUP = 16
    _OVERSAMPLING = 3.0
    _BETA = 5.4

    def __init__(self, rate: float, highest: float) -> None:
        self.factor = max(1, math.floor(rate / (self._OVERSAMPLING * highest)))
        self.rate = rate / self.factor
        size = self._SPAN * self.factor
        self._centre = (size - 1) // 2
        taps = np.zeros(size)
        offsets = np.arange(-self._centre, self._centre + 1)
        taps[: len(offsets)] = np.sinc(offsets / self.factor) * np.i0(
            self._BETA * np.sqrt(1 - (2 * offsets / size) ** 2)
        )
        self._filter = np.zeros((self._GROUP, self._reach(self._GROUP)), np.float32)
        for frame, row in enumerate(self._filter):
            row[frame * self.factor :][:size] = taps / taps.sum()
        self._input = SampleBuffer()

    def push(self, block: Block) -> Block:
        """The output frames that this block completes; there may be none."""
        if self.factor == 1:
            return block
        held, channels = self._input, block.samples.shape[1]
        held.append(block)
        first = -(-(held.first + self._centre) // self.factor)
        begin = first * self.factor - self._centre
        count = max((held.end - begin) // self.factor - self._SPAN + 1, 0)
        output = np.empty((count, channels), np.float32)
        if count:
            frames = np.ascontiguousarray(held.read(begin, held.end))
            groups, rest = divmod(count, self._GROUP)
            grouped = count - rest
            shape, step = (groups, self._reach(self._GROUP), channels), self._GROUP * self.factor * frames.strides[0]
            windows = np.lib.stride_tricks.as_strided(frames, shape, (step, *frames.strides), writeable=False)
            np.matmul(self._filter, windows, out=output[:grouped].reshape(groups, self._GROUP, channels))
            reach = self._reach(rest)
            output[grouped:] = self._filter[:rest, :reach] @ frames[grouped * self.factor :][:reach]
            held.discard_before(begin + count * self.factor)
        return Block(output, self.rate, held.time_of(first * self.factor), first)

    def _reach(self, outputs: int) -> int:
        """The input frames under so many output frames."""
        return (outputs + self._SPAN - 1) * self.factor
