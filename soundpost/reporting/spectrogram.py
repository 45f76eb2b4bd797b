"""A picture's worth of spectra from a recording of any length."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from soundpost.offline.spans import runs_between
from soundpost_common.arrays import Floats
from soundpost_node.audio.block import Block
from soundpost_node.audio.files import Recording

_ROWS, _COLUMNS = 220, 600
_READ_WHOLE = 1800.0  # seconds; of a longer span, each column is made from one excerpt
_EXCERPT = 2.0  # seconds


@dataclass(frozen=True)
class Spectrogram:
    """`levels` are (frequencies, times) in dBFS from 0 Hz to `highest`, and NaN where there is no audio."""

    levels: Floats
    highest: float


def spectrogram(recording: Recording, start: float, end: float, highest: float) -> Spectrogram | None:
    """The mean spectrum of the channels, or None if there is no audio between the times."""
    power, frames = np.zeros((0, 0)), np.zeros(0)
    for block in _blocks(recording, start, end):
        if not len(frames):
            highest = min(highest, block.rate / 2)
            columns = min(_COLUMNS, math.ceil((end - start) * highest / _ROWS))
            power, frames = np.zeros((columns, _ROWS)), np.zeros(columns)
        size = round(block.rate * _ROWS / highest)
        if len(block.samples) < size or size < 2 * _ROWS:
            continue
        hop, window = size // 2, np.hanning(size).astype(np.float32)
        pieces = sliding_window_view(block.samples, size, axis=0)[::hop]
        spectra = (abs(fft.rfft(pieces * window)[..., :_ROWS]) ** 2).mean(1) * (2 / window.sum()) ** 2
        middles = block.start + (np.arange(len(pieces)) * hop + size / 2) / block.rate
        where = np.clip((middles - start) / (end - start) * len(frames), 0, len(frames) - 1).astype(int)
        np.add.at(power, where, spectra)
        np.add.at(frames, where, 1)
    if not frames.any():
        return None
    for column in np.flatnonzero((frames[1:-1] == 0) & (frames[:-2] > 0) & (frames[2:] > 0)) + 1:
        power[column], frames[column] = power[column - 1], frames[column - 1]  # the seam between two blocks
    levels = 10 * np.log10(np.maximum(power / np.maximum(frames, 1)[:, None], 1e-20))
    return Spectrogram(np.where(frames > 0, levels.T, math.nan), highest)


def _blocks(recording: Recording, start: float, end: float) -> Iterator[Block]:
    if end - start <= _READ_WHOLE:
        yield from recording.blocks(start, end, seconds=10.0)
        return
    edges = np.linspace(start, end, _COLUMNS + 1)
    for left, right in itertools.pairwise(edges):
        for first, last in runs_between(recording.between(left, right), left, right)[:1]:
            # Blocks are cut at multiples of their length, so a long one leaves the excerpt in one piece.
            yield from recording.blocks(first, min(first + _EXCERPT, last), seconds=end - start)
