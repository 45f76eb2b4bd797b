"""Still sources from `auto` and from the intensity filter, against the scenes that made their bearings."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from soundpost_common.records import Bias, Source
from soundpost_fusion.estimators.filters import intensity
from soundpost_fusion.methods import routes
from soundpost_fusion.options import Options
from soundpost_fusion.tracking.stage import Context
from soundpost_fusion.tracking.still import stage as still
from support.bearings import SQUARE, Listener, drive, heard, squared_sigmas, wild

THREE = np.array([[-40.0, 10], [35, 45], [20, -40]])
UTM = np.array([500_000.0, 6_000_000])


@pytest.fixture
def rng(monkeypatch):
    monkeypatch.setattr(intensity, "PARTICLES", 5000)
    return np.random.default_rng(1)


def stage_for(listener=None, **options):
    context = Context(Options(motion="still", **options), listener or Listener())
    return routes(context.options)[0].make(context)


def solve(bearings, listener=None, **options):
    final = drive(stage_for(listener, **options), bearings)[1]
    return [k for k in final if isinstance(k, Source)], {k.node: k for k in final if isinstance(k, Bias)}


def field(rng, sources, times, nodes=SQUARE, chance=0.8, clutter=0.3, twists=(0, 0, 0, 0), **fields):
    bearings = []
    for time in times:
        for k, place in enumerate(nodes):
            audible = [source for source in sources if rng.random() < chance]
            bearings += [heard(rng, f"n{k}", place, time, s, twist=twists[k], **fields) for s in audible]
            bearings += [wild(rng, f"n{k}", place, time) for _ in range(rng.poisson(clutter))]
    return bearings


def assert_found(sources, truths, metres):
    assert len(sources) == len(truths)
    for truth in truths:
        nearest = min(sources, key=lambda source: np.linalg.norm(source.position - truth))
        assert np.linalg.norm(nearest.position - truth) < metres
        assert squared_sigmas(nearest, truth) < 25


@pytest.mark.parametrize("method", ["auto", "ifilter"])
def test_three_sources_in_clutter_at_utm_coordinates(rng, method):
    bearings = field(rng, THREE + UTM, range(20), SQUARE + UTM, chance=0.9)
    live, final = drive(stage_for(method=method), bearings)
    assert_found(final, THREE + UTM, 2)
    assert {source.track for source in live} == {source.track for source in final} == {1, 2, 3}
    assert all(source.nodes == ("n0", "n1", "n2", "n3") for source in final)


@pytest.mark.parametrize("method", ["auto", "bias-ifilter"])
def test_an_aircraft_finds_its_own_offsets(rng, method):
    sources, bearings = np.array([[-250.0, 100, 10], [200, -150, -15]]), []
    for time in range(60):
        place = np.array([600 * np.sin(time / 9), 500 * np.cos(time / 9), 300])
        seen = [heard(rng, "air", place, time, s, twist=-6) for s in sources if rng.random() < 0.85]
        seen += [replace(wild(rng, "air", place, time), up=300, elevation=rng.uniform(-80, 0))] * (time % 2)
        bearings += [replace(b, elevation=b.elevation + 8) for b in seen]
    found, biases = solve(bearings, method=method, biased=True)
    assert_found(found, sources, 30)
    assert biases["air"].bearing == pytest.approx(-6, abs=min(1, 4 * biases["air"].bearing_sigma))
    assert biases["air"].elevation == pytest.approx(8, abs=min(2, 4 * biases["air"].elevation_sigma))


@pytest.mark.parametrize("method", ["auto", "ifilter"])
def test_clutter_and_a_lone_ray_give_nothing_but_a_reason(rng, method):
    listener = Listener()
    bearings = field(rng, [], range(40), clutter=0.5) + field(rng, [[0, 0]], range(40), SQUARE[:1], clutter=0)
    assert solve(bearings, listener, method=method) == ([], {})
    assert listener.reasons


def test_a_passing_vehicle_is_not_a_source(rng):
    assert solve(field(rng, [lambda t: np.array([8.0 * t - 200, 10])], range(50)))[0] == []


def test_fixed_nodes_find_their_offsets_from_several_sources(rng):
    sources, twists = np.array([[-60.0, -10], [10, 75], [55, -40], [170, 30], [-20, -150]]), (4, -7, 2, 6)
    bearings = [b for k in range(5) for b in field(rng, sources[[k]], range(12 * k, 12 * k + 12), twists=twists)]
    found, biases = solve(bearings, biased=True)
    assert_found(found, sources, 6)
    assert [biases[f"n{k}"].bearing for k in range(4)] == pytest.approx(twists, abs=1.5)


def test_fixed_nodes_with_offsets_pair_the_rays_of_sources_that_sound_together(rng):
    sources = np.array([[-69, 52], [-36, 21], [-2, 40]])
    assert_found(solve(field(rng, sources, range(20), twists=(6, 6, 0, 7)), biased=True)[0], sources, 10)


def test_where_two_pairings_fit_alike_the_ellipses_hold_the_truth_and_no_offset_is_wrong(rng):
    sources, twists = np.array([[49, 54], [37, -65], [-63, -24]]), {"n0": 6, "n1": 7, "n2": 1, "n3": 5}
    found, biases = solve(field(rng, sources, range(20), twists=[*twists.values()]), biased=True)
    assert len(found) == 3
    assert all(min(squared_sigmas(source, truth) for source in found) < 6 for truth in sources)
    assert all(abs(bias.bearing - twists[node]) < 3 * bias.bearing_sigma for node, bias in biases.items())


def test_one_source_cannot_reveal_the_offsets_of_fixed_nodes(rng):
    listener = Listener()
    found, biases = solve(field(rng, THREE[:1], range(20), twists=(4, -7, 2, 6)), listener, biased=True)
    assert_found(found, THREE[:1], 25)
    assert not biases
    assert listener.reasons.count(("bias", "unobservable")) == 4


def test_headings_a_little_off_give_one_source_and_a_wide_ellipse(rng):
    assert_found(solve(field(rng, THREE[:1], range(100), twists=(2, 3, 2, -1)))[0], THREE[:1], 6)


def test_a_missing_sigma_is_estimated(rng):
    close = np.array([[-45.0, 10], [-35, 10]])
    assert_found(solve(field(rng, close, range(40), noise=0.3, sigma=None, clutter=0))[0], close, 1)
    assert_found(solve(field(rng, close[:1], range(40), noise=8, sigma=None, clutter=0))[0], close[:1], 6)


def test_two_nodes_tell_sources_from_ghosts_only_by_when_they_sound(rng):
    sources, nodes, listener = np.array([[-15.0, 30], [10, -10]]), SQUARE[:2], Listener()
    assert solve(field(rng, sources, range(40), nodes), listener)[0] == []
    assert ("source", "ambiguous") in listener.reasons
    in_turn = [b for time in range(60) for b in field(rng, sources[[rng.integers(2)]], [time], nodes)]
    assert_found(solve(in_turn)[0], sources, 3)


def linear(rng, bearings):
    """As arrays that lie east to west report them."""
    sides = [(b.bearing, (180 - b.bearing) % 360)[:: rng.choice([1, -1])] for b in bearings]
    return [replace(b, bearing=first, mirror=second) for b, (first, second) in zip(bearings, sides, strict=True)]


def test_linear_arrays_in_a_line_state_the_mirror_image_until_another_node_settles_it(rng):
    nodes, source = np.array([[-80.0, 0], [0, 0], [90, 0]]), np.array([20.0, 70])
    bearings = linear(rng, field(rng, [source], range(20), nodes))
    (found,), _ = solve(bearings)
    assert sorted([found.position.tolist(), list(found.mirror)], key=lambda p: p[1]) == [
        pytest.approx([20, -70], abs=2),
        pytest.approx([20, 70], abs=2),
    ]
    (found,), _ = solve(bearings + [heard(rng, "side", SQUARE[3], time, source) for time in range(20, 30)])
    assert found.mirror is None
    assert_found([found], [source], 2)


def test_a_side_lobe_that_is_always_higher_does_not_win(rng):
    bearings = field(rng, THREE[:1], range(20))
    lobed = [replace(b, bearing=(b.bearing + 40) % 360, alternatives=((b.bearing, 0.5),)) for b in bearings]
    mixed = [wrong if right.node in ("n0", "n1") else right for right, wrong in zip(bearings, lobed, strict=True)]
    assert_found(solve(mixed)[0], THREE[:1], 2)


def test_runs_of_bearings_a_few_degrees_off_do_not_make_a_second_source(rng):
    source, nodes = np.array([10.0, 20, 5]), np.c_[SQUARE, np.zeros(4)]
    bearings = field(rng, [source], range(40), nodes, noise=0.2, clutter=0)
    echoed = [replace(b, elevation=b.elevation + 3.5) if b.time % 20 < 4 else b for b in bearings]
    assert len(solve(echoed)[0]) == 1


def test_heights_come_only_from_elevations(rng):
    source, listener = np.array([10.0, 20, 60]), Listener()
    bearings = field(rng, [source], range(10), np.c_[SQUARE, np.zeros(4)], clutter=0)
    assert_found(solve(bearings)[0], [source], 3)
    assert_found(solve(bearings, dimensions=2)[0], [source[:2]], 3)
    assert solve([replace(b, elevation=None) for b in bearings], listener, dimensions=3)[0] == []
    assert ("source", "unobservable") in listener.reasons


def test_memory_is_flat_and_a_source_keeps_its_id_through_a_long_silence(rng, monkeypatch):
    monkeypatch.setattr(still, "_HELD", 200)
    stage, sizes = stage_for(), []
    for day, sources in enumerate([THREE[:1], THREE[1:], THREE[1:], THREE[1:], THREE[:1]]):
        for time in range(86_400 * day, 86_400 * day + 80):
            live = stage.step(time + 1, field(rng, sources, [time]))
            assert day < 4 or time % 86_400 < 20 or {source.track for source in live} <= {1}
        sizes.append(len(pickle.dumps([value for name, value in vars(stage).items() if name != "_context"])))
    final = stage.finish()
    assert_found(final, THREE, 1)
    assert [source.time // 86_400 for source in final] == [4, 3, 3]
    assert sizes[3] < 1.1 * sizes[1]


def test_sources_that_are_no_longer_listened_for_are_still_given_at_the_end(rng, monkeypatch):
    monkeypatch.setattr(still, "_HELD", 60)
    monkeypatch.setattr(still, "_LIVE_SOURCES", 1)
    bearings = [b for k in range(3) for b in field(rng, THREE[[k]], range(40 * k, 40 * k + 40))]
    assert_found(solve(bearings)[0], THREE, 2)


def test_a_source_that_sounds_again_after_it_was_closed_keeps_its_id_and_is_given_once(rng, monkeypatch):
    monkeypatch.setattr(still, "_HELD", 60)
    monkeypatch.setattr(still, "_LIVE_SOURCES", 1)
    bearings = [b for k in range(3) for b in field(rng, THREE[[k % 2]], range(40 * k, 40 * k + 40))]
    live, final = drive(stage_for(), bearings)
    assert_found(final, THREE[:2], 2)
    assert {source.track for source in live} == {1, 2}


def test_a_source_whose_elevations_begin_late_is_given_once(rng, monkeypatch):
    monkeypatch.setattr(still, "_HELD", 60)
    source = np.array([10.0, 20, 60])
    bearings = field(rng, [source], range(50), np.c_[SQUARE, np.zeros(4)], clutter=0)
    assert_found(solve([replace(b, elevation=None) if b.time < 30 else b for b in bearings])[0], [source], 3)


@pytest.mark.parametrize("method", ["auto", "ifilter"])
def test_sources_keep_their_ids_through_a_restart(rng, method):
    before = drive(stage_for(method=method), field(rng, THREE[:2], range(15), chance=0.9))[1]
    context = Context(Options(motion="still", method=method), track_ids=itertools.count(50), sources=tuple(before))
    after = drive(routes(context.options)[0].make(context), field(rng, THREE[1:], range(900, 915), chance=0.9))[1]
    old = min(before, key=lambda source: np.linalg.norm(source.position - THREE[1]))
    assert [source.track for source in after] == [old.track, 50]
    assert np.array([source.position for source in after]) == pytest.approx(THREE[1:], abs=2)
