import numpy as np
import pytest
from scipy.optimize import least_squares

from soundpost import Bearing, NoEstimate, Options, locate, locate_bearings
from support.bearings import squared_sigmas
from support.sightings import SQUARE, START, compass, errors, line, observe, rms, tracks

ROBUST = [Options(method="auto"), Options(method="cauchy")]


def bearings_to(source, places):
    return np.array([compass(np.subtract(source, place)) for place in places])


def wrapped(degrees):
    return (degrees + 180) % 360 - 180


@pytest.mark.parametrize("options", ROBUST)
@pytest.mark.parametrize("origin", [(0, 0), (500_000, 5_400_000)])
def test_exact_bearings_give_the_exact_place(options, origin):
    fix = locate_bearings(SQUARE + origin, bearings_to([12, -7], SQUARE), 1.0, options)
    assert fix.position - origin == pytest.approx([12, -7], abs=1e-3)
    assert (fix.nodes, fix.rejected, fix.time) == (("0", "1", "2", "3"), (), None)


def test_the_covariance_of_a_right_angle_is_range_times_sigma():
    fix = locate_bearings([[-100, 0], [0, -200]], [90, 0], 1.0)
    assert np.array(fix.cov) == pytest.approx(np.diag([200, 100]) ** 2 * np.radians(1) ** 2, rel=0.01, abs=1e-6)


@pytest.mark.parametrize("options", ROBUST)
def test_wild_bearings_are_named_and_cost_little(options):
    rng, found, oracle = np.random.default_rng(0), [], []
    for _ in range(40):
        places, source = rng.uniform(-100, 100, (9, 2)), rng.uniform(-50, 50, 2)
        bearings = bearings_to(source, places) + rng.normal(0, 1, 9)
        bearings[:3] += rng.uniform(30, 330, 3)
        fit = least_squares(lambda p, n=places, b=bearings: wrapped(bearings_to(p, n[3:]) - b[3:]), source)
        fix = locate_bearings(places, bearings, 1.0, options)
        found.append((np.linalg.norm(fix.position - source), fix.rejected == ("0", "1", "2")))
        oracle.append(np.linalg.norm(fit.x - source))
    assert np.median([error for error, _ in found]) < 1.15 * np.median(oracle)
    assert np.mean([named for _, named in found]) >= 0.9


@pytest.mark.parametrize(("sigma", "stated"), [(2.0, 2.0), (0.3, None), (8.0, None)])
def test_the_ellipse_is_honest_with_or_without_a_sigma(sigma, stated):
    rng, squared = np.random.default_rng(1), []
    places = 100 * np.array([[np.sin(k), np.cos(k)] for k in range(10)])
    for _ in range(60):
        fix = locate_bearings(places, bearings_to([10, 20], places) + rng.normal(0, sigma, 10), stated)
        squared.append(squared_sigmas(fix, [10, 20]))
    assert 0.8 < np.median(squared) < 2.2  # the median of chi-squared with two degrees of freedom is 1.39


@pytest.mark.parametrize("options", ROBUST)
@pytest.mark.parametrize(
    ("places", "bearings", "reason"),
    [
        ([[0, 0]], [10], "too_few_nodes"),
        ([[0, 0], [0, 0]], [10, 50], "too_few_nodes"),
        ([[0, 0], [100, 0]], [0, 0], "parallel"),
        ([[0, 0], [100, 0]], [0.1, 359.9], "parallel"),
        ([[0, 0], [100, 0]], [90, 270], "parallel"),
        ([[0, 0], [100, 0]], [330, 30], "behind"),
        ([[0, 0], [4000, 0]], [10, 350], "out_of_range"),
        ([[0, 0], [100, 0], [50, 100]], [45, 315, 100], "inconsistent"),
    ],
)
def test_bad_geometry_gives_the_reason(options, places, bearings, reason):
    with pytest.raises(NoEstimate) as refusal:
        locate_bearings(places, bearings, 1.0, options)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("options", ROBUST)
@pytest.mark.parametrize("its_bearing", [0, 100, 230])
def test_a_source_on_top_of_a_node_is_found_and_not_overrated(options, its_bearing):
    bearings = [its_bearing, *bearings_to(SQUARE[0], SQUARE[1:])]
    fix = locate_bearings(SQUARE, bearings, 1.0, options)
    assert np.linalg.norm(fix.position - SQUARE[0]) < 1
    assert np.linalg.eigvalsh(fix.cov).min() > 0.03**2


def test_elevations_give_a_height():
    places, source = np.c_[SQUARE, [0, 5, 2, 1]], np.array([10, 20, 60])
    rises = np.degrees(np.arcsin((source - places)[:, 2] / np.linalg.norm(source - places, axis=1)))
    assert locate_bearings(places, bearings_to(source, places), 1.0, elevations=rises).position == pytest.approx(source)
    assert locate_bearings(places, bearings_to(source, places), 1.0, Options(dimensions=2), elevations=rises).up is None
    with pytest.raises(NoEstimate, match="elevations"):
        locate_bearings(places, bearings_to(source, places), 1.0, Options(dimensions=3))


def linear(node, place, axis, source):
    both = sorted([(true := compass(np.subtract(source, place))), (2 * axis - true) % 360])
    return Bearing(node=node, east=place[0], north=place[1], bearing=both[0], mirror=both[1], sigma=1.0)


def test_mirrors_are_resolved_by_other_nodes_or_leave_no_answer():
    in_line = [linear("a", (0, 0), 90, (30, -60)), linear("b", (100, 0), 90, (30, -60))]
    assert list(locate(in_line)) == []
    [fix] = locate([*in_line, linear("c", (-50, -100), 0, (30, -60))])
    assert fix.position == pytest.approx([30, -60], abs=1e-3)


def test_the_cauchy_window_allows_for_travel_time():
    path = line([-200, 300], [30, 0])  # its sound is about a second old, in which it moves 30 m
    found = tracks(observe([path], 3 * SQUARE, np.arange(12.0), sigma=1e-3, stagger=0.2), method="cauchy")[2:]
    assert errors(found, path).max() < 0.05
    assert [(record.v_east, record.v_north) for record in found] == pytest.approx(np.tile([30, 0], (10, 1)), abs=0.05)
    assert found[-1].time < START + 11


def test_the_cauchy_window_rejects_a_node_that_points_elsewhere():
    path = line([-50, 0], [4, 1])
    found = tracks(observe([path], SQUARE, np.arange(25.0), offsets=[0, 40, 0, 0]), method="cauchy")[3:]
    assert rms(errors(found, path)) < 3
    assert {record.rejected for record in found} == {("n1",)}
