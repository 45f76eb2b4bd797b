"""When a file begins, from what its recorder wrote in it or named it."""

import re
import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.text import natural_order
from soundpost_common.times import parse_datetime
from soundpost_node.audio.files.pulses import read_pulses

ROUNDED = ("file name", "BWF origination time")
"""Origins that round the start of a file split from a long take. Scheduled recorders do begin on the second."""

_AUDIOMOTH = re.compile(r"Recorded at (\d\d:\d\d:\d\d(?:\.\d+)?) (\d\d/\d\d/\d{4}) \((UTC[-+\d:]*)\)")
_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)([-_T$ ]{0,3})(\d\d)([-_.:h]?)(\d\d)(?:\7|m)(\d\d)(?!\d)s?"
    r"(\.\d+)?(Z(?![a-z])|_?UTC(?:[+-]\d\d?(?::?\d\d)?)?|[+-](?:0\d|1[0-4]):?(?:00|30|45)(?!\d))?"
)
_HEXADECIMAL_NAME = re.compile(r"[5-7][0-9A-F]{7}")
_WAMD_TIMESTAMP = 5
_BEXT_TIME = slice(320, 346)
_TIMECODE_DRIFT = 600.0  # seconds from a recorder's own clock within which timecode is taken for the time of day
_DAY = 86400
_CLOCK_ERROR = 0.01  # no sound card is this far from its nominal rate


@dataclass(frozen=True, slots=True)
class Stamp:
    """The time of a file's first frame.

    Attributes:
        moment: naive where the file names no zone.
        origin: where it was found, in words.
        resolution: the seconds to which it was written.
        anchors: (frame, seconds after `moment`) where the recorder measured its true rate.
        note: a doubt about it, for `check`.
    """

    moment: datetime
    origin: str
    resolution: float
    anchors: tuple[tuple[float, float], ...] = ()
    note: str = ""


def stamp_of(
    path: Path, chunks: Mapping[bytes, bytes], comment: str, rate: int, clock_rate: float | None
) -> Stamp | None:
    """The best stamp that a file has. One that names its zone goes before one that does not."""
    if "AudioMoth" in comment and re.search(r"(?:\d{6}|^[0-9A-F]{8})T$", path.stem):
        raise InputError(f"{path}: its silences were cut out. Expand it with the AudioMoth Configuration App first.")
    readers: tuple[Callable[[], Stamp | None], ...] = (
        lambda: _written(_guano(chunks).get("Timestamp"), "GUANO"),
        lambda: _written(_song_meter(chunks.get(b"wamd", b"")), "Song Meter metadata"),
        lambda: _audiomoth(comment),
        lambda: _broadcast(chunks.get(b"bext", b""), rate),
        lambda: _named(path.stem),
    )
    best = min(_attempts(readers), key=lambda stamp: stamp.moment.tzinfo is None, default=None)
    try:
        pulses = read_pulses(path, rate) if best is None or best.origin != "BWF time reference" else None
    except (InputError, OSError) as error:
        return best and replace(best, note=f"its GPS pulse log is not used: {error}")
    if pulses:
        return Stamp(pulses.start, "GPS pulse log", 1 / rate, pulses.anchors, pulses.note)
    return replace(best, anchors=((0.0, 0.0), (clock_rate, 1.0))) if best and clock_rate else best


def recorder_fields(chunks: Mapping[bytes, bytes], channels: int, rate: int) -> tuple[tuple[int, ...], float | None]:
    """What `node --record` adds: the input channel of each column, and the measured frames a second."""
    fields = _guano(chunks)
    inputs = tuple(map(int, re.findall(r"\d{1,5}", fields.get("Soundpost|Channels", ""))))
    measured = re.fullmatch(r"\d+\.?\d*", fields.get("Soundpost|Clock Rate", ""))
    clock_rate = float(measured[0]) if measured and abs(float(measured[0]) / rate - 1) < _CLOCK_ERROR else None
    return inputs if len(inputs) == channels else (), clock_rate


def _attempts(readers: tuple[Callable[[], Stamp | None], ...]) -> Iterator[Stamp]:
    for reader in readers:
        try:
            if (stamp := reader()) and 1970 <= stamp.moment.year < 3000:
                yield stamp
        except (ValueError, OverflowError):  # a damaged stamp is as good as none, and another may be whole
            continue


def _written(text: str | None, origin: str) -> Stamp | None:
    if not text or ":" not in text:
        return None
    fraction = re.search(r":\d\d\.(\d+)", text)
    return Stamp(parse_datetime(text, "dmy"), origin, 10.0 ** -len(fraction[1]) if fraction else 1.0)


def _guano(chunks: Mapping[bytes, bytes]) -> dict[str, str]:
    lines = chunks.get(b"guan", b"").decode(errors="replace").replace("\0", "").splitlines()
    return {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}


def _song_meter(chunk: bytes) -> str | None:
    """A wamd chunk is a run of fields, each a 16-bit id, a 32-bit length and the value."""
    position = 0
    while position + 6 <= len(chunk):
        key, size = struct.unpack_from("<HI", chunk, position)
        position += 6 + size
        if key == _WAMD_TIMESTAMP:
            return chunk[position - size : position].decode("latin-1").strip("\0 ")
    return None


def _audiomoth(comment: str) -> Stamp | None:
    match = _AUDIOMOTH.search(comment)
    return _written(f"{match[2]} {match[1]} {match[3]}", "AudioMoth comment") if match else None


def _broadcast(chunk: bytes, rate: int) -> Stamp | None:
    """A bext chunk has a date, a clock time, and a count of samples since midnight (EBU Tech 3285).

    The count is exact, and is what recorders jammed to one timecode share. But an editor counts from the start of
    its timeline, so a count far from the clock time is not used.
    """
    if len(chunk) < _BEXT_TIME.stop:
        return None
    day, clock, samples = struct.unpack("<10s8sQ", chunk[_BEXT_TIME])
    midnight = datetime(int(day[:4]), int(day[5:7]), int(day[8:]))  # noqa: DTZ001
    parts = [int(part) for part in re.findall(rb"\d\d", clock)]
    by_clock = parts[0] * 3600 + parts[1] * 60 + parts[2] if len(parts) == 3 else 0
    by_count = samples / rate
    apart = (by_count - by_clock + _DAY / 2) % _DAY - _DAY / 2 if by_clock else by_count
    if samples and by_count < 2 * _DAY and (abs(apart) <= _TIMECODE_DRIFT or not by_clock):
        note = f"its time reference is {apart:+.0f} s from its origination time" if by_clock and abs(apart) > 2 else ""
        return Stamp(midnight + timedelta(seconds=by_clock + apart), "BWF time reference", 1 / rate, note=note)
    note = f"its time reference, {by_count:.0f} s after midnight, is too far from that to be used" if samples else ""
    return Stamp(midnight + timedelta(seconds=by_clock), "BWF origination time", 1.0, note=note)


def without_time(stem: str) -> tuple[str, str]:
    """What stands before and after the time in a file's name, which one recorder's files share."""
    match = _HEXADECIMAL_NAME.fullmatch(stem) or _NAME.search(stem)
    return (stem[: match.start()], stem[match.end() :]) if match else (stem, "")


def named_before(stem: str, other: str) -> bool:
    """Whether a file's name puts it before another: by their times, or in order of name if the other has none."""
    ours, theirs = (next(_attempts((partial(_named, name),)), None) for name in (stem, other))
    if theirs is None:
        return natural_order(stem) < natural_order(other)
    return ours is not None and ours.moment.replace(tzinfo=None) < theirs.moment.replace(tzinfo=None)


def _named(stem: str) -> Stamp | None:
    if _HEXADECIMAL_NAME.fullmatch(stem) and not stem.isdigit():  # early AudioMoths wrote Unix seconds
        return Stamp(datetime.fromtimestamp(int(stem, 16), UTC), "file name", 1.0)
    if (match := _NAME.search(stem)) is None:
        return None
    year, _, month, day, between, hour, _, minute, second, fraction, zone = match.groups("")
    zone = "" if zone.startswith("-") and between != "T" else zone.lstrip("_")  # or a serial number would be a zone
    return _written(f"{year}-{month}-{day} {hour}:{minute}:{second}{fraction}{zone}", "file name")
