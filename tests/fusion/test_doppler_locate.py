import json
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soundpost_common.errors import NoEstimate
from soundpost_common.records import Doppler, Flyby, as_dict
from soundpost_fusion.estimators.doppler import locate_pass, pass_bound
from soundpost_fusion.options import Options
from support.bearings import squared_sigmas
from support.doppler import EPOCH, TRIO, drive, miss, readings, wandering

STRAIGHT = 1e9


@pytest.mark.parametrize(
    ("speed", "course", "radius"), [(14, 90, 85), (8, 300, -60), (33, 10, STRAIGHT), (60, 200, 900)]
)
def test_clean_readings_give_the_path(speed, course, radius):
    path = drive(speed, course, radius)
    found = locate_pass(readings(path, noise=0.0, event="bus"))
    turned = np.degrees(speed * (found.time - EPOCH - 10) / radius)
    assert miss(found, path) < 0.05
    assert (found.speed, found.course, found.frequency) == pytest.approx((speed, course - turned, 100), abs=0.05)
    assert found.curvature == pytest.approx(1 / radius, abs=2e-5)
    assert (found.nodes, found.rejected, found.mirror, found.event) == (("n0", "n1", "n2"), (), None, "bus")


@pytest.mark.parametrize("count", [3, 4, 7, 12])
def test_any_layout_far_from_the_origin(count):
    random, origin = np.random.default_rng(count), np.array([512_000.0, 4_490_000.0])
    for seed in range(4):
        path = drive(random.uniform(10, 30), random.uniform(0, 360), random.choice([-300, 200, STRAIGHT]), origin)
        found = locate_pass(readings(path, origin + random.uniform(-50, 50, (count, 2)), seed=seed))
        assert miss(found, path) < 1.5


def test_errors_meet_the_bound_and_the_stated_covariance():
    path = drive()
    found = [locate_pass(readings(path, noise=0.4, seed=seed)) for seed in range(60)]
    errors = np.array([record.position - path(record.time - EPOCH) for record in found])
    scene = {"position": (0, 0), "speed": 14, "course": 90, "curvature": 1 / 85, "frequency": 100, "sigma": 0.4}
    bound = pass_bound(TRIO, np.arange(-10, 10.1, 0.5), **scene)
    assert np.sqrt(np.mean(errors**2) * 2 / np.trace(bound[:2, :2])) == pytest.approx(1, abs=0.25)
    assert 1.3 < np.mean([squared_sigmas(record, path(record.time - EPOCH)) for record in found]) < 2.8
    assert 0.6 < np.mean([((r.speed - 14) / r.speed_sigma) ** 2 for r in found]) < 1.6
    assert sum(record.drift > 0 for record in found) <= 2


@pytest.mark.parametrize("size", [0.002, 0.02])
def test_a_drifting_pitch_is_measured_and_does_no_harm(size):
    path, pitch = drive(), wandering(size)
    found = locate_pass(readings(path, pitch=pitch, noise=0.05))
    assert miss(found, path) < 0.6
    assert found.height is None
    assert found.drift == pytest.approx(pitch(np.arange(0, 20, 0.5)).std(), rel=0.2)


def test_wild_readings_are_set_aside_and_reported():
    path, random, verdicts = drive(), np.random.default_rng(1), {}
    heard = readings(path)
    wild = {*random.choice(len(heard), 14, replace=False).tolist(), 50, 51, 52, 53}
    for index in wild:
        heard[index] = replace(heard[index], frequency=heard[index].frequency + random.choice([-1, 1]) * 12)
    found = locate_pass(heard, judge=lambda reading, residual, used: verdicts.update({reading: (residual, used)}))
    assert miss(found, path) < 1
    assert {index for index, reading in enumerate(heard) if not verdicts[reading][1]} == wild
    assert abs(verdicts[heard[50]][0]) == pytest.approx(12, abs=0.5)


def test_nodes_on_other_harmonics_and_an_octave_jump():
    path = drive()
    ratios = {"n0": lambda t: 1, "n1": lambda t: 1.5, "n2": lambda t: 2 if 4 < t < 11 else 1}
    found = locate_pass([replace(r, frequency=r.frequency * ratios[r.node](r.time - EPOCH)) for r in readings(path)])
    assert miss(found, path) < 1
    assert found.frequency == pytest.approx(100, abs=0.1)


@pytest.mark.parametrize("other", [drive(0), drive(20, 200, STRAIGHT, (70, 0), 5)], ids=["hum", "another vehicle"])
def test_a_node_that_hears_something_else_is_rejected(other):
    path, places = drive(), [*TRIO, [-40, -20]]
    stray = [replace(reading, node="odd") for reading in readings(other, [[50, -10]], pitch=101)]
    found = locate_pass(readings(path, places) + stray)
    assert miss(found, path) < 1
    assert found.rejected == ("odd",)


def test_a_raised_microphone_and_the_speed_of_sound_are_used():
    path = drive(radius=STRAIGHT)
    heard = readings(path, [[-32, 36], [28, -22], [0, 10]], noise=0.02)
    raised = [replace(r, north=6.0, up=8.0) if r.node == "n2" else r for r in heard]
    assert miss(locate_pass(raised), path) < 0.3
    alone = [reading for reading in heard if reading.node == "n2"]
    assert locate_pass(alone, Options(speed_of_sound=360)).speed == pytest.approx(14 * 360 / 343, abs=0.05)


@pytest.mark.parametrize("places", [[[-30, 20], [30, 20]], [[-40, 20], [0, 20], [45, 20]]])
def test_nodes_in_a_line_give_both_mirror_images(places):
    path = drive(14, 80, -400)
    found = locate_pass(readings(path, places, noise=0.05))
    east, north = path(found.time - EPOCH)
    paths = [(found.north, found.east, found.course), (found.mirror[1], found.mirror[0], found.mirror_course)]
    assert np.array(sorted(paths)) == pytest.approx(np.array([[north, east, 80], [40 - north, east, 100]]), abs=1.5)
    assert found.mirror_curvature == pytest.approx(-found.curvature, rel=0.05)


@pytest.mark.parametrize("height", [15, 60])
def test_an_aircraft_is_not_forced_onto_the_ground(height):
    path, places = drive(30, radius=STRAIGHT), np.array([[-60, 45], [50, 8], [5, -50]])
    slant = np.c_[places[:, 0], np.hypot(places[:, 1], height)]
    found = locate_pass([replace(r, north=places[int(r.node[1]), 1]) for r in readings(path, slant, noise=0.03)])
    assert miss(found, path) < 2
    assert found.height == pytest.approx(height, abs=1.5)


def test_a_noisy_aircraft_is_not_taken_for_a_vehicle_far_from_its_path():
    """A bend on the ground, 80 m away, fits these readings with residuals hardly larger than the noise."""
    path, slant, misses = drive(radius=STRAIGHT), np.c_[TRIO[:, 0], np.hypot(TRIO[:, 1], 40)], []
    for seed in range(20):
        heard = [replace(r, north=TRIO[int(r.node[1]), 1]) for r in readings(path, slant, noise=0.5, seed=seed)]
        with suppress(NoEstimate):
            misses.append(miss(locate_pass(heard), path))
    assert len(misses) >= 15 and max(misses) < 15


def test_one_node_gives_speed_distance_and_time():
    found = locate_pass(readings(drive(20, radius=STRAIGHT), [[0, 30]], noise=0.05, loud=True))
    assert isinstance(found, Flyby)
    assert (found.speed, found.distance) == pytest.approx((20, 30), rel=0.02)
    assert found.time == pytest.approx(EPOCH + 10, abs=0.03)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(
    "pitch",
    [100.0, wandering(0.03), lambda t: 80 + 2 * t, lambda t: 100 - t, lambda t: 100 - 4 * np.tanh((t - 10) / 2)],
    ids=["idling", "revving", "rising", "falling", "throttling down like a pass"],
)
def test_an_engine_that_stands_gives_nothing(count, pitch):
    with pytest.raises(NoEstimate):
        locate_pass(readings(drive(0), TRIO[:count], pitch=pitch, loud=True))


@pytest.mark.parametrize("count", [1, 3])
def test_a_source_that_has_only_approached_gives_nothing(count):
    with pytest.raises(NoEstimate):
        locate_pass(readings(drive(radius=STRAIGHT), TRIO[:count], end=7))


def test_a_moving_node_is_left_out():
    heard = readings(drive(), [*TRIO, [0, 50]])
    found = locate_pass([replace(r, east=3 * (r.time - EPOCH)) if r.node == "n3" else r for r in heard])
    assert found.rejected == ("n3",)


@pytest.mark.parametrize("field", ["up", "sigma", "frequency"])
def test_absurd_numbers_are_passed_over(field):
    first, *others = readings(drive())
    assert miss(locate_pass([replace(first, **{field: 1e300}), *others]), drive()) < 1
    with pytest.raises(NoEstimate):
        locate_pass([replace(reading, **{field: 1e300}) for reading in others])


@given(
    st.lists(
        st.tuples(
            st.integers(0, 2), st.floats(0, 30), st.floats(1, 5000) | st.floats(95, 105), st.none() | st.floats(0, 9)
        ),
        min_size=12,
        max_size=80,
    ),
    st.sampled_from([0, 1, 1000]),
)
def test_any_readings_give_a_finite_record_or_a_refusal(rows, spacing):
    heard = [Doppler(node=str(n), east=n * spacing, north=0, time=t, frequency=f, sigma=s) for n, t, f, s in rows]
    try:
        found = locate_pass(heard)
    except NoEstimate as why:
        assert why.detail
    else:
        assert "speed" in json.loads(json.dumps(as_dict(found), allow_nan=False))
