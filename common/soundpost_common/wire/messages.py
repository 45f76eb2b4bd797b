"""The messages: each is one frame, holding the msgpack array [version, type, fields...]."""

import itertools
import math
import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from soundpost_common.records import Measurement
from soundpost_common.wire.limits import MAX_MEASUREMENTS, MAX_MESSAGE_BYTES
from soundpost_common.wire.rows import (
    EARLIEST,
    LATEST,
    Malformed,
    Place,
    array,
    dumps,
    from_row,
    integer,
    loads,
    number,
    pass_over,
    to_nanoseconds,
    to_seconds,
)
from soundpost_common.wire.runs import compress, expand

VERSION = 1
MAX_CHANNELS = 256
SPEEDS = (0.125, 1e6)  # the slowest and fastest that a recording is played
FAULTS = ("dead", "clipped", "noisy")
SPOOL_DROPS = ("age", "size", "disk", "invalid")
AUDIO_GAPS = ("overflow", "backlog", "stall", "clock")
_REPORT, _LAST_REPORT, _STATUS, _ACK, _PING = range(5)
_CALLER = struct.Struct("<B8sf")
_MAX_PROBLEMS, _MAX_PROBLEM = 8, 200  # sentences, and characters in each
_MAX_LEVEL = 200  # dB either side of full scale


@dataclass(frozen=True)
class Caller:
    """Who is at the other end. It is the connection's routing id, and so is sent once and not in every message.

    Attributes:
        speed: how many times faster than real time the node plays a recording; 0 for a live node.
        run: random bytes of this process, so that nobody can guess a routing id and take over its connection.
    """

    node: str
    speed: float = 0.0
    run: bytes = field(default_factory=lambda: os.urandom(8))

    def routing_id(self) -> bytes:
        """The bytes for ZeroMQ."""
        return _CALLER.pack(VERSION, self.run, self.speed) + self.node.encode()

    @classmethod
    def of(cls, routing_id: bytes) -> "Caller":
        """The inverse of `routing_id`, for untrusted bytes."""
        if len(routing_id) <= _CALLER.size or routing_id[0] != VERSION:
            raise Malformed("the routing id is not of a version that is known here")
        _, run, speed = _CALLER.unpack_from(routing_id)
        return cls(routing_id[_CALLER.size :].decode(errors="replace"), speed and number(speed, *SPEEDS), run)


@dataclass(frozen=True, slots=True)
class Report:
    """Measurements numbered from `first`, with the node's progress. Without measurements it is a heartbeat.

    Attributes:
        rows: what is sent: the measurements, each from `pack`.
        progress: no earlier measurement will follow, but for a backlog. None when it is not stated.
        last: the recording has ended.
    """

    first: int
    rows: Sequence[bytes] = ()
    progress: float | None = None
    last: bool = False


@dataclass(frozen=True, slots=True)
class Heard:
    """A report as fusion reads it. `count` includes the rows that were malformed and so are not in `measurements`."""

    first: int
    count: int
    measurements: list[Measurement]
    progress: float | None
    last: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    """A node's answer to a ping: its clock, and its health.

    Attributes:
        levels: dBFS of each channel.
        faults: what is wrong with a channel, by its number from 1.
        spooled: measurements that wait to be acknowledged.
        dropped: measurements that will never be sent, by one of `SPOOL_DROPS`.
        gaps: breaks in the audio, by one of `AUDIO_GAPS`.
        problems: sentences on whatever else is wrong, such as a missing device or a full disk.
    """

    echo: int = 0
    clock: float = 0.0
    levels: tuple[float, ...] = ()
    faults: dict[int, str] = field(default_factory=dict)
    spooled: int = 0
    spool_bytes: int = 0
    spool_limit: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    gaps: dict[str, int] = field(default_factory=dict)
    problems: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Ack:
    """The report that began at `first` and had `count` rows is safely in the store."""

    first: int
    count: int


@dataclass(frozen=True, slots=True)
class Ping:
    """Asks for a `Status` at once, with `token` as its echo."""

    token: int


def encode(message: Report | Status | Ack | Ping) -> bytes:
    """The frame for a message."""
    match message:
        case Report():
            progress = None if message.progress is None else to_nanoseconds(message.progress)
            rows = compress(map(loads, message.rows), progress or 0)
            return dumps([VERSION, _LAST_REPORT if message.last else _REPORT, message.first, progress, rows])
        case Status():
            levels = [_whole_level(level) for level in message.levels]
            faults = [[channel, FAULTS.index(fault)] for channel, fault in message.faults.items()]
            return dumps(
                [
                    *(VERSION, _STATUS, message.echo, to_nanoseconds(min(max(message.clock, EARLIEST), LATEST))),
                    *(levels[:MAX_CHANNELS], faults[:MAX_CHANNELS]),
                    *(message.spooled, message.spool_bytes, message.spool_limit),
                    [message.dropped.get(reason, 0) for reason in SPOOL_DROPS],
                    [message.gaps.get(cause, 0) for cause in AUDIO_GAPS],
                    [problem[:_MAX_PROBLEM] for problem in message.problems[:_MAX_PROBLEMS]],
                ]
            )
        case Ack():
            return dumps([VERSION, _ACK, message.first, message.count])
        case Ping():
            return dumps([VERSION, _PING, message.token])


def decode(frame: bytes, node: str, place: Place) -> Heard | Status:
    """What a node has sent. Raises nothing but `Malformed`, whatever the bytes."""
    kind, values = _open(frame, {_REPORT: 3, _LAST_REPORT: 3, _STATUS: 10})
    if kind == _STATUS:
        return _status(values)
    first, progress, items = values
    seconds = None if progress is None else to_seconds(progress)
    rows = list(itertools.islice(expand(array(items), progress or 0), MAX_MEASUREMENTS + 1))
    measurements = []
    for row in array(rows, MAX_MEASUREMENTS):
        try:
            measurements.append(from_row(row, node, place))
        except Malformed:
            continue  # refusing the whole report would have the node send it again for ever
    return Heard(_count(first), len(rows), measurements, seconds, kind == _LAST_REPORT)


def decode_reply(frame: bytes) -> Ack | Ping:
    """What fusion has sent."""
    kind, values = _open(frame, {_ACK: 2, _PING: 1})
    return Ack(*map(_count, values)) if kind == _ACK else Ping(_count(values[0]))


def _whole_level(level: float) -> int:
    return -_MAX_LEVEL if math.isnan(level) else round(min(max(level, -_MAX_LEVEL), _MAX_LEVEL))


def _open(frame: bytes, sizes: dict[int, int]) -> tuple[int, list[Any]]:
    """A message's type, and as many of its fields as `sizes` gives for that type."""
    if len(frame) > MAX_MESSAGE_BYTES:
        raise Malformed("it is too long")
    message = loads(frame)
    if len(message) < 2 or integer(message[0]) != VERSION:
        raise Malformed(f"it is not of version {VERSION}")
    kind = integer(message[1])
    if kind not in sizes or len(message) < (end := 2 + sizes[kind]):
        raise Malformed("its type is unknown, or fields are missing")
    pass_over(message[end:], 1)
    return kind, message[2:end]


def _count(value: Any) -> int:
    if not 0 <= integer(value) < 2**62:
        raise Malformed("a count was expected")
    return int(value)


def _status(values: list[Any]) -> Status:
    echo, clock, levels, faults, spooled, spool_bytes, spool_limit, dropped, gaps, problems = values
    pairs = [[*map(_count, array(pair, 2))] for pair in array(faults, MAX_CHANNELS)]
    if any(len(pair) != 2 for pair in pairs) or any(type(text) is not str for text in array(problems, _MAX_PROBLEMS)):
        raise Malformed("the node's faults cannot be read")
    return Status(
        echo=_count(echo),
        clock=to_seconds(clock),
        levels=tuple(number(level, -_MAX_LEVEL, _MAX_LEVEL) for level in array(levels, MAX_CHANNELS)),
        faults={channel: FAULTS[min(fault, len(FAULTS) - 1)] for channel, fault in pairs},
        spooled=_count(spooled),
        spool_bytes=_count(spool_bytes),
        spool_limit=_count(spool_limit),
        dropped=dict(zip(SPOOL_DROPS, [*map(_count, array(dropped))], strict=False)),
        gaps=dict(zip(AUDIO_GAPS, [*map(_count, array(gaps))], strict=False)),
        problems=tuple("".join(filter(str.isprintable, text[:_MAX_PROBLEM])) for text in problems),
    )
