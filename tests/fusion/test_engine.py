import itertools
import math

import numpy as np
import pytest

from soundpost import Bearing, Doppler, Frame, Options
from soundpost_common.site.zone import Zone
from soundpost_fusion.engine import Engine
from soundpost_fusion.tracking.stage import Context
from support.sightings import SQUARE, START, circle, emitted, errors, observe

PATH = circle(50, 8)
BEARINGS = sorted(observe([PATH], SQUARE, np.arange(20) + 0.1, stagger=0.31, missed=0.1), key=lambda b: b.time)


def all_at_once(bearings, context, **keys):
    engine = Engine(context, **keys)
    for bearing in bearings:
        assert engine.add(bearing)
    return engine.finish()


@pytest.mark.parametrize("method", ["auto", "cauchy", "ekf"])
@pytest.mark.parametrize("seed", range(3))
def test_order_and_pace_of_delivery_do_not_matter(method, seed):
    rng, engine, estimates = np.random.default_rng(seed), Engine(Context(Options(method=method))), []
    cuts = [0, *sorted(rng.choice(len(BEARINGS), 12, replace=False)), len(BEARINGS)]
    for first, last in itertools.pairwise(cuts):
        if first < len(BEARINGS):
            estimates += engine.advance(BEARINGS[first].time)
        for index in rng.permutation(range(first, last)):
            assert engine.add(BEARINGS[index])
    assert len(estimates) > 5
    assert estimates + engine.finish() == all_at_once(BEARINGS, Context(Options(method=method)))


def test_late_and_timeless_measurements_are_turned_away():
    engine = Engine(Context())
    engine.advance(START + 5)
    assert not engine.add(BEARINGS[0])
    assert not engine.add(Bearing(node="n", east=0, north=0, bearing=1))
    assert not engine.add(Bearing(node="n", time=math.inf, east=0, north=0, bearing=1))
    assert engine.add(BEARINGS[-1])


def test_a_century_of_silence_is_skipped():
    later = observe([lambda time: PATH(time % 100)], SQUARE, 3e9 + 5 + np.arange(6.0))
    assert {record.track for record in all_at_once(BEARINGS + later, Context())} == {1, 2}


def test_it_carries_on_when_a_node_is_gone():
    found = all_at_once([b for b in BEARINGS if b.node != "n0" or b.time < START + 5], Context())
    assert found[-1].time > START + 18
    assert errors(found, PATH)[2:].max() < 6


def test_a_resumed_track_keeps_its_id():
    last = all_at_once([b for b in BEARINGS if b.time < START + 10], Context(track_ids=itertools.count(7)))[-1]
    resumed = Context(track_ids=itertools.count(8), resumed=(last,))
    found = all_at_once([b for b in BEARINGS if b.time > START + 12], resumed)
    assert {record.track for record in found} == {7}
    assert errors(found, PATH).max() < 6


def test_estimates_are_placed_on_the_globe():
    record = all_at_once(BEARINGS, Context(), frame=Frame(0.0, 10.0))[-1]
    assert record.latitude == pytest.approx(record.north / 110_574, rel=1e-4)
    assert record.longitude - 10 == pytest.approx(record.east / 111_319, rel=1e-4)


def test_a_resumed_track_does_not_enter_its_zone_again():
    zones = [Zone(name="all", polygon=[(-99, -99), (99, -99), (99, 99), (-99, 99)])]
    last = all_at_once([b for b in BEARINGS if b.time < START + 10], Context())[-1]
    found = all_at_once([b for b in BEARINGS if b.time > START + 12], Context(resumed=(last,)), zones=zones)
    assert [record.kind for record in found if record.kind != "track"] == ["leave"]


def test_frequencies_that_are_added_before_the_first_bearing_are_used_as_well():
    readings = []
    for b in BEARINGS:
        place, time = np.array([b.east, b.north]), b.time - START
        heard = 100 * (emitted(PATH, place, time + 0.01) - emitted(PATH, place, time - 0.01)) / 0.02
        readings.append(Doppler(node=b.node, time=b.time, east=b.east, north=b.north, frequency=heard, sigma=0.03))
    first, last, without = (
        [record for record in all_at_once(order, Context()) if record.kind == "track"]
        for order in (readings + BEARINGS, BEARINGS + readings, BEARINGS)
    )
    assert first == last != without
