"""The wire format: sizes, round trips, frozen bytes, and a decoder that survives anything."""

import math
from dataclasses import fields, replace

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from soundpost_common import wire
from soundpost_common.records import MEASUREMENT_KINDS, Arrival, Bearing, Doppler, as_dict
from soundpost_common.wire import rows
from soundpost_common.wire.limits import MAX_MESSAGE_BYTES

NOW = 1_780_000_000.0
PLACE = (500_000.125, 4_500_000.25, 3.0)
HERE = {"node": "gate", "east": PLACE[0], "north": PLACE[1], "up": PLACE[2]}
ORDINARY = Bearing(**HERE, time=NOW + 0.5, bearing=123.4, sigma=0.7, strength=12.3, systematic=0.2)
RICH = replace(
    ORDINARY,
    mirror=56.6,
    elevation=10.0,
    elevation_sigma=2.0,
    alternatives=tuple((10.0 * k, 0.5) for k in range(14)),
    tone=101.5,
    tone_sigma=0.01,
    fainter=200.0,
    fainter_sigma=3.0,
)


def carried(measurements, progress=NOW + 1, *, moving=False, place=PLACE):
    frame = wire.encode(wire.Report(50_000_000, [wire.pack(m, moving=moving) for m in measurements], progress))
    return len(frame), wire.decode(frame, "gate", place)


def between(low, high):
    return st.floats(low, high)


def maybe(low, high):
    return st.none() | between(low, high)


COMMON = {key: st.just(value) for key, value in HERE.items()} | {
    "time": between(NOW, NOW + 9),
    "sigma": maybe(1e-7, 99),
}
MEASUREMENTS = st.one_of(
    st.builds(Bearing, **COMMON, bearing=between(0, 360), mirror=maybe(0, 360), elevation=maybe(-90, 90)),
    st.builds(Arrival, **COMMON, snr=maybe(-20, 120), bearing=maybe(0, 360), bearing_sigma=maybe(0.1, 90)),
    st.builds(Doppler, **COMMON, frequency=between(1, 2e4), line=st.none() | st.integers(0, 2), level=maybe(-300, 100)),
)


def test_sizes_of_whole_messages():
    assert carried([ORDINARY])[0] <= 64
    assert carried([RICH], moving=True)[0] <= 256
    readings = [Doppler(**HERE, time=NOW + k / 2, frequency=50 + k, sigma=0.1, line=200, level=-40.2) for k in range(6)]
    assert carried(readings, NOW + 3)[0] <= 16 * len(readings)


@settings(max_examples=60)
@given(st.lists(MEASUREMENTS, max_size=12), st.booleans(), maybe(0, 4e9))
def test_fusion_decodes_what_as_sent_gives_however_it_is_batched(measurements, moving, progress):
    heard = carried(measurements, progress, moving=moving, place=(0, 0, 0) if moving else PLACE)[1]
    assert heard.measurements == [wire.as_sent(m) for m in measurements]
    assert [wire.as_sent(m) for m in heard.measurements] == heard.measurements
    assert [m.time for m in heard.measurements] == [m.time for m in measurements]


def test_precision():
    sent = wire.as_sent(RICH)
    assert sent.bearing == pytest.approx(RICH.bearing, abs=2e-5)
    assert (sent.tone, sent.alternatives) == (RICH.tone, RICH.alternatives)
    assert wire.as_sent(replace(ORDINARY, bearing=359.9999999)).bearing == 0
    reading = wire.as_sent(Doppler(**HERE, time=NOW, frequency=48.123, sigma=0.0123, level=-61.4))
    assert (reading.frequency, reading.sigma) == (pytest.approx(48.123, rel=1e-7), pytest.approx(0.0123, rel=0.03))
    assert reading.level == -61


def test_every_field_of_every_kind_travels():
    assert set(rows.KINDS) == set(MEASUREMENT_KINDS.values())
    for cls, layout in zip(rows.KINDS, rows.LAYOUTS, strict=True):
        apart = {field.name for field in fields(cls)} - {field.name for field in layout}
        assert apart == {"node", "time", "east", "north", "up", "event"}


def test_fields_are_only_ever_appended():
    frozen = [
        "sigma bearing strength mirror elevation elevation_sigma alternatives systematic tone tone_sigma fainter "
        "fainter_sigma",
        "sigma frequency line level",
        "sigma snr bearing bearing_sigma",
    ]
    for layout, names in zip(rows.LAYOUTS, frozen, strict=False):
        assert [field.name for field in layout][: len(names.split())] == names.split()


def test_a_report_written_by_hand_from_the_documentation():
    run = bytes.fromhex("00000000 9a 00004842 98") + bytes.fromhex("0065cd1d 00 00004c42 00")
    items = [[0, -500_000_000, None, 0.5, 90.0], [2, 250, None, 0.25, 20.0], [-1, -250, 7, run]]
    heard = wire.decode(msgpack.packb([1, 0, 41, 1_780_000_001_000_000_000, items]), "gate", PLACE)
    assert (heard.first, heard.count, heard.progress, heard.last) == (41, 4, NOW + 1, False)
    assert heard.measurements == [
        Bearing(**HERE, time=NOW + 0.5, sigma=0.5, bearing=90),
        Arrival(**HERE, time=NOW + 0.50000025, sigma=0.25, snr=20),
        Doppler(**HERE, time=NOW + 0.5, sigma=1.0, frequency=50, line=7, level=-40),
        Doppler(**HERE, time=NOW + 1, frequency=51, line=7),
    ]


STATUS = wire.Status(
    echo=9,
    clock=NOW,
    levels=(-30.0, -200.0),
    faults={2: "dead"},
    spooled=3,
    spool_bytes=4096,
    spool_limit=8192,
    dropped={"age": 1, "size": 2, "disk": 3, "invalid": 4},
    gaps={"overflow": 5, "backlog": 6, "stall": 7, "clock": 8},
    problems=("No.",),
)
GOLDEN = [
    (
        wire.Report(7, [wire.pack(ORDINARY)], NOW + 1),
        "95010007cf18b3d491efccca00919b00d2e2329b00c0ca3f333333ca42f6cccdca4144cccdc0c0c0c0ca3e4ccccd",
    ),
    (wire.Report(8, [], NOW + 2, last=True), "95010108cf18b3d4922b67940090"),
    (STATUS, "9c010209cf18b3d491b432000092e2d1ff389192020003cd1000cd20009401020304940506070891a34e6f2e"),
    (wire.Ack(7, 1), "9401030701"),
    (wire.Ping(9), "93010409"),
]


@pytest.mark.parametrize(("message", "frozen"), GOLDEN)
def test_version_1_bytes(message, frozen):
    assert wire.encode(message).hex() == frozen


def test_status_replies_and_callers_come_back():
    assert wire.decode(wire.encode(STATUS), "gate", PLACE) == STATUS
    assert wire.decode(wire.encode(wire.Status(levels=(-math.inf, math.nan))), "gate", PLACE).levels == (-200, -200)
    assert [wire.decode_reply(wire.encode(m)) for m in (wire.Ack(7, 1), wire.Ping(9))] == [wire.Ack(7, 1), wire.Ping(9)]
    caller = wire.Caller("brücke", 2.0, b"12345678")
    assert caller.routing_id() == b"\x0112345678\x00\x00\x00\x40br\xc3\xbccke"
    assert wire.Caller.of(caller.routing_id()) == caller


def test_fields_of_a_later_version_are_passed_over():
    row = [2, 0, None, 0.25, 20.0, None, None, *[None] * 9, "new", {"more": [1]}]
    heard = wire.decode(msgpack.packb([1, 0, 1, 10**18, [row], "also new"]), "gate", PLACE)
    assert heard.measurements == [Arrival(**HERE, time=1e9, sigma=0.25, snr=20)]


@pytest.mark.parametrize(
    "row",
    [
        [0, 0, None, 1.0, math.nan],
        [0, 0, None, math.inf, 10.0],
        [0, 0, None, 0.0, 10.0],
        [0, 0, None, 1.0],
        [0, 0, None, 1.0, "10"],
        [0, 0, None, 1.0, 10.0, None, None, 91.0],
        [0, 0, b"\xff" * 24, 1.0, 10.0],
        [0, 2**63 - 1, None, 1.0, 10.0],
        [1, 0, None, 1.0, -50.0],
        [99, 0],
    ],
)
def test_a_bad_row_is_left_out_and_its_neighbour_kept(row):
    heard = wire.decode(msgpack.packb([1, 0, 1, 10**18, [[2, 0], row]]), "gate", PLACE)
    assert (heard.count, heard.measurements) == (2, [Arrival(**HERE, time=1e9)])


@pytest.mark.parametrize(
    "frame",
    [
        b"",
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb([2, 0, 1, None, []]),
        msgpack.packb([1, 0, -1, None, []]),
        msgpack.packb([1, 0, 1, None, [[2, 0]] * 257]),
        msgpack.packb([1, 0, 1, None, [], [[[[[[[[[]]]]]]]]]]),
        msgpack.packb([1, 0, 1, None, [], b"x" * MAX_MESSAGE_BYTES]),
    ],
    ids=["empty", "bottomless", "endless", "version", "negative", "too many", "too deep", "too long"],
)
def test_limits(frame):
    with pytest.raises(wire.Malformed):
        wire.decode(frame, "gate", PLACE)


def survives(frame):
    try:
        message = wire.decode(frame, "gate", PLACE)
    except wire.Malformed:
        return
    for measurement in getattr(message, "measurements", ()):
        assert {"time", "east", "north"} <= as_dict(measurement).keys()
        assert "nan" not in repr(measurement) and "inf" not in repr(measurement)
        assert wire.as_sent(measurement).time == measurement.time  # so the store can write it


SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.integers(-1, 4) | st.floats()
ODDITIES = st.sampled_from([b"", b"\xff" * 10, b"\x00" * 24, "text", [], [1], [[1, 2]], [[1]], [0.5, 0.5], {"a": 1}])
VALUES = st.lists(SCALARS | ODDITIES, max_size=11)


@settings(max_examples=100)
@given(st.integers(0, 4), VALUES, st.lists(st.tuples(st.integers(-1, 2), VALUES), max_size=2))
def test_any_structure_is_decoded_or_refused(kind, values, items):
    survives(msgpack.packb([1, kind, *values]))
    survives(msgpack.packb([1, 0, 1, None, [[code, 5, *rest] for code, rest in items]]))


@settings(max_examples=200)
@given(
    st.sampled_from([0, 1, 2]), st.lists(st.tuples(st.integers(0, 255), st.integers(0, 255)), min_size=1, max_size=4)
)
def test_any_damage_is_decoded_or_refused(which, changes):
    readings = [wire.pack(Doppler(**HERE, time=NOW, frequency=50.0, sigma=0.1, line=1))] * 3
    messages = [wire.Report(1, [wire.pack(RICH, moving=True)], NOW), wire.Report(1, readings, NOW), STATUS]
    frame = bytearray(wire.encode(messages[which]))
    for index, byte in changes:
        frame[index % len(frame)] = byte
    survives(bytes(frame))
    survives(bytes(frame[: changes[0][0]]))
