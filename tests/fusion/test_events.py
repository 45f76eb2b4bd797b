"""Association: streams made from known sounds must give one event for each, and no other."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from soundpost_fusion.engine import Engine
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.events import stage
from soundpost_fusion.tracking.stage import Context, Observer
from support.bangs import EPOCH, SPEED, arrival, heard, ring, stream

PLACES = ring(8, 150)


class Notes(Observer):
    def __init__(self):
        self.reasons, self.verdicts = Counter(), {}

    def refused(self, kind, why):
        self.reasons[kind, why.reason] += 1

    def judged(self, measurement, residual, used):
        self.verdicts[measurement.node] = (residual, used)


def strays(rng, places, rate, seconds):
    return [
        arrival(places, index, time, snr=8 + rng.exponential(4))
        for index in range(len(places))
        for time in rng.uniform(0, seconds, rng.poisson(rate * seconds))
    ]


def assert_found(events, sounds, metres):
    assert len(events) == len(sounds)
    for event, (source, time) in zip(sorted(events, key=lambda e: e.time), sounds, strict=True):
        assert math.dist(event.position, source) < metres
        assert event.time - EPOCH == pytest.approx(time, abs=3 * metres / SPEED)


def test_sounds_in_flight_together_are_parted_among_misses_echoes_and_strays():
    rng = np.random.default_rng(0)
    sounds = [(rng.uniform(-80, 80, 2), 0.3 * index) for index in range(12)]
    arrivals = strays(rng, PLACES, 0.5, 5)
    for index, (source, time) in enumerate(sounds):
        direct = heard(PLACES, source, time, rng.normal(0, 2e-4, 8), snr=28.0)
        arrivals += direct[: index % 8] + direct[index % 8 + 1 :]
        arrivals += heard(PLACES, source, time, rng.uniform(0.02, 0.25, 8), snr=19.0)
    assert_found(stream(arrivals), sounds, 0.5)


@pytest.mark.parametrize("levels", [(30.0, 24.0, 21.0), (None, None, None)])
def test_echoes_that_every_node_hears_are_no_events(levels):
    source, tower = np.array([20.0, -35]), np.array([30.0, 120])
    wall = heard(PLACES, [400 - source[0], source[1]], snr=levels[1])
    scattered = heard(PLACES, tower, math.dist(source, tower) / SPEED, snr=levels[2])
    assert_found(stream([*heard(PLACES, source, snr=levels[0]), *wall, *scattered]), [(source, 0)], 0.1)
    assert len(stream(wall)) == len(stream(scattered)) == 1


def test_every_round_of_a_burst_is_an_event_on_crooked_city_paths():
    rng, places, source = np.random.default_rng(1), ring(6, 400), np.array([20.0, 10])
    detours = rng.normal(0, 0.008, 6)
    sounds = [(source, time) for time in np.cumsum(rng.uniform(0.15, 0.4, 10))]
    arrivals = [a for _, t in sounds for a in heard(places, source, t, detours + rng.normal(0, 3e-4, 6), snr=30.0)]
    assert_found(stream(arrivals), sounds, 8)


def test_a_fainter_second_shot_is_no_echo():
    arrivals = [*heard(PLACES, [20, 10], 0, snr=32.0), *heard(PLACES, [20, 10], 0.2, snr=22.0)]
    assert_found(stream(arrivals), [([20, 10], 0), ([20, 10], 0.2)], 0.1)


def test_four_direct_paths_are_not_blurred_by_nodes_that_hear_only_reflections():
    detours = np.array([0, 0.06, 0, 0.11, 0, 0.045, 0, 0.17])
    clear = heard(PLACES, [-40, 0], -10, snr=20.0, sigma=5e-5)  # shows how exact the site's paths are
    _, event = stream([*clear, *heard(PLACES, [30, -20], 0, detours, snr=20.0, sigma=5e-5)])
    assert event.position == pytest.approx([30, -20], abs=0.05)
    assert event.rejected == ("n1", "n3", "n5", "n7")


def test_the_smallest_networks_give_events():
    assert_found(stream(heard(ring(3, 100), [10, 20], snr=25.0)), [([10, 20], 0)], 0.1)
    first, second = heard(np.array([[0.0, 0, 0], [100, 0, 0]]), [100, 100], snr=25.0)
    assert_found(stream([replace(first, bearing=45.0), replace(second, bearing=0.0)]), [([100, 100], 0)], 0.5)


def test_a_stream_in_wind_and_three_dimensions():
    places, source, wind = PLACES + np.outer(np.arange(8) % 3, [0, 0, 15]), np.array([30.0, -20, 90]), [6.0, 3, 0]
    travel = np.zeros(8)
    for _ in range(20):
        travel = np.linalg.norm(places - source - np.outer(travel, wind), axis=1) / SPEED
    events = stream([arrival(places, k, t) for k, t in enumerate(travel)], Options(dimensions=3, wind=(6, 3)))
    assert_found(events, [(source, 0)], 0.1)


@pytest.mark.parametrize("method", ["auto", "cauchy"])
def test_the_observer_hears_of_a_late_node_and_of_a_lone_knock(method):
    notes = Notes()
    arrivals = [*heard(PLACES, [0, 30], 0, 0.08 * (np.arange(8) == 5), snr=25.0), arrival(PLACES, 1, 20, snr=25.0)]
    (event,) = stream(arrivals, Options(method=method), notes)
    assert (event.method, event.rejected) == (method, ("n5",))
    assert notes.verdicts.pop("n5") == (pytest.approx(0.08, abs=1e-3), False)
    assert list(notes.verdicts.values()) == [(pytest.approx(0, abs=1e-4), True)] * 7
    assert notes.reasons["event", "too_few_nodes"] >= 1


def test_an_event_follows_its_first_arrival_by_about_the_crossing_time():
    engine, second = Engine(Context()), heard(PLACES, [10, 10], 30)
    for one in [*heard(PLACES, [0, 0]), *second]:
        engine.add(one)
    assert len(engine.advance(EPOCH + 29)) == 1
    crossing = np.linalg.norm(PLACES[:, None] - PLACES, axis=2).max() / SPEED
    assert len(engine.advance(min(one.time for one in second) + crossing + 0.35)) == 1


def test_nodes_that_have_moved_apart_are_waited_for():
    wider = 4 * PLACES
    arrivals = [*heard(PLACES, [10, 10], 0, snr=25.0), *heard(wider, [300, 100], 20, snr=25.0)]
    events = stream([*arrivals, *heard(wider, [-350, 50], 40, snr=25.0)])
    assert_found(events, [([10, 10], 0), ([300, 100], 20), ([-350, 50], 40)], 0.1)
    assert len(events[-1].nodes) == 8


@pytest.fixture
def searches(monkeypatch):
    """The number of arrivals in each search that the stage makes."""
    sizes, search = [], stage.search

    def counted(*arguments):
        candidate = search(*arguments)
        sizes.append(len(candidate.pulses) if candidate else 0)
        return candidate

    monkeypatch.setattr(stage, "search", counted)
    return sizes


def test_a_clear_bang_takes_one_search_and_one_to_confirm_it(searches):
    assert_found(stream(heard(PLACES, [90, -40], snr=20.0)), [([90, -40], 0)], 0.1)
    assert len(searches) == 2


def test_a_storm_is_shed_visibly_and_a_loud_bang_in_it_is_still_found(searches):
    rng, notes = np.random.default_rng(2), Notes()
    storm = strays(rng, PLACES, 40, 3)
    events = stream([*storm, *heard(PLACES, [5, 5], 2, snr=45.0)], observer=notes)
    assert_found(events, [([5, 5], 2)], 0.5)
    assert notes.reasons["event", "overloaded"]
    assert len(searches) < len(storm) / 6


def test_a_blast_heard_by_hundreds_of_nodes_is_one_event_and_little_work(searches):
    rng = np.random.default_rng(3)
    places = np.array([(150.0 * x, 150.0 * y, 0) for x in range(20) for y in range(20)])
    arrivals = heard(places, [1400, 1520], 0, rng.normal(0, 0.003, 400), snr=25.0)
    assert_found(stream(arrivals), [([1400, 1520], 0)], 2)
    assert len(searches) < 20
    assert max(searches) <= 25
