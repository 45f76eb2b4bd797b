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
        # BLAS is quickest with the matrix stored by columns.
        self._filter = np.zeros((self._GROUP, size + (self._GROUP - 1) * self.factor), np.float32, order="F")
        for frame, row in enumerate(self._filter):
            row[frame * self.factor :][:size] = taps / taps.sum()
        self._unused: list[Floats] = []  # the end of the input so far, which the next output frame needs

    def push(self, block: Block) -> Block:
        """The output frames that this block completes; there may be none."""
        factor, channels = self.factor, block.samples.shape[1]
        if factor == 1:
            return block
        padding = np.zeros((self._GROUP * factor, channels), np.float32)  # to fill the last group
        frames = np.concatenate([*self._unused, block.samples, padding], dtype=np.float32)
        held = len(frames) - len(padding)
        oldest = block.index + len(block.samples) - held
        first = -(-(oldest + self._centre) // factor)
        begin = first * factor - self._centre - oldest
        count = max((held - begin) // factor - self._SPAN + 1, 0)
        self._unused = [frames[begin + count * factor : held]]
        output = self._filtered(frames[begin:], -(-count // self._GROUP))[:count] if count else padding[:0]
        return Block(output, self.rate, block.start + (first * factor - block.index) / block.rate, first)

    def _filtered(self, frames: Floats, groups: int) -> Floats:
        frames = np.ascontiguousarray(frames)
        shape = groups, self._filter.shape[1], frames.shape[1]
        strides = self._GROUP * self.factor * frames.strides[0], *frames.strides
        windows: Floats = np.ndarray(shape, np.float32, frames, strides=strides)
        if frames.shape[1] == 1:  # one large product is quicker than many narrow ones
            return (windows[..., 0].copy() @ self._filter.T).reshape(-1, 1)
        return (self._filter @ windows).reshape(-1, frames.shape[1])
