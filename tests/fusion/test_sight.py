import numpy as np
import pytest
from scipy.optimize import brentq

from soundpost_common.geometry import compass_degrees, direction, turn, wrap
from soundpost_fusion.estimators.sight import sight

SPEED = 343.0


def scene(order, dimensions):
    rng = np.random.default_rng(order + dimensions)
    motion = rng.normal(size=(order, dimensions)) * np.array([[100], [20], [1]])[:order]
    return motion, rng.uniform(-300, 300, (5, dimensions)), rng.uniform(-2, 2, 5)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_time_of_emission_solves_the_travel_equation(order):
    motion, places, heard = scene(order, 3)

    def where(time):
        return np.array([1, time, time**2 / 2])[:order] @ motion

    roots = [
        brentq(lambda e, p=place, t=time: np.linalg.norm(where(e) - p) - SPEED * (t - e), time - 10, time)
        for place, time in zip(places, heard, strict=True)
    ]
    seen = sight(motion, places, heard, SPEED)
    assert seen.emitted == pytest.approx(roots, abs=1e-6)
    assert seen.offset == pytest.approx(np.array([where(root) for root in roots]) - places, abs=1e-4)


@pytest.mark.parametrize(
    ("quantity", "order", "dimensions"),
    [("bearing", order, size) for order in (1, 2, 3) for size in (2, 3)]
    + [("elevation", order, 3) for order in (1, 2, 3)]
    + [("doppler", 2, 2), ("doppler", 2, 3)],
)
def test_jacobians_match_finite_differences(quantity, order, dimensions):
    motion, places, heard = scene(order, dimensions)
    nudges = 1e-5 * np.eye(motion.size).reshape(-1, *motion.shape)
    ahead, behind = (getattr(sight(motion + sign * nudges, places, heard, SPEED), quantity) for sign in (1, -1))
    jacobian = getattr(sight(motion, places, heard, SPEED), f"{quantity}_jacobian")()
    assert jacobian == pytest.approx((ahead - behind).T / 2e-5, abs=2e-7)


def test_doppler_is_the_textbook_ratio():
    seen = sight(np.array([[0.0, 0], [20, 0]]), np.array([[500.0, 0], [-500, 0]]), np.zeros(2), SPEED)
    assert seen.doppler == pytest.approx([SPEED / (SPEED - 20), SPEED / (SPEED + 20)])


def test_bearings_run_clockwise_from_north():
    seen = sight(np.zeros((1, 2)), np.array([[0.0, -1], [-1, 0], [0, 1], [1, 0]]), np.zeros(4), SPEED)
    assert [compass_degrees(angle) for angle in seen.bearing] == pytest.approx([0, 90, 180, 270])
    assert direction(np.pi / 2) == pytest.approx([1, 0])
    assert turn([0, 1, 5], np.pi / 2) == pytest.approx([1, 0, 5])
    assert wrap(np.radians(350)) == pytest.approx(np.radians(-10))
    assert compass_degrees(-1e-20) == 0
