"""Entering and leaving zones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from soundpost_common.records import Track
from soundpost_common.site.zone import Zone
from soundpost_fusion.tracking.report import SILENCE
from soundpost_fusion.tracking.zones import ZoneWatch

YARD = Zone(name="yard", polygon=[(0, 0), (100, 0), (100, 100), (0, 100)])
HOOK = [(0, 0), (90, 0), (90, 60), (60, 60), (60, 30), (30, 30), (30, 90), (0, 90)]


def track(time, east, north=50.0, sigma=2.0, number=1):
    cov = ((sigma**2, 0), (0, sigma**2))
    return Track(time=time, east=east, north=north, cov=cov, method="", nodes=(), track=number, v_east=0, v_north=0)


def watched(zone, easts, **keys):
    watch = ZoneWatch([zone])
    records = [one for time, east in enumerate(easts) for one in watch.update(time, [track(time, east, **keys)])]
    return [(one.kind, one.time) for one in records]


def test_a_drive_through():
    assert watched(YARD, np.arange(-25, 130, 10)) == [("enter", 3), ("leave", 13)]


def test_dithering_on_the_edge_counts_once():
    easts = [-20, 20, *np.random.default_rng(0).uniform(-1.9, 1.9, 100), -20]
    assert watched(YARD, easts) == [("enter", 1), ("leave", 102)]
    assert len(watched(YARD.model_copy(update={"margin": 0}), easts)) > 20


def test_a_vague_track_can_enter_a_narrow_zone():
    lane = Zone(name="lane", polygon=[(0, 0), (10, 0), (10, 100), (0, 100)])
    assert watched(lane, [-50, 5, 60], sigma=20) == [("enter", 1), ("leave", 2)]


def test_a_track_that_ends_inside_leaves_and_the_counts_follow():
    watch = ZoneWatch([YARD])
    first, second = watch.update(0, [track(0, 50), track(0, 60, number=2)])
    assert [(one.inside, one.count) for one in (first, second)] == [(1, 1), (2, 2)]
    assert not watch.update(SILENCE, [track(SILENCE, 60, number=2)])
    (ended,) = watch.update(SILENCE + 1, [])
    assert (ended.kind, ended.track, ended.time, ended.ended, ended.inside, watch.idle) == (
        "leave",
        1,
        0,
        True,
        1,
        False,
    )
    assert [one.track for one in watch.finish()] == [2]
    assert watch.idle


@given(st.lists(st.tuples(st.integers(-20, 110), st.integers(-20, 110)), max_size=30), st.booleans())
def test_inside_agrees_with_matplotlib(points, clockwise):
    watch = ZoneWatch([Zone(name="hook", polygon=HOOK[::-1] if clockwise else HOOK, margin=0)])
    for time, point in enumerate(np.add(points, 0.5).tolist()):
        watch.update(time, [track(time, *point)])
        assert watch.idle != Path(HOOK).contains_point(point)


def test_a_track_that_comes_in_bursts_has_not_ended_between_them():
    watch, kinds = ZoneWatch([YARD]), []
    for now in range(600, 1201):
        burst = [track(time, 50) for time in range(now - 600, now - 300)] if now % 300 == 0 else []
        kinds += [record.kind for record in watch.update(now, burst)]
    assert kinds == ["enter"]


def test_a_track_that_ended_long_ago_leaves_before_the_next_enters():
    watch = ZoneWatch([YARD])
    watch.update(0, [track(0, 50)])
    records = watch.update(100, [track(100, 50, number=2)])
    assert [(one.kind, one.track, one.inside) for one in records] == [("leave", 1, 0), ("enter", 2, 1)]
