"""The log that an AudioMoth with a GPS receiver writes beside each file: the sample count at every second's pulse."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from soundpost_common.errors import InputError
from soundpost_common.tables.delimited import read_sheet
from soundpost_common.tables.rows import Row
from soundpost_common.text import read_text
from soundpost_common.times import parse_time

_COLUMNS = ("total_samples", "audiomoth_time", "last_rmc_audiomoth_time", "last_rmc_gps_time", "status")
_BUFFERS = ("buffers_filled", "buffers_written")
_BUFFER_COUNT = 8  # the recorder's ring: when this many wait to be written, audio is lost
_SPACING = 20  # seconds between the pulses that are used; a crystal strays by microseconds in that time
_FRESH = 60.0  # seconds since the receiver last told the time, within which the recorder's clock can count pulses
_WORST_CRYSTAL = 500e-6
_STRAY = 0.02  # seconds off a straight line: more than a crystal wanders, and far less than a miscounted pulse


@dataclass(frozen=True)
class Pulses:
    """The time of the first frame, (frame, seconds after it) pairs, and a doubt about them if there is one."""

    start: datetime
    anchors: tuple[tuple[float, float], ...]
    note: str = ""


def read_pulses(audio: Path, rate: int) -> Pulses | None:
    """Read the log of an audio file; None if it has none. A log that cannot time the file is an `InputError`."""
    path = next((path for ending in (".CSV", ".csv") if (path := audio.with_suffix(ending)).is_file()), None)
    if path is None:
        return None
    with path.open("rb") as file:
        if not re.search(rb"(?i)PPS.?NUMBER", file.read(4096).replace(b"\0", b"")):
            return None
    lines = read_text(path).split("\n")
    kept = [line if min(k, len(lines) - k) < _SPACING or k % _SPACING == 0 else "" for k, line in enumerate(lines)]
    sheet = read_sheet(path, dict.fromkeys((*_COLUMNS, *_BUFFERS), ()), text="\n".join(kept), lazy=True)
    sheet.require(*_COLUMNS)
    pulses = sorted(dict(filter(None, map(_pulse, sheet.rows))).items())
    if len(pulses) < 2:
        raise InputError(f"{path} has fewer than two pulses with a GPS fix")
    frames, times = np.array(pulses).T
    origin, times = times[0], times - times[0]
    half = len(frames) // 2
    period = np.median((times[half : 2 * half] - times[:half]) / (frames[half : 2 * half] - frames[:half]))
    starts = times - frames * period
    good = np.abs(starts - np.median(starts)) < _STRAY
    if good.mean() <= 0.5 or abs(period * rate - 1) > _WORST_CRYSTAL:
        raise InputError(f"{path} does not count {rate} samples a second, as the audio does")
    start = float(starts[good][0])
    anchors = tuple(zip(frames[good].tolist(), (times[good] - start).tolist(), strict=True))
    overflowed = any(map(_overflowed, sheet.rows))
    note = "its card was too slow, so audio was lost and later times are early" if overflowed else ""
    return Pulses(datetime.fromtimestamp(origin + start, UTC), anchors, note)


def _pulse(row: Row) -> tuple[float, float] | None:
    """A pulse's frame and Unix time. The receiver names each second in a message that follows that second's pulse."""
    if row.text("status").upper() != "A":
        return None
    try:
        pulse, message, named = (parse_time(row.text(name), UTC) for name in _COLUMNS[1:4])
        frame = row.number("total_samples")
    except InputError:  # the last line after a power cut
        return None
    return (frame, round(named) + math.ceil(pulse - message)) if 0 < pulse - message < _FRESH else None


def _overflowed(row: Row) -> bool:
    filled, written = map(row.text, _BUFFERS)
    return filled.isdecimal() and written.isdecimal() and int(filled) - int(written) >= _BUFFER_COUNT
