"""One set of demands on every one of the papers' bearing methods, and checks of single methods against theory."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import norm

from soundpost_common.errors import NoEstimate
from soundpost_fusion.estimators.bearings import SOLVERS
from soundpost_fusion.estimators.bearings.bound import cramer_rao
from soundpost_fusion.estimators.bearings.fix import locate_fix
from soundpost_fusion.estimators.bearings.m_estimators import best_bound, huber_family, tukey_family
from soundpost_fusion.estimators.filters import intensity
from soundpost_fusion.methods import routes
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.stage import Context
from support.bearings import SQUARE, Listener, drive, heard, squared_sigmas, wild

FITS = [name for name in SOLVERS if name != "auto"]
FILTERS = ["ekf", "ukf", "pf"]
ROBUST = ["cauchy", "cauchy-plain", "huber", "tukey", "huber-ple", *FILTERS]
UTM = np.array([500_000.0, 6_000_000])
EPOCH = 1_780_000_000.0
every_method = pytest.mark.parametrize("method", FITS + FILTERS)


def road(time):
    """Eastward, through due north of two nodes and due south of the others."""
    return np.array([12.0 * time - 130, 15])


def listen(path=road, times=range(22), nodes=SQUARE, **fields):
    """Each node keeps its own rhythm, and misses one snapshot in five."""
    rng = np.random.default_rng(2)
    moments = [(k, time + 0.1 + 0.22 * k) for time in times for k in range(len(nodes)) if rng.random() < 0.8]
    return [heard(rng, f"n{k}", nodes[k], time, path, **fields) for k, time in moments]


def follow(method, bearings, listener=None, resumed=(), **options):
    context = Context(Options(method=method, **options), listener or Listener(), itertools.count(7), resumed)
    return drive(routes(context.options)[0].make(context), bearings)[0]


def rmse(tracks, path=road):
    return np.sqrt(np.mean([np.sum((track.position - path(track.time)) ** 2) for track in tracks]))


@every_method
def test_follows_unsynchronised_bearings_through_north_with_an_honest_covariance(method):
    tracks = follow(method, listen())
    assert len(tracks) >= 20
    assert {(track.track, track.method) for track in tracks} == {(7, method)}
    assert rmse(tracks[2:]) < 3  # the sound's travel time alone would cost 5 m
    assert all(np.linalg.eigvalsh(track.cov).min() > 0 for track in tracks)
    assert 0.5 < np.mean([squared_sigmas(track, road(track.time)) for track in tracks]) < 4
    assert np.median([track.v_east for track in tracks]) == pytest.approx(12, abs=0.7)


@every_method
def test_is_the_same_at_utm_coordinates_and_unix_times(method):
    near = listen(times=range(6))
    far = [replace(b, east=b.east + UTM[0], north=b.north + UTM[1], time=b.time + EPOCH) for b in near]
    here, there = (np.array([track.position for track in follow(method, each)]) for each in (near, far))
    assert there - UTM == pytest.approx(here, abs=0.3 if method == "pf" else 1e-3)


@every_method
def test_a_prior_on_the_motion_helps(method):
    bearings = listen(lambda _: road(9), range(14))
    spreads = [np.trace(follow(method, bearings, motion=m)[-1].cov) for m in ("still", "straight", "manoeuvring")]
    assert spreads == sorted(spreads)
    assert spreads[0] < spreads[2] / 3


@every_method
def test_finds_a_height_from_elevations_at_some_nodes(method):
    def climb(time):
        return np.array([6.0 * time - 30, 15, 50 + 2 * time])

    bearings = listen(climb, range(10), np.c_[SQUARE, [0, 5, -3, 0]])
    tracks = follow(method, [replace(b, elevation=None) if b.node == "n3" else b for b in bearings])
    assert rmse(tracks[3:], climb) < 4


@every_method
def test_chooses_between_mirrors_and_estimates_a_missing_sigma(method):
    bearings = listen(times=range(6, 14), noise=0.5, sigma=None)
    turned = [replace(b, bearing=(180 - b.bearing) % 360, mirror=b.bearing) if b.node == "n1" else b for b in bearings]
    tracks = follow(method, turned)[3:]
    assert rmse(tracks) < 2
    assert np.trace(tracks[-1].cov) < 3**2


@every_method
@pytest.mark.parametrize("nodes", [SQUARE[:1], np.array([[-400.0, 15], [-600, 15]])], ids=["one node", "in line"])
def test_gives_a_reason_where_there_is_no_position(method, nodes):
    listener = Listener()
    assert follow(method, listen(times=range(5), nodes=nodes, noise=1e-4, sigma=1), listener) == []
    assert len(listener.reasons) >= 4


@every_method
def test_starts_a_new_track_after_a_silence_and_resumes_an_old_one_after_a_restart(method):
    def elsewhere(time):
        return np.array([40.0, 3.0 * (110 - time)])

    tracks = follow(method, listen(times=range(5)) + listen(elsewhere, range(100, 106)))
    assert [track.track for track in (tracks[0], tracks[-1])] == [7, 8]
    assert rmse(tracks[-3:], elsewhere) < 4
    resumed = follow(method, listen(elsewhere, range(107, 111)), resumed=(replace(tracks[-1], track=3),))
    assert {track.track for track in resumed} == {3}


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_that_has_lost_the_source_starts_again(method):
    def jumping(time):
        return road(time) + np.array([-90, 50]) * (time > 10)

    tracks = follow(method, listen(jumping, range(26)))
    assert rmse([track for track in tracks if track.time > 19], jumping) < 4


@pytest.mark.parametrize("method", ROBUST)
def test_names_a_node_that_points_anywhere(method):
    rng = np.random.default_rng(0)
    tracks = follow(method, listen(times=range(4, 16)) + [wild(rng, "odd", [0, -150], t + 0.5) for t in range(4, 16)])
    assert rmse(tracks[3:]) < 5
    assert all(track.rejected == ("odd",) for track in tracks[3:])


def fixes(method, source, nodes, noise, trials):
    rng, found = np.random.default_rng(4), []
    for _ in range(trials):
        bearings = [heard(rng, f"n{k}", place, 0, source, noise=noise) for k, place in enumerate(nodes)]
        try:
            found.append(locate_fix(bearings, SOLVERS[method], Options()).position)
        except NoEstimate:
            continue
    return np.array(found)


@pytest.mark.parametrize("method", ["wls", "ml", "tukey"])
def test_efficient_fits_reach_the_bound(method):
    source = np.array([70.0, 70])
    scatter = np.mean(np.sum((fixes(method, source, SQUARE, 1.0, 200) - source) ** 2, 1))
    assert scatter / np.trace(cramer_rao(source, SQUARE, 1.0)) == pytest.approx(1, abs=0.25)


def test_total_least_squares_removes_the_pull_towards_the_nodes():
    nodes = np.c_[np.linspace(-60, 60, 40), np.zeros(40)]
    plain, total = (fixes(method, [0, 300], nodes, 2.0, 60)[:, 1].mean() for method in ("ls", "tls"))
    assert plain < 285
    assert total == pytest.approx(300, abs=5)


@pytest.mark.parametrize("method", ["ml", "huber"])
def test_agrees_with_scipy_on_the_same_loss(method):
    rng = np.random.default_rng(0)
    bearings = [heard(rng, f"n{k}", place, 0, [10, 20], twist=3.0 * (k == 0)) for k, place in enumerate(SQUARE)]

    def errors(spot):
        return (np.degrees(np.arctan2(*(spot - SQUARE).T)) - [b.bearing for b in bearings] + 180) % 360 - 180

    loss = {"loss": "huber", "f_scale": best_bound(huber_family, 0.1, 0.02)} if method == "huber" else {}
    expected = least_squares(errors, [10, 20], **loss).x
    assert locate_fix(bearings, SOLVERS[method], Options()).position == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("share", [0.01, 0.1, 0.3])
def test_hubers_bound_meets_his_minimax_condition(share):
    bound = best_bound(huber_family, share, 1e-3)
    assert 2 * norm.pdf(bound) / bound - 2 * norm.cdf(-bound) == pytest.approx(share / (1 - share), rel=0.05)


@pytest.mark.parametrize("family", [huber_family, tukey_family])
def test_the_bound_beats_a_third_of_it_and_three_times_it_in_simulation(family):
    rng, sigma, shape = np.random.default_rng(0), 0.04, (1500, 60)
    samples = np.where(rng.random(shape) < 0.2, rng.uniform(-np.pi, np.pi, shape) / sigma, rng.normal(size=shape))

    def variance(loss):
        centre = np.median(samples, 1)
        for _ in range(15):
            centre = np.average(samples, 1, loss((samples - centre[:, None]) ** 2)[1])
        return centre.var()

    less, chosen, more = (variance(partial(family, best_bound(family, 0.2, sigma) * k)) for k in (1 / 3, 1, 3))
    assert chosen < min(less, more)


def odd_bearings(seed):
    """A few bearings with awkward values: nodes on top of each other, straight up, exact, vague, with no sigma."""
    rng = np.random.default_rng(seed)
    places, source = rng.choice([0.0, 0.0, 50, -3000], (3, 3)), rng.choice([0.0, 30, 4000], 3)
    bearings = []
    for time in np.sort(rng.choice(8, rng.integers(1, 40))):
        node = rng.integers(3)
        bearing = heard(rng, f"n{node}", places[node], float(time), source, noise=rng.choice([0, 1, 60]))
        changes = {
            "sigma": [None, 1e-4, 1.0, 90.0][rng.integers(4) if seed % 2 else seed // 2 % 4],
            "elevation": [None, float(np.clip(bearing.elevation, -90, 90)), 90.0][rng.integers(3) * (seed % 3 > 0)],
            "mirror": [None, (bearing.bearing + 180) % 360][int(rng.random() < 0.2)],
        }
        bearings.append(replace(bearing, **changes))
    return bearings


@pytest.mark.parametrize("method", [*FITS, *FILTERS, "auto", "ifilter", "bias-ifilter"])
def test_awkward_bearings_give_finite_estimates_or_none(method, monkeypatch):
    monkeypatch.setattr(intensity, "PARTICLES", 500)
    for seed in range(6):
        motion = "still" if method == "auto" or seed % 4 == 0 else "manoeuvring"
        listener = Listener()
        context = Context(Options(method=method, motion=motion, biased=seed % 5 == 0), listener)
        live, final = drive(routes(context.options)[0].make(context), odd_bearings(seed))
        assert live or final or listener.reasons
        for estimate in (k for k in live + final if k.kind != "bias"):
            assert np.isfinite(estimate.position).all()
            assert np.linalg.eigvalsh(estimate.cov).min() > 0
