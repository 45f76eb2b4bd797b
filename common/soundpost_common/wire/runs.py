"""Rows inside a report. Times are sent as differences, and plain Doppler readings in a run of 11 bytes each."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any

from soundpost_common.records import Doppler
from soundpost_common.wire.rows import KINDS, Malformed, Row, array, integer

_DOPPLER = KINDS.index(Doppler)
_RUN = -1  # in place of a kind: [-1, time, line, readings]
_READING = struct.Struct("<iefb")  # nanoseconds since the last row, sigma or 0, frequency, line less the run's own


def compress(rows: Iterable[Row], time: int) -> list[Row]:
    """Rows as a report holds them, with the first time counted from `time`."""
    items: list[Row] = []
    for row in rows:
        step, time = row[1] - time, row[1]
        if row[0] != _DOPPLER or row[2] is not None or len(row) > 6:
            items.append([row[0], step, *row[2:]])
            continue
        sigma, frequency, line = row[3] or 0.0, row[4], row[5] if len(row) == 6 else None
        if items and items[-1][0] == _RUN and abs(step) < 2**31 and _near(line, items[-1][2]):
            items[-1][3] += _READING.pack(step, sigma, frequency, 0 if line is None else line - items[-1][2])
        else:
            items.append([_RUN, step, line, _READING.pack(0, sigma, frequency, 0)])
    return items


def _near(line: int | None, first: int | None) -> bool:
    return line == first if line is None or first is None else abs(line - first) < 2**7


def expand(items: list[Any], time: int) -> Iterator[Row]:
    """The inverse of `compress`, for untrusted items. The rows' own fields are left to be checked."""
    for item in items:
        if len(array(item)) < 2:
            raise Malformed("a row needs a kind and a time")
        time += integer(item[1])
        if item[0] != _RUN:
            item[1] = time
            yield item
            continue
        if len(item) != 4 or type(item[3]) is not bytes or len(item[3]) % _READING.size:
            raise Malformed("a run of readings was expected")
        for step, sigma, frequency, line in _READING.iter_unpack(item[3]):
            time += step
            yield [_DOPPLER, time, None, sigma or None, frequency, None if item[2] is None else integer(item[2]) + line]
