"""A WAV file that is whole at every moment while it is written, which libsndfile's are not."""

import math
import os
import struct
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.site import Node
from soundpost_node.audio.block import Block

SIGNATURE = b"Soundpost|Format: 1\n"
SAMPLE_BYTES = 3  # 24 bits keep all that any sound card gives
SECTOR = 512  # a header that fits in one is rewritten whole or not at all
_FULL_SCALE = 1 << 23
_OTHER_HEADERS = 52  # bytes ahead of the samples, besides the GUANO text
_SLACK = 28  # bytes by which that text may grow when it is rewritten
_MIN_FIT_SECONDS = 2.0  # a shorter file says nothing of the card's rate


class WavWriter:
    """One file of unbroken audio. Its GUANO chunk, ahead of the samples, says when each of them was captured.

    The file has a hidden name until its first block is safely on disk, and its header never claims more than is.
    """

    def __init__(self, path: Path, node: Node, first: Block) -> None:
        self.path = path
        self.start = first.start
        self.frames = 0
        self._node = node
        self._rate = round(first.rate)
        self._frame_bytes: int = SAMPLE_BYTES * first.samples.shape[1]
        self._next_index = first.index
        self._strays: list[tuple[float, float]] = []  # (seconds by the card, the system clock's lead on that)
        self._offset = self._slope = 0.0
        sectors = math.ceil((_OTHER_HEADERS + len(self._guano()) + _SLACK) / SECTOR)
        self._guano_bytes = sectors * SECTOR - _OTHER_HEADERS
        hidden = path.with_name(f".{path.name}.part")
        self._file = hidden.open("wb", buffering=0)
        try:
            self._write(self._header())
            self.append(first)
            self.sync()
            hidden.rename(path)
            _sync_folder(path.parent)
        except OSError:
            self._file.close()
            hidden.unlink(missing_ok=True)
            raise

    @property
    def size(self) -> int:
        """Bytes of audio so far."""
        return self.frames * self._frame_bytes

    def continues(self, block: Block, tolerance: float) -> bool:
        """Whether a block follows on, and the header's clock would time it to within so many seconds."""
        seconds = self.frames / self._rate
        expected = self.start + seconds + self._offset + self._slope * seconds
        same_form = round(block.rate) == self._rate and SAMPLE_BYTES * block.samples.shape[1] == self._frame_bytes
        return same_form and block.index == self._next_index and abs(block.start - expected) <= tolerance

    def append(self, block: Block) -> None:
        """Add samples. They count once `sync` has run."""
        self._write(_encoded(block.samples))
        seconds = self.frames / self._rate
        self._strays.append((seconds, block.start - self.start - seconds))
        self.frames += len(block.samples)
        self._next_index += len(block.samples)

    def sync(self) -> None:
        """Put the samples on the disk, and only then the header that counts them."""
        seconds, strays = np.transpose(self._strays)
        if seconds[-1] >= _MIN_FIT_SECONDS:
            self._slope, self._offset = map(float, np.polyfit(seconds, strays, 1))
        os.fsync(self._file.fileno())
        self._file.seek(0)
        self._write(self._header())
        self._file.seek(0, os.SEEK_END)
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Finish the file, without any part of a block that a failed write left."""
        with self._file:
            end = len(self._header()) + self.size
            self._file.truncate(end)
            self._file.truncate(end + end % 2)  # RIFF pads a chunk to an even length
            self.sync()

    def _write(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            rest = rest[self._file.write(rest) :]

    def _guano(self) -> bytes:
        began = datetime.fromtimestamp(self.start + self._offset, UTC)
        fields = (
            f"Timestamp: {began.isoformat(timespec='microseconds')}\n"
            f"Soundpost|Node: {' '.join(self._node.id.split())}\n"
            f"Soundpost|Channels: {','.join(map(str, self._node.channels))}\n"
            f"Soundpost|Clock Rate: {self._rate / (1 + self._slope):.6f}\n"
        )
        return b"GUANO|Version: 1.0\n" + SIGNATURE + fields.encode()

    def _header(self) -> bytes:
        channels, bytes_a_second = self._frame_bytes // SAMPLE_BYTES, self._rate * self._frame_bytes
        form = struct.pack("<HHIIHH", 1, channels, self._rate, bytes_a_second, self._frame_bytes, 8 * SAMPLE_BYTES)
        chunks = b"".join(
            name + struct.pack("<I", len(body)) + body
            for name, body in [(b"fmt ", form), (b"guan", self._guano().ljust(self._guano_bytes))]
        )
        body = b"WAVE" + chunks + b"data" + struct.pack("<I", self.size)
        return b"RIFF" + struct.pack("<I", len(body) + self.size + self.size % 2) + body


def _encoded(samples: Floats) -> bytes:
    """As 24-bit integers, clipped at full scale. What is not a number is silence."""
    scaled = samples.clip(-1, 1 - 1 / _FULL_SCALE) * _FULL_SCALE
    scaled[np.isnan(scaled)] = 0
    words = np.rint(scaled, out=scaled).astype("<i4", order="C").reshape(-1, 1).view(np.uint8)
    packed = np.empty((len(words), SAMPLE_BYTES), np.uint8)
    for byte in range(SAMPLE_BYTES):  # numpy copies long columns far faster than short rows
        packed[:, byte] = words[:, byte]
    return packed.tobytes()


def _sync_folder(folder: Path) -> None:
    """Make a new name survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
