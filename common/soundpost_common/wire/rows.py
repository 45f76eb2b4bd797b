"""One measurement as a msgpack array: [kind, time, place, sigma, the kind's own fields in the order declared].

The layout follows the dataclasses, so their fields may only ever be appended, with a default. A field at its default
is nil, or is left off the end. Fields beyond those that a reader knows are passed over.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, NamedTuple, get_args, get_type_hints

import msgpack

from soundpost_common.records import Arrival, Bearing, Doppler, Measurement
from soundpost_common.wire.limits import MAX_DEPTH, MAX_ITEMS

Place = tuple[float, float, float]
Row = list[Any]

KINDS: tuple[type[Measurement], ...] = (Bearing, Doppler, Arrival)
"""A kind's number on the wire is its place here."""

EARLIEST, LATEST = -1e9, 9e9  # Unix times that fit a 64-bit count of nanoseconds: 1938 to 2255
_BILLION = 1_000_000_000
_FARTHEST = 1e8  # metres; beyond any map grid
_SMALLEST, _LARGEST = 2.0**-40, 2.0**40  # limits are exact in single precision, so that rounding crosses none
_MOST_ALTERNATIVES = 14  # keeps a bearing within 256 bytes
_PLACE = struct.Struct("<3d")
_SINGLE = struct.Struct("<f")
_FINEST_SIGMA, _STEPS_PER_OCTAVE = 2.0**-11, 14
_COMPASS = ("bearing", "mirror", "fainter")
_RANGES = {"elevation": (-90.0, 90.0), "frequency": (2.0**-10, 1e6), "tone": (0.0, 1e6), "systematic": (0.0, _LARGEST)}


class Malformed(ValueError):
    """Bytes that are not what the wire format allows."""


class _Field(NamedTuple):
    name: str
    default: Any
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def to_nanoseconds(time: float) -> int:
    """A time as it is sent. Every double after April 1970 comes back exactly."""
    if not EARLIEST <= time <= LATEST:
        raise Malformed(f"the time {time} is out of range")
    whole = math.floor(time)
    return whole * _BILLION + round((time - whole) * _BILLION)


def to_seconds(nanoseconds: Any) -> float:
    """The inverse of `to_nanoseconds`."""
    return number(integer(nanoseconds) / _BILLION, EARLIEST, LATEST)


def integer(value: Any) -> int:
    """A received value that must be a whole number."""
    if type(value) is not int:
        raise Malformed("a whole number was expected")
    return value


def number(value: Any, low: float = -_LARGEST, high: float = _LARGEST) -> float:
    """A received value that must be a finite number in this range."""
    if type(value) not in (float, int) or not low <= value <= high:
        raise Malformed(f"a number from {low:g} to {high:g} was expected")
    return float(value)


def array(value: Any, most: int = MAX_ITEMS) -> list[Any]:
    """A received value that must be an array of at most this length."""
    if type(value) is not list or len(value) > most:
        raise Malformed(f"an array of at most {most} was expected")
    return value


def pass_over(values: Any, depth: int = 3) -> None:
    """Ignore the fields of a later version, unless they nest too deeply."""
    if isinstance(values, list | dict):
        if depth > MAX_DEPTH:
            raise Malformed("it is nested too deeply")
        for value in values.values() if isinstance(values, dict) else values:
            pass_over(value, depth + 1)


def dumps(value: Any) -> bytes:
    """msgpack with single-precision floats."""
    try:
        packed: bytes = msgpack.packb(value, use_single_float=True, buf_size=256)
    except (OverflowError, TypeError) as error:
        raise Malformed(str(error)) from None
    return packed


def loads(data: bytes) -> list[Any]:
    """The array that untrusted msgpack holds."""
    try:
        return array(msgpack.unpackb(data, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS, max_ext_len=0))
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise Malformed(f"it is not a msgpack array ({error})") from None


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def sigma_step(sigma: float) -> int:
    """A Doppler reading's sigma as one of 255 steps of 5%, from 0.0005 Hz to 150 Hz."""
    return min(max(round(_STEPS_PER_OCTAVE * math.log2(sigma / _FINEST_SIGMA)), 1), 255)


def stepped_sigma(step: int) -> float:
    """The inverse of `sigma_step`, in single precision."""
    return float(_SINGLE.unpack(_SINGLE.pack(_FINEST_SIGMA * 2 ** (step / _STEPS_PER_OCTAVE)))[0])


# A run of Doppler readings has one byte for each of these. They are as coarse in a row, so batching changes nothing.
_COARSE: dict[tuple[type[Measurement], str], Callable[[float], float | None]] = {
    (Doppler, "sigma"): lambda sigma: stepped_sigma(sigma_step(sigma)) if 0 < sigma < math.inf else _finite(sigma),
    (Doppler, "level"): lambda level: round(min(max(level, -191), 63)) if math.isfinite(level) else None,
}


def _compass(value: Any) -> float:
    return number(value, -360.0, 720.0) % 360.0 % 360.0  # single precision can round an angle up to 360


def _pairs(value: Any) -> tuple[tuple[float, float], ...]:
    if len(array(value, 2 * _MOST_ALTERNATIVES)) % 2:
        raise Malformed("pairs were expected")
    return tuple(
        (_compass(angle), number(odds, 0, 2.0**127)) for angle, odds in zip(value[::2], value[1::2], strict=True)
    )


def _codec(cls: type[Measurement], name: str, hint: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """How a field is written and read, by its type and name."""
    if type(None) in get_args(hint):
        hint = get_args(hint)[0]
    if hint is float:
        low, high = (_SMALLEST, _LARGEST) if name.endswith("sigma") else _RANGES.get(name, (-_LARGEST, _LARGEST))
        write = _COARSE.get((cls, name), _finite)
        return write, _compass if name in _COMPASS else lambda value: number(value, low, high)
    codecs: dict[Any, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
        int: (int, integer),
        tuple[tuple[float, float], ...]: (lambda pairs: [float(item) for pair in pairs for item in pair], _pairs),
    }
    return codecs[hint]


def _layout(cls: type[Measurement]) -> tuple[_Field, ...]:
    apart = {field.name for field in fields(Measurement)} - {"sigma"}
    hints = get_type_hints(cls)
    own = [field for field in fields(cls) if field.name not in apart]
    return tuple(_Field(field.name, field.default, *_codec(cls, field.name, hints[field.name])) for field in own)


LAYOUTS = tuple(_layout(cls) for cls in KINDS)
_REQUIRED = tuple({field.name for field in layout if field.default is MISSING} for layout in LAYOUTS)


def to_row(measurement: Measurement, *, moving: bool) -> Row:
    """A measurement's row. Only a moving node sends its place: fusion has that of the others from the site file."""
    kind = KINDS.index(type(measurement))
    place = _PLACE.pack(measurement.east, measurement.north, measurement.up) if moving else None
    row: Row = [kind, to_nanoseconds(measurement.time), place]
    for name, default, write, _ in LAYOUTS[kind]:
        value = getattr(measurement, name)
        row.append(None if value is None or (default is not MISSING and value == default) else write(value))
    while row[-1] is None:
        row.pop()
    return row


def from_row(row: Row, node: str, place: Place, event: str | None = None) -> Measurement:
    """The checked measurement in a row from this node, which is at `place` unless the row says otherwise."""
    if len(row) < 2 or not 0 <= (kind := integer(row[0])) < len(KINDS):
        raise Malformed("the kind of measurement is unknown")
    if len(row) > 2 and row[2] is not None:
        if type(row[2]) is not bytes or len(row[2]) != _PLACE.size:
            raise Malformed("a place was expected")
        place = _PLACE.unpack(row[2])
        for coordinate in place:
            number(coordinate, -_FARTHEST, _FARTHEST)
    layout = LAYOUTS[kind]
    values = {field.name: field.read(value) for field, value in zip(layout, row[3:], strict=False) if value is not None}
    if not _REQUIRED[kind] <= values.keys():
        raise Malformed(f"a {KINDS[kind].kind} needs its {' and '.join(sorted(_REQUIRED[kind]))}")
    if len(row) > 3 + len(layout):
        pass_over(row[3 + len(layout) :])
    east, north, up = place
    return KINDS[kind](node=node, time=to_seconds(row[1]), east=east, north=north, up=up, event=event, **values)


def pack(measurement: Measurement, *, moving: bool = False) -> bytes:
    """A measurement as the spool and the store keep it."""
    return dumps(to_row(measurement, moving=moving))


def unpack(packed: bytes, node: str, place: Place) -> Measurement:
    """The inverse of `pack`."""
    return from_row(loads(packed), node, place)


def as_sent(measurement: Measurement) -> Measurement:
    """The measurement as fusion would decode it: time and place exact, other numbers in single precision.

    Raises:
        Malformed: a value is out of range, so that a node would not send it.
    """
    place = (measurement.east, measurement.north, measurement.up)
    return from_row(msgpack.unpackb(pack(measurement)), measurement.node, place, measurement.event)
