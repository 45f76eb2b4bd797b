"""Rows inside a report. Times are sent as differences, and plain Doppler readings in a run of 10 bytes each."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any

from soundpost_common.records import Doppler
from soundpost_common.wire.rows import KINDS, Malformed, Row, array, integer, sigma_step, stepped_sigma

_DOPPLER = KINDS.index(Doppler)
_RUN = -1  # in place of a kind: [-1, time, line, readings]
_READING = struct.Struct("<iBfB")  # nanoseconds since the last row, sigma's step, frequency, level; 0 is unknown
_LEVEL_OFFSET = 192  # dB
_ROW = 7  # items in a Doppler row of the version that a run can hold


def compress(rows: Iterable[Row], time: int) -> list[Row]:
    """Rows as a report holds them, with the first time counted from `time`."""
    items: list[Row] = []
    for row in rows:
        step, time = row[1] - time, row[1]
        if row[0] != _DOPPLER or row[2] is not None or len(row) > _ROW:
            items.append([row[0], step, *row[2:]])
            continue
        sigma, frequency, line, level = [*row, None, None][3:_ROW]
        reading = (0 if sigma is None else sigma_step(sigma), frequency, 0 if level is None else level + _LEVEL_OFFSET)
        if items and items[-1][0] == _RUN and items[-1][2] == line and abs(step) < 2**31:
            items[-1][3] += _READING.pack(step, *reading)
        else:
            items.append([_RUN, step, line, _READING.pack(0, *reading)])
    return items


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
        for step, coarse, frequency, level in _READING.iter_unpack(item[3]):
            time += step
            sigma = stepped_sigma(coarse) if coarse else None
            yield [_DOPPLER, time, None, sigma, frequency, item[2], level - _LEVEL_OFFSET if level else None]
