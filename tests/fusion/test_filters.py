"""The filters' steps against Stone Soup's, and against each other where they should agree."""

import importlib

import numpy as np
import pytest

from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.filters import kalman, particle
from support.bearings import SQUARE, heard
from support.system import CHECKOUT

INSTANT = 1e9  # m/s, as Stone Soup's model has no travel time
START = kalman.Gaussian(np.array([[-125.0, 10], [9, 1]]), np.diag([100.0, 100, 9, 9]))


def scans(count, noise=1.0):
    rng = np.random.default_rng(0)
    for time in range(1, count + 1):
        bearings = [heard(rng, f"n{k}", p, time, [10 * time - 120, 15], noise=noise) for k, p in enumerate(SQUARE)]
        bearings = bearings[time % 3 :]
        yield bearings, Sightings.of(bearings, INSTANT, epoch=time, origin=np.zeros(2))


@pytest.mark.parametrize("unscented", [False, True])
def test_kalman_filters_agree_with_stone_soup(unscented, monkeypatch):
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import ExtendedKalmanUpdater, UnscentedKalmanUpdater

    monkeypatch.syspath_prepend(CHECKOUT)
    soup = importlib.import_module("benchmarks._stone_soup")
    swap = np.ix_(soup.ORDER, soup.ORDER)
    ours, theirs = START, GaussianState(START.motion.ravel()[soup.ORDER], START.cov[swap], soup.moment(0))
    predictor = KalmanPredictor(soup.steady_velocity(0.5))
    updater = UnscentedKalmanUpdater(alpha=1, beta=0, kappa=1) if unscented else ExtendedKalmanUpdater()
    update = kalman.unscented_update if unscented else kalman.extended_update
    slack = 0.02 if unscented else 1e-4  # its state has another order, so its Cholesky factor gives other sigma points
    for bearings, sightings in scans(25):
        ours, _ = update(kalman.predict(ours, 1.0, 0.5), sightings, np.inf)
        detection = soup.joint_detection(bearings)
        theirs = updater.update(SingleHypothesis(predictor.predict(theirs, timestamp=detection.timestamp), detection))
        assert ours.motion.ravel()[soup.ORDER] == pytest.approx(np.array(theirs.mean, float).ravel(), abs=slack)
        assert ours.cov[swap] == pytest.approx(np.array(theirs.covar, float), abs=slack)


@pytest.mark.parametrize("update", [kalman.extended_update, kalman.unscented_update])
def test_covariance_stays_positive_definite_under_nearly_exact_bearings(update):
    state = START
    for _, sightings in scans(25, noise=1e-4):
        state, _ = update(kalman.predict(state, 1.0, 1e-3), sightings, np.inf)
        assert np.linalg.eigvalsh(state.cov).min() > 0
    assert state.motion[0] == pytest.approx([130, 15], abs=0.01)


@pytest.mark.parametrize("noise", [1.0, 0.05])
def test_particles_match_the_kalman_posterior_where_it_is_nearly_gaussian(noise):
    rng = np.random.default_rng(0)
    state, cloud = START, particle.scatter(START, rng)
    for _, sightings in scans(12, noise):
        state, _ = kalman.unscented_update(kalman.predict(state, 1.0, 0.5), sightings)
        cloud, _ = particle.update(particle.predict(cloud, 1.0, 0.5, rng), sightings, 1e-4, rng)
    summary, sigmas = particle.summary(cloud), np.sqrt(state.cov.diagonal())
    assert (np.abs(summary.motion - state.motion).ravel() < 0.4 * sigmas).all()
    assert np.sqrt(summary.cov.diagonal()) == pytest.approx(sigmas, rel=0.2)


def test_systematic_resampling_gives_each_index_its_share_to_within_one():
    rng = np.random.default_rng(0)
    weights = rng.random(50) * (rng.random(50) < 0.7)
    counts = np.bincount(particle.systematic(weights, 333, rng), minlength=50)
    assert np.abs(counts - 333 * weights / weights.sum()).max() < 1


def test_two_half_steps_predict_what_one_whole_step_does():
    whole, halves = kalman.predict(START, 3.0, 2.0), kalman.predict(kalman.predict(START, 1.5, 2.0), 1.5, 2.0)
    assert halves.cov == pytest.approx(whole.cov)
    assert whole.motion[0] == pytest.approx([-98, 13])
