"""The chunks of a WAV or RF64 file.

libsndfile believes the size fields, which a recorder that lost power never wrote, and it does not show the chunks
that hold start times. So the chunks are walked here, and plain samples are read from where they lie.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import BinaryIO

import numpy as np

from soundpost_common.arrays import Floats, Ints

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_METADATA = (b"fmt ", b"ds64", b"bext", b"guan", b"wamd", b"LIST")
_AFTER_AUDIO = (*_METADATA, b"iXML", b"id3 ", b"cue ")
_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_LARGEST_METADATA = 1 << 16
_MOST_CHUNKS = 200
_PADDING = 512  # bytes after the audio that are taken for the rest of a disk sector, not for more audio
_UNKNOWN_SIZE = 0xFFFFFFFF
_LEAD = 16  # spare bytes before the samples in a buffer: 24-bit ones need one, and the rest keeps them aligned


@dataclass(frozen=True, slots=True)
class Layout:
    """Where uncompressed samples lie: their `offset` in the file, and the bytes of each."""

    offset: int
    width: int
    is_float: bool


@dataclass
class Wave:
    """What the chunks say. Without a `layout` the samples are compressed. `damage` tells of a wrong size field."""

    rate: int = 0
    channels: int = 0
    frames: int = 0
    layout: Layout | None = None
    damage: str = ""
    chunks: dict[bytes, bytes] = field(default_factory=dict)


def scan(file: BinaryIO) -> Wave | None:
    """Walk the chunks. None if this is not a WAV file."""
    head = file.read(12)
    if head[:4] not in (b"RIFF", b"RF64", b"BW64") or head[8:] != b"WAVE":
        return None
    wave, end, position, data = Wave(), file.seek(0, 2), 12, None
    for _ in range(_MOST_CHUNKS):
        if (chunk := _chunk_at(file, position)) is None:
            break
        name, size = chunk
        if name == b"data" and data is None:
            if size == _UNKNOWN_SIZE and len(wave.chunks.get(b"ds64", b"")) >= 16:
                size = int.from_bytes(wave.chunks[b"ds64"][8:16], "little")
            size, wave.damage = _true_size(file, position + 8, size, end)
            data = (position + 8, size)
        elif name in _METADATA:
            wave.chunks[name] = wave.chunks.get(name, b"") + file.read(min(size, _LARGEST_METADATA))
        position = _next_chunk(file, position + 8 + size)
    form = wave.chunks.get(b"fmt ", b"")
    if data is not None and len(form) >= 16:
        tag, wave.channels, wave.rate, _, frame_bytes = struct.unpack_from("<HHIIH", form)
        tag = int.from_bytes(form[24:26], "little") if tag == _EXTENSIBLE else tag
        width, spare = divmod(frame_bytes, wave.channels or 1)
        if wave.channels and not spare and width in {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}.get(tag, ()):
            wave.layout, wave.frames = Layout(data[0], width, tag == _FLOAT), data[1] // frame_bytes
    return wave


def read(file: BufferedIOBase, layout: Layout, channels: int, first: int, counts: Sequence[int]) -> Iterator[Floats]:
    """(frames, channels) float32 for each count of frames from `first` on, or as many as the file still has."""
    frame_bytes = layout.width * channels
    file.seek(layout.offset + first * frame_bytes)
    buffer = np.zeros(_LEAD + max(counts) * frame_bytes, np.uint8)  # reused: fresh memory costs more than the reading
    for count in counts:
        frames = file.readinto(buffer[_LEAD : _LEAD + count * frame_bytes].data) // frame_bytes
        yield _decode(buffer[: _LEAD + frames * frame_bytes], layout).reshape(-1, channels)


def _decode(buffer: Ints, layout: Layout) -> Floats:
    """A copy of the samples that follow the buffer's lead, with full scale at 1."""
    data = buffer[_LEAD:]
    if layout.is_float:
        with np.errstate(over="ignore", invalid="ignore"):
            return data.view(f"<f{layout.width}").astype(np.float32)
    if layout.width == 1:
        samples = data.astype(np.float32) - np.float32(128)
    elif layout.width == 3:  # as overlapping 32-bit words, whose lowest byte belongs to the sample before
        words = np.ndarray((len(data) // 3,), "<i4", buffer.data, _LEAD - 1, (3,))
        samples = np.right_shift(words, 8, out=np.empty(len(words), np.float32), casting="unsafe")
    else:
        samples = data.view(f"<i{layout.width}").astype(np.float32)
    samples *= np.float32(2.0 ** (1 - 8 * layout.width))
    return samples


def _chunk_at(file: BinaryIO, position: int) -> tuple[bytes, int] | None:
    file.seek(position)
    head = file.read(8)
    return (head[:4], int.from_bytes(head[4:], "little")) if len(head) == 8 and _CHUNK_NAME.match(head) else None


def _next_chunk(file: BinaryIO, position: int) -> int:
    """A chunk of odd size is followed by a zero byte, which some writers forget."""
    file.seek(position)
    return position + (position % 2 == 1 and not file.read(1).isalpha())


def _true_size(file: BinaryIO, offset: int, claimed: int, end: int) -> tuple[int, str]:
    if offset + claimed > end:
        return end - offset, "was cut short or never closed"
    after = _next_chunk(file, offset + claimed)
    chunk = _chunk_at(file, after)
    is_followed = chunk and (chunk[0] in _AFTER_AUDIO or chunk[0][:3] == b"TAG" or after + 8 + chunk[1] <= end)
    file.seek(after)
    if is_followed or file.read(3) == b"ID3" or end - after <= (_PADDING if claimed else 0):
        return claimed, ""
    return end - offset, "was never closed"
