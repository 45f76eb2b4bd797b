from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from soundpost import Doppler, Options, locate
from soundpost_fusion.tracking.auto.models import MOTIONS
from support.sightings import SQUARE, START, circle, compass, emitted, errors, inside, line, observe, rms, tracks

TIMES = np.arange(50) + 0.5
ROAD, BEND = line([-130, 20], [5, 0]), circle(50, 8)
ONE_SNAPSHOT = 1.9  # metres: the bound on a fix from SQUARE's four bearings of one degree, near its middle


def ids(records):
    return {record.track for record in records}


def corner(time):
    """East, a right-angled turn to the north, and a dead stop."""
    return np.array([min(6 * time - 60, 60), np.clip(6 * (time - 20), 0, 60)])


def test_the_motion_models_match_van_loans_method():
    models = MOTIONS["manoeuvring"]
    moves, noises = models.step(0.8, 1)
    for move, noise, sigma, memory in zip(moves, noises, models.acceleration, models.memory, strict=True):
        drift = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / memory]])
        both = expm(0.8 * np.block([[-drift, np.diag([0, 0, 2 * sigma**2 / memory])], [np.zeros((3, 3)), drift.T]]))
        assert move == pytest.approx(both[3:, 3:].T)
        assert noise == pytest.approx(both[3:, 3:].T @ both[:3, 3:], rel=1e-3)


@pytest.mark.parametrize("path", [ROAD, BEND, corner])
@pytest.mark.parametrize("motion", ["manoeuvring", "straight"])
def test_one_track_beats_single_fixes_whatever_the_prior(path, motion):
    found = tracks(observe([path], SQUARE, TIMES), motion=motion)
    assert (len(found), len(ids(found))) == (50, 1)
    assert rms(errors(found, path)) < ONE_SNAPSHOT
    assert inside(found, path) > 0.8
    assert (np.diff([record.time for record in found]) > 0).all()


def test_smoothing_uses_the_future():
    bearings = observe([BEND], SQUARE, TIMES)
    smooth = tracks(bearings, smooth=True)
    assert len(smooth) == 50
    assert rms(errors(smooth, BEND)) < 0.8 * rms(errors(tracks(bearings), BEND))
    assert inside(smooth, BEND) > 0.85


def test_a_long_smoothed_track_gives_every_step_once():
    found = tracks(observe([BEND], SQUARE, np.arange(620.0)), smooth=True)
    assert np.diff([record.time for record in found]) == pytest.approx(np.ones(619), abs=0.2)


def test_travel_time_is_allowed_for_at_utm_coordinates():
    origin = np.array([600_000, 5_000_000])
    path = line(np.add(origin, [-500, 100]), [40, 0])
    found = tracks(observe([path], 5 * SQUARE + origin, TIMES[:25], sigma=0.02))[5:]
    assert errors(found, path).max() < 1  # ignoring it would be 60 m
    assert (found[-1].v_east, found[-1].v_north) == pytest.approx((40, 0), abs=0.2)


@pytest.mark.parametrize("trouble", [{"stagger": 0.27, "missed": 0.3}, {"wild": 0.3}, {"offsets": [30, 0, 0, 0]}])
def test_late_missing_and_wild_bearings(trouble):
    found = tracks(observe([BEND], SQUARE, TIMES, **trouble))
    assert len(found) >= 47
    assert len(ids(found)) == 1
    assert rms(errors(found, BEND)) < 1.4 * ONE_SNAPSHOT


def test_a_node_that_points_elsewhere_is_named():
    found = tracks(observe([BEND], SQUARE, TIMES, offsets=[0, 0, 40, 0]))
    assert {(record.nodes, record.rejected) for record in found} == {(("n0", "n1", "n3"), ("n2",))}


def test_a_node_that_overrates_itself_comes_to_count_for_less():
    times = np.arange(120.0)
    good, poor = observe([BEND], SQUARE, times, sigma=0.3), observe([BEND], SQUARE, times, sigma=3, seed=1)
    others = [b for b in good if b.node != "n0"]
    found = tracks(others + [replace(b, sigma=0.3) for b in poor if b.node == "n0"])[40:]
    assert rms(errors(found, BEND)) < 1.2 * rms(errors(tracks(others)[40:], BEND))


@pytest.mark.parametrize("sigma", [0.2, 5])
def test_a_missing_sigma_is_learnt(sigma):
    bearings = observe([BEND], SQUARE, np.arange(100.0), sigma=sigma)
    told, learnt = tracks(bearings), tracks([replace(b, sigma=None) for b in bearings])
    assert 0.6 < np.sqrt(np.trace(learnt[-1].cov) / np.trace(told[-1].cov)) < 1.7


def test_a_track_coasts_then_falls_silent_and_is_recalled_by_its_id():
    found = tracks(observe([ROAD], SQUARE, np.r_[TIMES[:20], TIMES[32:]]))
    coasting = [record for record in found if not record.nodes]
    assert len(ids(found)) == 1
    assert 1 <= len(coasting) <= 3
    assert np.trace(coasting[-1].cov) > np.trace(coasting[0].cov)
    assert not [record for record in found if 24 < record.time - START < 30]


def test_a_source_that_returns_much_later_gets_a_new_id():
    assert ids(tracks(observe([BEND], SQUARE, np.r_[TIMES[:10], TIMES[:10] + 3600]))) == {1, 2}


@pytest.mark.parametrize("nodes", [2, 4])
def test_bearings_that_point_anywhere_give_no_track(nodes):
    assert tracks(observe([BEND], SQUARE[:nodes], np.arange(80.0), wild=1)) == []


def test_sources_keep_their_ids_through_a_crossing_without_ghosts():
    paths = [line([-120, 0], [4.5, 0.5]), line([5, -110], [0, 4.5])]
    found = tracks(observe(paths, SQUARE, TIMES, missed=0.1, wild=0.05))
    assert len(ids(found)) == 2
    for number in ids(found):
        own = [record for record in found if record.track == number]
        assert len(own) >= 46
        assert min(rms(errors(own, path)) for path in paths) < 2.5


def test_two_nodes_cannot_tell_two_sources_from_their_ghosts():
    assert tracks(observe([line([-15, 10], [0.2, 0]), line([20, 5], [0, 0.2])], SQUARE[:2], TIMES[:20])) == []


def test_a_large_site_gives_one_track_for_each_source():
    grid = 100.0 * np.array([(east, north) for east in range(14) for north in range(7)])
    paths = [circle(60, 8, (300, 300)), circle(60, 8, (1000, 300))]
    found = tracks(observe(paths, grid, TIMES[:6], sigma=1.5, hearing=400))
    assert (len(found), len(ids(found))) == (12, 2)
    assert errors(found, *paths).max() < 5


def test_mirrors_and_side_lobes_are_resolved():
    rng, bearings = np.random.default_rng(0), []
    for b in observe([BEND], SQUARE[:3], TIMES):
        if b.node == "n0":
            both = sorted([b.bearing, (180 - b.bearing) % 360], reverse=True)
            bearings.append(replace(b, bearing=both[0], mirror=both[1]))
        elif rng.random() < 0.4:
            bearings.append(replace(b, bearing=(b.bearing + 25) % 360, alternatives=((b.bearing, 0.5),)))
        else:
            bearings.append(replace(b, alternatives=(((b.bearing + 25) % 360, 0.5),)))
    found = tracks(bearings)
    assert len(found) >= 45
    assert rms(errors(found, BEND)) < 2.5


def test_a_fainter_source_keeps_a_drowned_node_useful():
    bearings = [
        replace(b, bearing=200.0, fainter=b.bearing, fainter_sigma=1.0) if b.node == "n1" and b.time > START + 10 else b
        for b in observe([BEND], SQUARE[:2], TIMES)
    ]
    found = tracks(bearings)
    assert len(found) == 50
    assert rms(errors(found, BEND)) < 3.5


def test_elevations_give_a_track_in_three_dimensions():
    path = line([-100, 20, 60], [4, 0, 0.5])
    found = tracks(observe([path], np.c_[SQUARE, [0, 2, 1, 0]], TIMES))
    assert rms(errors(found, path)) < 2
    assert found[-1].v_up == pytest.approx(0.5, abs=0.3)


@pytest.mark.parametrize("carrier", ["tone", "doppler"])
def test_the_doppler_shift_sharpens_the_velocity(carrier):
    bearings, rng, extra = observe([BEND], SQUARE, TIMES), np.random.default_rng(1), []
    for b in bearings:
        place, time = np.array([b.east, b.north]), b.time - START
        heard = 100 * (emitted(BEND, place, time + 0.01) - emitted(BEND, place, time - 0.01)) / 0.02
        heard += rng.normal(0, 0.03)
        if carrier == "tone":
            extra.append(replace(b, tone=heard, tone_sigma=0.03))
        else:  # one node has locked on the octave
            octave = 2 if b.node == "n1" else 1
            reading = {"frequency": heard * octave, "sigma": 0.03 * octave}
            extra += [b, Doppler(node=b.node, time=b.time, east=b.east, north=b.north, **reading)]

    def velocity_error(found):
        true = [(BEND(r.time - START + 0.01) - BEND(r.time - START - 0.01)) / 0.02 for r in found]
        return rms(np.array([(r.v_east, r.v_north) for r in found])[5:] - true[5:])

    assert velocity_error(tracks(extra)) < 0.4 * velocity_error(tracks(bearings))


def test_a_source_may_pass_right_over_a_node():
    path = line([-200, -70], [5, 0])
    found = tracks(observe([path], SQUARE, TIMES))
    assert (len(found), len(ids(found))) == (50, 1)
    assert errors(found, path)[15:35].max() < 4


def test_the_reason_for_no_track_is_logged(caplog):
    parallel = [replace(b, bearing=compass([0, 1])) for b in observe([ROAD], SQUARE[:2], TIMES[:5])]
    with caplog.at_level("INFO"):
        assert list(locate(parallel, Options())) == []
    assert "5 times (parallel)" in caplog.text


def test_a_generator_beside_one_node_does_not_capture_the_track():
    path, nodes = line([-120, -150], [6, 0]), np.array([[0, 0], [-110, -80], [0, 60]])
    bearings = [  # as the source lines up with two nodes, it also passes through the generator's direction
        replace(b, bearing=123.0) if b.node == "n1" and 14 < b.time - START < 27 else b
        for b in observe([path], nodes, TIMES[:35], sigma=0.4)
    ]
    assert errors(tracks(bearings), path).max() < 8


@pytest.mark.parametrize("motion", ["manoeuvring", "straight"])
def test_an_aircraft_is_followed_from_the_start(motion):
    path = line([-900, 300], [100, 0])
    found = tracks(observe([path], 5 * SQUARE, TIMES[:18]), motion=motion)
    assert len(found) >= 16
    assert rms(errors(found, path)) < 25


def test_a_track_that_keeps_fitting_badly_among_other_sources_is_hidden():
    """The first two sources pass close by each other, and the nodes miss one bearing in ten."""
    paths = [line([-14, 44], [-2.2, -4.6]), line([-8, 25], [1.2, -2.5]), line([79, -51], [-3.2, -0.4])]
    runs = [tracks(observe(paths, SQUARE, TIMES[:16], seed=seed, missed=0.1)) for seed in range(8)]
    misses = errors([record for found in runs for record in found], *paths)
    assert np.sum(misses < 12) > 150
    assert np.mean(misses > 12) < 0.22
