import numpy as np
import pytest
from pydantic import ValidationError
from scipy import signal

from soundpost_common.errors import InputError
from soundpost_common.records.doppler import LASTING_LINE
from soundpost_common.site import Node, Site
from soundpost_common.site.doppler import DopplerSettings
from soundpost_node.audio.block import Block
from soundpost_node.detectors.base import WARM_UP
from soundpost_node.detectors.doppler import DopplerDetector
from support.doppler import EPOCH, drive, emitted, shift

RATE = 4000
NODE = Node(id="gate", position=(3.0, 4.0, 1.0), detect=("doppler",))


def engine(cycles, harmonics=range(1, 8), noise=0.02, seed=0):
    tones = sum(0.02 * np.sin(2 * np.pi * order * cycles + order**2) for order in harmonics)
    return tones + np.random.default_rng(seed).normal(0, noise, len(cycles))


def clock(seconds, rate=RATE):
    return np.arange(seconds * rate) / rate


def detect(audio, rate=RATE, band=(35, 70), size=RATE, first=0, faulty=lambda index: ()):
    detector = DopplerDetector(Site(doppler=DopplerSettings(fundamental=band)), NODE, rate)
    audio, found = audio.reshape(len(audio), -1).astype(np.float32), []
    for index in range(first, len(audio), size):
        promised, block = detector.progress, Block(audio[index : index + size], rate, EPOCH + index / rate, index)
        fresh = detector.push(block, faulty(index))
        assert all(reading.time >= promised for reading in fresh)
        assert block.end - 0.6 < detector.progress <= block.end
        found += fresh
    return [*found, *detector.flush()]


def column(found, name):
    return np.array([getattr(reading, name) for reading in found])


@pytest.mark.parametrize(
    ("rate", "band", "pitch"),
    [(1000, (35, 70), 47.31), (44100, (35, 70), 66.07), (8000, (10, 30), 17.3), (16000, (150, 900), 412.6)],
)
def test_a_steady_engine_twice_a_second_far_below_the_bin_width(rate, band, pitch):
    found = detect(engine(pitch * clock(6, rate)), rate, band)
    assert len(found) >= 9
    assert np.diff(column(found, "time")) == pytest.approx(0.5, abs=2e-3)
    assert column(found, "frequency") == pytest.approx(pitch, abs=0.04)
    assert column(found, "level") == pytest.approx(10 * np.log10(7 * 0.02**2 / 2), abs=1.2)
    assert len({(reading.line, reading.node, reading.east, reading.up) for reading in found}) == 1


@pytest.mark.parametrize("harmonics", [[1], [2, 3, 4, 5], [1, 3, 5, 7], [2, 4, 5, 6, 8], range(1, 15)])
def test_the_octave_is_right_whatever_harmonics_are_missing(harmonics):
    found = detect(engine(52 * clock(15), harmonics), band=(24, 110))
    assert len(found) > 25
    assert column(found, "frequency") == pytest.approx(52, abs=0.3)


def test_no_octave_jump_while_the_odd_harmonics_fade_for_a_moment():
    times = clock(12)
    audio = engine(40 * times, [2, 4, 6]) + engine(40 * times, [1, 3, 5], 0) * np.where(abs(times - 6) < 0.6, 0.25, 1)
    assert column(detect(audio, band=(30, 90)), "frequency") == pytest.approx(40, abs=0.1)


@pytest.mark.parametrize("noise", [0.03, 0.1])
def test_sigma_is_honest(noise):
    found = detect(engine(50.2 * clock(100), noise=noise))
    assert len(found) > 190
    assert 0.7 < np.sqrt(np.mean(((column(found, "frequency") - 50.2) / column(found, "sigma")) ** 2)) < 1.25


@pytest.mark.parametrize(("speed", "distance"), [(14, 25), (30, 15)])
def test_a_close_pass_stays_on_one_line(speed, distance):
    path, place = drive(speed, radius=1e9, when=6), np.array([0, distance])
    found = detect(engine(50 * emitted(path, place, clock(12))))
    errors = column(found, "frequency") - 50 * shift(path, place, column(found, "time") - EPOCH)
    assert len(found) == 23
    assert len(set(column(found, "line"))) == 1
    assert (np.abs(errors) < np.minimum(4 * column(found, "sigma"), 0.3)).all()


def test_another_engine_is_another_line():
    found = detect(np.concatenate([engine(45 * clock(6)), engine(57 * clock(6))]))
    assert len({(round(reading.frequency), reading.line) for reading in found}) == len(set(column(found, "line"))) == 2


@pytest.mark.parametrize("kind", ["white", "wind", "tyres", "knocks", "silence", "offset"])
def test_no_tone_no_readings(kind):
    white = np.random.default_rng(1).normal(0, 0.01, 60 * RATE)
    audio = {
        "white": white,
        "wind": white + 100 * signal.lfilter(*signal.butter(2, 25, fs=RATE), white[::-1]),
        "tyres": white + 10 * signal.lfilter(*signal.butter(4, [100, 500], "band", fs=RATE), white[::-1]),
        "knocks": white + (np.arange(len(white)) % 5003 == 0),
        "silence": 0 * white,
        "offset": 0.3 + 0 * white,
    }[kind]
    assert detect(audio) == []


def test_block_edges_and_the_starting_point_do_not_matter():
    times = clock(60)
    audio = np.where(times < 45, engine(50 * times + np.sin(times / 3)), engine(61 * times))
    whole = detect(audio)
    assert whole[60].line == LASTING_LINE
    for size, first in [(377, 0), (len(audio), 0), (RATE, 7 * RATE + 13)]:
        since = EPOCH + (first / RATE + WARM_UP if first else 0)
        expected, found = ([r for r in run if r.time > since] for run in (whole, detect(audio, size=size, first=first)))
        for name in ("time", "frequency", "line"):
            assert column(found, name) == pytest.approx(column(expected, name), rel=0, abs=1e-4)


def test_nothing_comes_from_a_faulty_channel():
    times = clock(12)
    audio = np.stack([np.where(times < 4, engine(50 * times), engine(63 * times)), engine(50 * times)], 1)
    found = detect(audio, faulty=lambda index: (0, 1) if index >= 9 * RATE else (0,) if index >= 4 * RATE else ())
    assert column(found, "frequency") == pytest.approx(50, abs=0.05)
    assert 8 <= found[-1].time - EPOCH < 9


def test_impossible_ranges_are_explained():
    with pytest.raises(InputError, match=r"fundamental reaches 700 Hz.*'gate'.*below 450"):
        DopplerDetector(Site(doppler=DopplerSettings(fundamental=(100, 700))), NODE, 1000)
    with pytest.raises(ValidationError, match="5 Hz or above"):
        DopplerSettings(fundamental=(0, 70))
