import numpy as np
import pytest

from soundpost_common.errors import InputError
from soundpost_fusion.estimators.doppler import pass_bound
from soundpost_fusion.estimators.doppler.model import advanced, forwards, hear, mirrored
from support.doppler import SOUND, TRIO, drive, shift

TIMES = np.linspace(-10, 10, 21)
PLACES = np.tile([20.0, -30.0, 0.0], (len(TIMES), 1))


@pytest.mark.parametrize(("speed", "radius"), [(14, 85), (14, -2000), (110, 900), (30, 1e12)])
def test_factor_is_the_rate_of_the_time_of_emission(speed, radius):
    state = np.array([[5, 7, speed, np.radians(130), 1 / radius]])
    truth = shift(drive(speed, 130, radius, (5, 7), 0), PLACES[0, :2], TIMES)
    assert hear(state, TIMES, PLACES, SOUND).factor[0] == pytest.approx(truth, abs=1e-5)


def test_head_on_gives_the_classical_shift():
    heard = hear(np.array([[20.0, -30, 34.3, 0, 0]]), TIMES, PLACES, SOUND)
    assert heard.factor[0, [0, -1]] == pytest.approx([1 / 0.9, 1 / 1.1])


@pytest.mark.parametrize("curvature", [0.0, 1e-7, -0.012])
@pytest.mark.parametrize("steps", [0, 6])
def test_jacobians_match_finite_differences(curvature, steps):
    state, nudges = np.array([5, 7, 25, 2.0, curvature, 20]), np.array([1e-3, 1e-3, 1e-3, 1e-5, 1e-6, 1e-3])
    places = PLACES + np.array([0, 0, 6])
    exact = hear(state[None], TIMES, places, SOUND, steps=steps, jacobian=True)
    above, below = (hear(state + sign * np.diag(nudges), TIMES, places, SOUND, steps=steps) for sign in (1, -1))
    for name in ("factor", "emitted"):
        numeric = (getattr(above, name) - getattr(below, name)) / (2 * nudges[:, None])
        error = np.abs(getattr(exact, f"{name}_jacobian")[0] - numeric).max(1)
        assert (error <= 1e-4 * np.abs(numeric).max(1)).all()


def test_a_quarter_circle_to_the_left():
    assert advanced(np.array([0, 0, 10, 0, 0.01]), 5 * np.pi) == pytest.approx([-100, 100, 10, -np.pi / 2, 0.01])


def test_a_negative_speed_is_the_same_path_forwards():
    state = np.array([3, 4, -12, 1, 0.01])
    assert forwards(state)[2] == 12
    assert advanced(forwards(state), 7)[:2] == pytest.approx(advanced(state, 7)[:2])


def test_nodes_in_a_line_hear_the_mirror_image_alike():
    places = np.array([[0.0, 5, 0], [30, 25, 0], [60, 45, 0]])
    state = np.array([10, -20, 14, 1, 0.01])
    both = np.array([state, mirrored(state, places)])
    factors = hear(both, np.array([-3.0, 1, 4]), places, SOUND).factor
    assert factors[0] == pytest.approx(factors[1])
    assert np.linalg.norm(both[0, :2] - both[1, :2]) > 30


def test_bound_is_the_inverse_of_the_numerical_information():
    def heard(east, north, speed, course, curvature, pitch):
        path = drive(speed, course, 1 / curvature, (east, north), 0)
        return pitch * np.concatenate([shift(path, place, TIMES) for place in TRIO])

    truth, nudges = np.array([0, 0, 14, 90, 1 / 85, 100]), np.diag([0.01, 0.01, 0.01, 0.01, 1e-5, 0.01])
    slopes = np.array([(heard(*truth + nudge) - heard(*truth - nudge)) / (2 * nudge.sum()) for nudge in nudges]) / 0.5
    bound = pass_bound(TRIO, TIMES, position=(0, 0), speed=14, course=90, curvature=1 / 85, frequency=100, sigma=0.5)
    assert bound == pytest.approx(np.linalg.inv(slopes @ slopes.T)[:5, :5], rel=0.02)


def test_bound_of_one_node_is_huge_and_bad_input_is_named():
    scene = {"position": (0, 0), "speed": 14, "course": 90, "frequency": 100, "sigma": 0.5}
    assert 1e6 < np.trace(pass_bound(TRIO[:1], TIMES, **scene)[:2, :2]) < np.inf
    with pytest.raises(InputError, match="east, north"):
        pass_bound([1, 2, 3], TIMES, **scene)
