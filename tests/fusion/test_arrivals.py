"""The solver for times of arrival, against closed forms, bounds and independent optimisers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.arrivals import locate_event
from soundpost_fusion.estimators.arrivals.heard import Heard, bearing_jacobian, range_jacobian
from soundpost_fusion.estimators.arrivals.starts import all_starts
from soundpost_fusion.options import Options
from support.bangs import EPOCH, SPEED, arrival, heard, ring, stream
from support.bearings import squared_sigmas

FLAT, SOLID = Options(), Options(dimensions=3)
HILLY = ring(9, 60) + np.outer([0, 12, 3, 18, 7, 0, 15, 2, 9], [0, 0, 1])
ROW = np.outer([-90.0, -40, 0, 35, 100], [1, 0, 0])


def refusal(arrivals, options=FLAT):
    with pytest.raises(NoEstimate) as caught:
        locate_event(arrivals, options)
    return caught.value.reason


def test_jacobians_match_finite_differences():
    model, state = Heard.of(heard(HILLY, [5, 5], bearing=10.0), SOLID), np.array([[21.0, -13, 6, 4]])

    def predicted(at):
        offset, distance = model.offsets(at)
        return -np.stack([model.residuals(at, distance), model.bearing_residuals(offset)])[:, 0]

    numeric = np.stack([(predicted(state + step) - predicted(state - step)) / 2e-5 for step in 1e-5 * np.eye(4)], -1)
    offset, distance = model.offsets(state)
    assert range_jacobian(offset, distance)[0] == pytest.approx(numeric[0], abs=1e-6)
    assert bearing_jacobian(offset)[0] == pytest.approx(numeric[1], abs=1e-6)


@pytest.mark.parametrize(("options", "up"), [(FLAT, HILLY[:, 2].mean()), (SOLID, 40)])
def test_every_smallest_set_has_the_source_as_one_of_its_roots(options, up):
    source = np.array([20, -10, up])
    model = Heard.of(heard(HILLY, source), options)
    errors = np.linalg.norm(all_starts(model)[..., :3] + model.origin - source, axis=2).min(1)
    assert np.percentile(errors, 95) < 0.02


@pytest.mark.parametrize("method", ["auto", "ls", "cauchy"])
def test_exact_times_give_the_source_in_utm_coordinates(method):
    shift = np.array([612_000.0, 5_430_000, 1500])
    source = shift + np.array([25, -30, 33])
    event = locate_event(heard(HILLY + shift, source, 7.0), Options(dimensions=3, method=method))
    assert event.position == pytest.approx(source, abs=0.01)
    assert (event.time - EPOCH, event.method) == (pytest.approx(7, abs=1e-4), method)


@pytest.mark.parametrize("sigma", [None, 1e-4])
def test_three_nodes_give_a_position_with_an_honest_ellipse(sigma):
    rng = np.random.default_rng(6)
    for seed in range(10):
        source = rng.uniform(-15, 15, 2)
        event = locate_event(heard(ring(3, 60, seed), source, 0, rng.normal(0, 1e-4, 3), sigma=sigma), FLAT)
        assert np.linalg.norm(event.position - source) < min(0.3, 4 * np.sqrt(np.trace(event.cov)))


def test_three_nodes_state_both_positions_that_fit():
    places, source = np.array([[0.0, 0, 0], [100, 0, 0], [0, 100, 0]]), np.array([-15.0, -10])
    event = locate_event(heard(places, source, sigma=1e-5), FLAT)
    both = np.array([event.position, event.mirror])
    first, second = np.linalg.norm(both[:, None] - places[:, :2], axis=2)
    assert np.ptp(first - second) < 0.05
    assert np.linalg.norm(both - source, axis=1).min() < 0.1 < 5 < np.linalg.norm(both[0] - both[1])


def test_heights_count_in_two_dimensions():
    event = locate_event(heard(HILLY, [30, 20, 0]), FLAT)
    assert event.up is None
    assert event.position == pytest.approx([30, 20], abs=0.02)


@pytest.mark.parametrize(("method", "loss"), [("ls", "linear"), ("cauchy", "cauchy")])
def test_the_papers_estimators_agree_with_scipy(method, loss):
    errors = np.random.default_rng(1).normal(0, 1e-4, 9) + 0.02 * (np.arange(9) == 4)
    arrivals = heard(HILLY, [10, 20, 30], 0, errors, sigma=1e-4)
    ranges = SPEED * np.array([a.time - EPOCH for a in arrivals])
    fit = least_squares(
        lambda q: np.linalg.norm(HILLY - q[:3], axis=1) + q[3] - ranges,
        [10, 20, 30, 0],
        loss=loss,
        f_scale=2.385e-4 * SPEED,
    )
    event = locate_event(arrivals, Options(dimensions=3, method=method))
    assert event.position == pytest.approx(fit.x[:3], abs=0.03)
    assert event.rejected == (("n4",) if method == "cauchy" else ())


@pytest.mark.parametrize(("sigma", "radius", "stated"), [(1e-4, 50, True), (1e-4, 50, False), (0.02, 700, False)])
def test_with_wild_times_the_error_nears_the_bound_and_the_ellipse_is_honest(sigma, radius, stated):
    rng, places, source = np.random.default_rng(2), ring(12, radius), np.array([0.3, -0.2]) * radius
    errors, inside = [], []
    for _ in range(60):
        noise = np.append(rng.normal(0, sigma, 9), rng.uniform(0.3, 2, 3))
        event = locate_event(heard(places, source, 0, noise, sigma=sigma if stated else None), FLAT)
        errors.append(event.position - source)
        inside.append(squared_sigmas(event, source) < 5.991)
    toward = source - places[:9, :2]
    jacobian = np.column_stack([toward / np.linalg.norm(toward, axis=1)[:, None], np.ones(9)])
    bound = np.trace(np.linalg.inv(jacobian.T @ jacobian)[:2, :2]) * (sigma * SPEED) ** 2
    assert np.mean(np.square(errors).sum(1)) < 1.8 * bound
    assert np.mean(inside) >= 0.85
    breeze = 0 if stated else 2 * radius / SPEED  # metres that 2 m/s would carry the sound unseen
    assert np.trace(event.cov) < 8 * bound + breeze**2


@pytest.mark.parametrize("count", [4, 8])
def test_a_sigma_that_is_far_too_hopeful_widens_the_ellipse(count):
    errors = np.random.default_rng(4).normal(0, 0.005, count)
    event = locate_event(heard(ring(count, 300), [40, 10], 0, errors, sigma=2e-5), FLAT)
    assert len(event.nodes) == count
    assert np.linalg.norm(event.position - [40, 10]) < 3 * np.sqrt(np.trace(event.cov))


def test_a_nodes_echo_is_passed_over():
    places = ring(5, 80)
    event = locate_event([*heard(places, [9, 4]), arrival(places, 2, 0.6), arrival(places, 0, -0.4)], FLAT)
    assert event.position == pytest.approx([9, 4], abs=0.01)
    assert (len(event.nodes), event.rejected) == (5, ())


@pytest.mark.parametrize("apart", [0, 1e-5])
def test_rows_that_are_listed_twice_give_the_same_event(apart):
    places = ring(6, 80)
    event = locate_event(heard(places, [9, 4], sigma=1e-4) + heard(places, [9, 4], apart, sigma=1e-4), FLAT)
    assert event.position == pytest.approx([9, 4], abs=0.01)
    assert (len(event.nodes), event.rejected) == (6, ())


def blown(places, source, wind, speed=SPEED, errors=0.0):
    travel = np.zeros(len(places))
    for _ in range(20):
        travel = np.linalg.norm(places[:, :2] - source - np.outer(travel, wind), axis=1) / speed
    return [arrival(places, index, time) for index, time in enumerate(travel + errors)]


@pytest.mark.parametrize(("count", "source"), [(4, [60, -40]), (8, [60, -40]), (8, [500, 300])])
def test_the_ellipse_allows_for_a_breeze_and_a_temperature_that_were_not_stated(count, source):
    rng, squared = np.random.default_rng(5), []
    for seed in range(40):
        air = rng.normal(0, 2, 2), rng.normal(SPEED, 1.7)
        event = locate_event(blown(ring(count, 400, seed), source, *air, rng.normal(0, 5e-4, count)), FLAT)
        squared.append(squared_sigmas(event, source))
    assert np.mean(np.array(squared) < 5.991) >= 0.85
    assert np.median(squared) > 0.3  # of 1.39 for an exact covariance: it is not simply huge


def test_wind_is_allowed_for():
    source = np.array([60.0, -40])
    arrivals = blown(ring(6, 300), source, [8, -5])
    assert locate_event(arrivals, Options(wind=(8, -5))).position == pytest.approx(source, abs=0.01)
    assert np.linalg.norm(locate_event(arrivals, FLAT).position - source) > 3


def test_two_arrays_locate_a_bang():
    first, second = heard(np.array([[0.0, 0, 0], [100, 0, 0]]), [100, 100])
    event = locate_event([replace(first, bearing=45.0), replace(second, bearing=0.0)], FLAT)
    assert event.position == pytest.approx([100, 100], abs=0.1)
    assert refusal([first, second]) == "too_few_nodes"


def test_a_row_of_nodes_states_the_mirror_image_unless_a_bearing_decides():
    arrivals = heard(ROW, [20, 50], sigma=1e-4)
    event = locate_event(arrivals, FLAT)
    assert sorted([event.north, event.mirror[1]]) == pytest.approx([-50, 50], abs=0.05)
    arrivals[2] = replace(arrivals[2], bearing=22.0)
    event = locate_event(arrivals, FLAT)
    assert (event.north, event.mirror) == (pytest.approx(50, abs=0.05), None)


def test_level_nodes_put_a_source_above_them_and_state_its_image():
    event = locate_event(heard(ring(7, 60), [10, 5, 30], sigma=1e-4), SOLID)
    assert (event.up, event.mirror[2]) == pytest.approx((30, -30), abs=0.05)


def test_a_source_in_the_plane_of_the_nodes_has_a_wide_but_finite_height():
    event = locate_event(heard(ring(7, 60), [10, 5, 0], sigma=1e-4), SOLID)
    assert event.position[:2] == pytest.approx([10, 5], abs=0.05)
    assert abs(event.up) < 2 * np.sqrt(event.cov[2][2]) < 20
    assert event.cov[2][2] > 100 * event.cov[0][0]


def test_hopeless_layouts_are_refused():
    noise = np.random.default_rng(3).normal(0, 1e-3, 6)
    assert refusal(heard(ROW, [20, 50, 9], sigma=1e-4), SOLID) == "unobservable"
    assert refusal(heard(ROW, [400, 0], sigma=1e-4)) == "unobservable"
    assert refusal(heard(np.zeros((4, 3)), [20, 50])) == "unobservable"
    assert refusal(heard(ring(6, 20), [3000, 2000], 0, noise, sigma=1e-3)) in ("unobservable", "out_of_range")
    assert refusal(heard(ring(6, 300), [900, 0]), Options(max_range=200)) == "out_of_range"
    assert refusal(heard(ring(3, 50), [0, 0, 9]), SOLID) == "too_few_nodes"


def test_times_that_were_rounded_to_seconds_do_not_put_the_sound_in_the_middle():
    rounded = [replace(one, time=round(one.time)) for one in heard(ring(6, 80), [50, 30])]
    assert refusal(rounded) == "unobservable"
    assert stream(rounded) == []


def test_times_that_agree_on_nothing_are_refused():
    assert refusal(heard(ring(4, 100), [0, 0], 0, [0, 0.02, 0.05, 0.45])) == "inconsistent"
    assert refusal(heard(ring(3, 100), [0, 0], 0, [0, 5, 11])) in ("too_few_nodes", "inconsistent")
