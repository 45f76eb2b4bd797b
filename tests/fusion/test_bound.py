"""The Cramér-Rao bound against closed forms."""

import numpy as np
import pytest

from soundpost_fusion.estimators.bearings.bound import cramer_rao


def test_two_nodes_at_right_angles_each_fix_one_axis():
    bound = cramer_rao([0, 0], [[0, -100], [-300, 0]], [2, 1])
    assert bound == pytest.approx(np.diag([100 * np.radians(2), 300 * np.radians(1)]) ** 2)


def test_determinant_is_the_sum_over_pairs_of_nodes():
    rng = np.random.default_rng(0)
    places, sigma = rng.uniform(-100, 100, (5, 2)), rng.uniform(1, 3, 5)
    angle, across = np.arctan2(places[:, 1], places[:, 0]), np.hypot(*places.T) * np.radians(sigma)
    pairs = np.sum(np.sin(angle[:, None] - angle) ** 2 / np.outer(across, across) ** 2) / 2
    assert np.linalg.det(cramer_rao([0, 0], places, sigma)) == pytest.approx(1 / pairs)


def test_a_grid_is_infinite_on_the_line_of_the_nodes_and_where_one_is_deaf():
    grid = np.array([[[200, 0], [50, 50]], [[50, -50], [50, 80]]])
    sigma = np.ones((2, 2, 2))
    sigma[1, 1, 0] = np.inf
    finite = np.isfinite(cramer_rao(grid, [[0, 0], [100, 0]], sigma)).all((-1, -2))
    assert finite.tolist() == [[False, True], [True, False]]


def test_height_needs_elevations():
    places = [[0, -100, 0], [-100, 0, 0]]
    assert np.isinf(cramer_rao([0, 0, 0], places, 1)).all()
    assert cramer_rao([0, 0, 0], places, 1, 2)[2, 2] == pytest.approx((100 * np.radians(2)) ** 2 / 2)
