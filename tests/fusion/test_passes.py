import gc
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from soundpost_common.records import Doppler, Flyby
from soundpost_fusion.tracking.passes import PassStage
from soundpost_fusion.tracking.stage import Context, Observer
from support.doppler import EPOCH, TRIO, drive, miss, readings, wandering

STRAIGHT = 1e9


class Witness(Observer):
    def __init__(self):
        self.reasons, self.residuals = [], []

    def refused(self, kind, why):
        self.reasons.append(why.reason)

    def judged(self, measurement, residual, used):
        self.residuals.append(residual)


def streamed(heard, linger=30):
    """The records, the seconds at which they came, and the observer."""
    witness, steps = Witness(), defaultdict(list)
    stage = PassStage(Context(observer=witness))
    for reading in sorted(heard, key=lambda reading: (reading.time, reading.node)):
        steps[math.floor(reading.time) + 1].append(reading)
    given = [(r, end - EPOCH) for end in range(min(steps), max(steps) + linger) for r in stage.step(end, steps[end])]
    given += [(record, math.inf) for record in stage.finish()]
    assert stage.idle
    return [record for record, _ in given], [time for _, time in given], witness


def test_a_pass_comes_once_and_soon_while_the_tone_goes_on():
    path = drive(radius=2000, when=40)
    (found,), (given,), witness = streamed(readings(path, end=100, line=1, sigma=0.1))
    assert miss(found, path) < 1
    assert given < 52
    assert np.std(witness.residuals) == pytest.approx(0.1, rel=0.2)


def test_the_end_of_the_stream_gives_what_was_held():
    path = drive()
    (found,), (given,), _ = streamed(readings(path, end=16), linger=1)
    assert miss(found, path) < 1.5
    assert given == math.inf


@pytest.mark.parametrize("numbered", [True, False])
def test_passes_in_a_row_with_no_silence_between(numbered):
    paths = [drive(14, 90, 300, when=10), drive(20, 270, STRAIGHT, when=30), drive(12, 90, -400, when=50)]
    heard = [
        reading
        for k, (path, pitch) in enumerate(zip(paths, (100, 100, 112), strict=True))
        for reading in readings(path, pitch=pitch, start=20 * k, end=20 * k + 19.5, line=k + 1 if numbered else None)
    ]
    found, _, _ = streamed(heard)
    assert len(found) == 3
    assert max(map(miss, found, paths)) < 1.5


def test_noisy_readings_with_no_lines_or_sigmas():
    path = drive(when=20)
    for seed in range(5):
        (found,), _, _ = streamed(readings(path, noise=0.7, start=8, end=32, seed=seed))
        assert miss(found, path) < 8


def test_lines_that_break_or_change_harmonic_are_joined():
    path = drive()

    def broken(reading):
        later = reading.time - EPOCH > 10
        if reading.node == "n0" and later:
            return replace(reading, line=2, frequency=reading.frequency * 2)
        return replace(reading, frequency=reading.frequency * 3) if reading.node == "n1" else reading

    (found,), _, _ = streamed([broken(reading) for reading in readings(path, line=1)])
    assert miss(found, path) < 1
    assert len(found.nodes) == 3


def test_far_apart_groups_at_once_are_not_mixed():
    shifts = [np.array([900.0 * k, 0]) for k in range(12)]
    paths = [drive(14, 90, 300, shift) for shift in shifts]
    heard = [
        replace(reading, node=f"{k}-{reading.node}")
        for k, (path, shift) in enumerate(zip(paths, shifts, strict=True))
        for reading in readings(path, TRIO + shift, seed=k)
    ]
    found, given, _ = streamed(heard)
    assert len(found) == 12
    assert max(map(miss, sorted(found, key=lambda record: record.east), paths)) < 1.5
    assert len(set(given)) > 1  # the work was spread over steps


def test_a_lone_node_gives_a_flyby_though_its_neighbour_hears_a_hum():
    hum = [replace(reading, node="hum") for reading in readings(drive(0), [[300, 0]], end=60)]
    (found,), _, _ = streamed(readings(drive(radius=STRAIGHT), [[0, 25]], noise=0.05) + hum)
    assert isinstance(found, Flyby)
    assert found.distance == pytest.approx(25, abs=1.5)


def test_revving_is_refused_and_counted():
    found, _, witness = streamed(readings(drive(0), pitch=wandering(0.03), end=60, loud=True, line=0))
    assert not found
    assert "unobservable" in witness.reasons


def test_falls_that_find_no_turn_are_dropped_and_counted(monkeypatch):
    monkeypatch.setattr("soundpost_fusion.tracking.passes.stage._SOLVES", 0)
    found, _, witness = streamed(readings(drive()), linger=90)
    assert (found, witness.reasons) == ([], ["overloaded"] * 3)


def test_an_endless_tone_costs_no_work_and_bounded_memory():
    witness, random = Witness(), np.random.default_rng(0)
    stage = PassStage(Context(observer=witness))
    for second in range(2000):
        pitch = random.normal(50, 0.02)
        assert not stage.step(second + 1, [Doppler(node="hum", east=0, north=0, time=second, frequency=pitch, line=0)])
    assert not witness.reasons
    assert sum(type(held) is Doppler and held.node == "hum" and held.line == 0 for held in gc.get_objects()) < 200
