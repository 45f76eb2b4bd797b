"""One audio file: what is in it, and its frames."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_node.audio.files import wave
from soundpost_node.audio.files.stamps import Stamp, recorder_fields, stamp_of

if TYPE_CHECKING:
    from soundpost_node.audio.files.decoder import Decoder

log = logging.getLogger(__name__)

_RATES = (100, 2_000_000)
_LEAD_IN = 16384  # frames that a lossy decoder needs after a seek before it gives what it would have given
_CUT = "was cut short or never closed"
_OGG_PAGE, _OGG_END_FLAG = 1 << 16, 4
_LOUDEST = 1e6  # float files may pass full scale, but squares of damaged samples must not overflow


@dataclass(frozen=True, slots=True)
class Sound:
    """An audio file.

    Attributes:
        layout: where its samples lie, if they need no decoder.
        inputs: the input channel in each column, where the file lists them.
        damage: why it is read only as far as it goes, if it is.
    """

    path: Path
    rate: int
    channels: int
    frames: int
    stamp: Stamp | None
    layout: wave.Layout | None = None
    inputs: tuple[int, ...] = ()
    damage: str = ""

    def read(self, first: int, end: int, size: int, warn: Callable[[str], None]) -> Iterator[Floats]:
        """The frames from `first` up to `end`, cut at multiples of `size`. It ends early where the file is damaged."""
        edges = [first, *range((first // size + 1) * size, end, size), end]
        counts = np.diff(edges).tolist()
        try:
            for count, samples in zip(counts, self._pieces(first, counts), strict=True):
                if self.layout is None or self.layout.is_float:
                    _tame(samples)
                if len(samples):
                    yield samples
                first += len(samples)
                if len(samples) < count:
                    break
        except (OSError, RuntimeError) as error:
            if not self.path.exists():
                raise InputError(f"{self.path}: the file has gone. Check that its disk is still there.") from None
            log.debug("%s: %s", self.path, error)
        if first < end:
            warn(f"{self.path}: it cannot be read beyond {first / self.rate:.1f} s, so the rest is a gap.")

    def _pieces(self, first: int, counts: list[int]) -> Iterator[Floats]:
        if self.layout is not None:
            with self.path.open("rb") as file:
                yield from wave.read(file, self.layout, self.channels, first, counts)
            return
        with _decoder(self.path) as decoder:
            position = 0 if self.damage or first <= _LEAD_IN else decoder.jump(first - _LEAD_IN)
            while position < first and (got := len(decoder.take(min(first - position, _LEAD_IN)))):
                position += got
            for count in counts:
                yield decoder.take(count)


def _tame(samples: Floats) -> None:
    """Make what is not a number silent, and limit the rest. Looking for such samples is far cheaper than that."""
    if not -_LOUDEST <= samples.min(initial=0) <= samples.max(initial=0) <= _LOUDEST:
        np.clip(np.nan_to_num(samples, copy=False), -_LOUDEST, _LOUDEST, out=samples)


def probe(path: Path) -> Sound:
    """Look at a file's headers. Only a damaged compressed file is read through.

    Raises:
        InputError: if it is not audio, or holds none.
    """
    try:
        with path.open("rb") as file:
            found = wave.scan(file)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check its name and permissions.") from None
    chunks = found.chunks if found else {}
    if found and found.layout:
        rate, channels, frames, damage = found.rate, found.channels, found.frames, found.damage
        comment = chunks.get(b"LIST", b"").decode("latin-1")
    else:
        rate, channels, frames, damage, comment = _probe_compressed(path)
    if not frames:
        raise InputError(f"{path}: there are no frames of audio in it. Use another file.")
    if not _RATES[0] <= rate <= _RATES[1]:
        raise InputError(f"{path}: its header is damaged, and gives a rate of {rate} Hz. Use another file.")
    inputs, clock_rate = recorder_fields(chunks, channels, rate)
    stamp = stamp_of(path, chunks, comment, rate, clock_rate)
    return Sound(path, rate, channels, frames, stamp, found.layout if found else None, inputs, damage)


def _probe_compressed(path: Path) -> tuple[int, int, int, str, str]:
    """The rate, channels, frames, damage and comment."""
    try:
        with _decoder(path) as decoder:
            rate, channels, frames, comment = decoder.samplerate, decoder.channels, decoder.frames, decoder.comment
            if decoder.ends_as_claimed():
                damage = _CUT if decoder.format == "OGG" and _lacks_last_page(path) else ""
                return rate, channels, frames, damage, comment
        with _decoder(path) as decoder:
            return rate, channels, decoder.count(), _CUT, comment
    except (RuntimeError, TypeError):
        raise InputError(f"{path}: this is not audio that can be read. Use WAV, FLAC, MP3, Ogg or AIFF.") from None


def _lacks_last_page(path: Path) -> bool:
    """A cut Ogg file decodes without complaint, but its last page is not marked as the end (RFC 3533)."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, 2) - _OGG_PAGE, 0))
        page = file.read().rpartition(b"OggS\0")[2]
    return not (page and page[0] & _OGG_END_FLAG)


def _decoder(path: Path) -> "Decoder":
    from soundpost_node.audio.files.decoder import Decoder  # libsndfile is not needed for plain WAV

    return Decoder(path)
