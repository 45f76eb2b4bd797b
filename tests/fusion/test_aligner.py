"""When the engine may advance, and whose clock is believed."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from soundpost_common.records import Arrival, Bearing
from soundpost_common.wire import Caller, Heard
from soundpost_fusion.service.aligner import Aligner
from soundpost_fusion.service.clocks import NodeClock, Reading, screened, site_reference

CLOCK, RECORDED, YEAR = 1_800_000_000.0, 1_780_000_000.0, 3e7


def play(aligner, nodes, seconds, start=0, run=1):
    """Each second, every node says its progress unless that is None. `nodes` holds (speed, progress at a time)."""
    decisions = []
    for now in range(start, start + seconds):
        for name, (speed, progress) in nodes.items():
            if (reached := progress(now)) is not None:
                aligner.hear(Caller(name, speed, run), Heard(1, 0, [], reached, False), now, CLOCK + now)
        decisions.append(aligner.decide(now, CLOCK + now))
    return decisions


def live(lag=0.0, silent=range(0)):
    return 0, lambda now: None if now in silent else CLOCK + now - lag


def playing(speed, begun=0, origin=RECORDED):
    return speed, lambda now: origin + (now - begun) * speed if now >= begun else None


def lags(decisions, start=0):
    return [CLOCK + now - decision.watermark for now, decision in enumerate(decisions, start)]


def test_the_slowest_node_sets_the_pace():
    assert lags(play(Aligner(3, 5, 1), {"a": live(), "b": live(2.5), "c": live(1)}, 4)) == [2.5] * 4


def test_a_silent_node_is_waited_for_once_and_not_for_long():
    found = lags(play(Aligner(3, 5, 1), {"a": live(), "b": live(), "c": live(silent=range(3, 15))}, 18))
    assert found == [0, 0, 0, 1, 2, 3, 4, 5, 6] + [0] * 9


def test_nodes_not_yet_heard_are_waited_for():
    assert lags(play(Aligner(3, 5, 1), {"a": live(), "b": live()}, 7)) == [math.inf] * 5 + [0, 0]


@pytest.mark.parametrize(
    "odd",
    [live(CLOCK), live(-YEAR), live(3600), (0, lambda now: CLOCK), playing(1), playing(1, origin=CLOCK + YEAR)],
    ids=["1970", "next year", "an hour slow", "stuck", "an old recording", "a recording of the future"],
)
def test_one_odd_node_neither_stalls_nor_poisons(odd):
    decisions = play(Aligner(3, 5, 1), {"odd": odd, "a": live(), "b": live()}, 30)
    assert lags(decisions)[7:] == [0] * 23 and not any(decision.rewound for decision in decisions)


def test_a_crawling_node_holds_the_others_only_so_far():
    found = lags(play(Aligner(2, 5, 1), {"a": live(), "b": (0, lambda now: CLOCK + now / 100)}, 40))
    assert max(found) <= 13 and found[-1] == 0


def test_a_long_snapshot_is_waited_for():
    slow = (0, lambda now: CLOCK + now // 60 * 60 + 30)
    decisions = play(Aligner(2, 5, 60), {"a": live(), "b": slow}, 200)
    assert all(decision.watermark <= slow[1](now) for now, decision in enumerate(decisions))
    assert lags(decisions)[185] == 0


@given(st.lists(st.integers(0, 4), min_size=3, max_size=3), st.sampled_from([1, 5, 200]))
def test_players_that_start_apart_lose_nothing(starts, speed):
    nodes = {str(index): playing(speed, begun) for index, begun in enumerate(starts)}
    decisions = play(Aligner(3, 5, 1), nodes, 30)
    expected = [RECORDED + (now - max(starts)) * speed if now >= max(starts) else -math.inf for now in range(30)]
    assert [decision.watermark for decision in decisions] == expected


def test_a_player_that_starts_late_is_waited_for_until_it_has_caught_up():
    decisions = play(Aligner(3, 5, 1), {"a": playing(5), "b": playing(5), "c": playing(5, begun=20)}, 60)
    assert decisions[30].watermark == decisions[20].watermark
    assert decisions[-1].watermark == RECORDED + 39 * 5 and not any(decision.rewound for decision in decisions)


def test_the_end_of_the_recordings_and_playing_them_again():
    aligner, nodes = Aligner(2, 5, 1), {"a": playing(5), "b": playing(5)}
    play(aligner, nodes, 10)
    aligner.hear(Caller("a", 5, 1), Heard(1, 0, [], RECORDED + 50, True), 10, CLOCK)
    assert not aligner.decide(10, CLOCK).ended
    aligner.hear(Caller("b", 5, 1), Heard(1, 0, [], RECORDED + 48, True), 10, CLOCK)
    ending = aligner.decide(10, CLOCK)
    assert (ending.ended, ending.watermark, aligner.decide(11, CLOCK).ended) == (True, RECORDED + 50, False)
    again = play(aligner, {"a": playing(5, 12), "b": playing(5, 13)}, 6, start=12, run=2)
    assert [decision.rewound for decision in again] == [None, RECORDED, None, None, None, None]
    assert again[-1].watermark == RECORDED + 20


def test_live_nodes_get_the_engine_back_from_the_future():
    decisions = play(Aligner(3, 5, 1, watermark=CLOCK + YEAR), {"a": live(), "b": live()}, 10)
    assert [decision.rewound for decision in decisions if decision.rewound] == [CLOCK]
    assert lags(decisions)[-1] == 0


def test_the_offset_is_bounded_by_the_quickest_exchange_and_follows_a_step():
    clock, own = NodeClock(), Reading(0, 0, 0)
    for now, (out, back) in enumerate([(0.3, 0.01), (0.004, 0.006), (0.02, 0.9)]):
        clock.observe(CLOCK + now + out + 0.2, CLOCK + now + out + back, out + back, now)
    assert (clock.best.offset, clock.best.round_trip) == pytest.approx((0.199, 0.01), abs=1e-6)
    assert 0.19 < clock.error(own) <= 0.2
    clock.observe(CLOCK + 3.05, CLOCK + 3.1, 0.1, 3)
    assert clock.error(own) == 0


@pytest.mark.parametrize(
    ("offsets", "expected"),
    [
        ([3600.001, 3600.002, 3600.003], 3600.002),
        ([0.001, 0.002, 500], 0.002),
        ([-CLOCK, -CLOCK, 0.01], 0),
        ([-100, -50, 20], 0),
        ([7], 0),
    ],
)
def test_the_site_keeps_the_time_that_most_nodes_agree_on(offsets, expected):
    assert site_reference([Reading(offset, 0.001, 0) for offset in offsets], CLOCK).offset == expected


def test_arrivals_are_widened_then_set_aside_and_bearings_last_longer():
    here = {"node": "a", "time": CLOCK, "east": 0, "north": 0}
    arrival, bearing = Arrival(**here, sigma=0.003), Bearing(**here, bearing=10)
    assert screened(arrival, 0, 0.05) == arrival
    assert screened(arrival, 0.004, 0.05).sigma == pytest.approx(0.005)
    assert [screened(arrival, 0.06, 0.05), screened(bearing, 0.9, 0.05)] == [None, bearing]
    assert screened(bearing, 1.1, 0.05) is None
