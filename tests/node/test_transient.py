"""The onset detector, against pulses whose times and directions are known."""

import numpy as np
import pytest
from scipy import signal

from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site
from soundpost_common.site.transient import TransientSettings
from soundpost_node.audio.block import Block
from soundpost_node.detectors.base import WARM_UP
from soundpost_node.detectors.transient import TransientDetector

START = 1_780_000_000.0
SQUARE = ((0.5, 0.5, 0), (0.5, -0.5, 0), (-0.5, -0.5, 0), (-0.5, 0.5, 0))


def noise(seconds, rate, seed=0, channels=1):
    return np.random.default_rng(seed).normal(0, 1e-3, (round(seconds * rate), channels))


def blast(count, rate, when, level):
    """Friedlander's wave behind a microphone's low-pass filter, delayed by any fraction of a sample."""
    s = 2j * np.pi * np.fft.rfftfreq(count, 1 / rate)
    corner = 2 * np.pi * min(2500, rate / 5)
    spectrum = s / (s + 500) ** 2 * (corner / (s + corner)) ** 3 * np.exp(-s * when)
    return 1.5 * level * rate * np.fft.irfft(spectrum, count)


def with_blasts(samples, rate, blasts):
    return samples + sum(blast(len(samples), rate, when, level) for when, level in blasts)[:, None]


def detect(samples, rate, size=4096, first=0, faulty=(), site=None, **keys):
    detector = TransientDetector(site or Site(), Node(id="a", position=(1, 2, 3), **keys), rate)
    found, samples = [], samples.astype(np.float32)
    for index in range(first, len(samples), size):
        promised = detector.progress
        new = detector.push(Block(samples[index : index + size], rate, START + index / rate, index), faulty)
        assert all(arrival.time >= promised for arrival in new)
        found += new
    assert START + len(samples) / rate - detector.progress < (1.5 if site else 0.5)
    return [*found, *detector.flush()]


def times(arrivals):
    return np.array([arrival.time - START for arrival in arrivals])


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
def test_timing_is_finer_than_a_sample_at_any_level(rate):
    truth = 0.5 + 0.30371 * np.arange(12)
    levels = np.geomspace(0.05, 0.9, 12)
    found = detect(with_blasts(noise(4.5, rate), rate, zip(truth, levels, strict=True)), rate)
    errors = times(found) - truth
    assert abs(errors.mean()) < 3e-4
    assert errors.std() < 1.5e-5
    assert np.abs(errors - errors.mean()).max() < 3 * min(arrival.sigma for arrival in found)
    assert found[-1].snr - found[0].snr == pytest.approx(20 * np.log10(18), abs=2)


def test_the_first_arrival_is_timed_not_the_loudest():
    found = detect(with_blasts(noise(2, 12000), 12000, [(1.0, 0.03), (1.008, 0.5)]), 12000)
    assert times(found) == pytest.approx([1.0], abs=5e-4)


def test_rounds_of_a_burst_are_parted_in_their_own_reverberation():
    rate, rounds = 12000, 1 + 0.1 * np.arange(8)
    t = np.arange(3 * rate) / rate
    tail = sum(np.exp(-np.abs(t - when) / 0.15) * (t > when + 0.003) for when in rounds)
    samples = with_blasts(noise(3, rate) + 15 * tail[:, None] * noise(3, rate, 1), rate, [(w, 0.5) for w in rounds])
    assert times(detect(samples, rate)) == pytest.approx(rounds, abs=5e-4)


@pytest.mark.parametrize("rate", [2048, 16000])
def test_gusts_and_a_throbbing_engine_are_ignored(rate):
    t = np.arange(40 * rate) / rate
    rumble = signal.lfilter(*signal.butter(2, 60, fs=rate), noise(40, rate, 1)[:, 0])
    gusts = 10 ** (1.5 * np.sin(np.pi * t / 1.7) ** 2)  # 30 dB in under a second
    engine = 0.005 * np.clip(t / 10 - 2, 0, 1) * sum(np.cos(2 * np.pi * 35 * k * t) for k in range(1, 20))
    samples = (gusts * (noise(40, rate)[:, 0] / 10 + 10 * rumble) + engine)[:, None]
    assert len(detect(samples, rate)) <= 2  # in 23 gusts and 700 strokes


def test_the_end_of_padding_is_no_onset_but_a_bang_in_silence_is():
    padded = 20 * noise(3, 12000)
    padded[:12000] = 0
    assert detect(padded, 12000) == []
    silent = np.round(with_blasts(np.zeros((24000, 1)), 12000, [(1.0, 0.1)]) * 32768) / 32768
    assert times(detect(silent, 12000)) == pytest.approx([1.0], abs=1e-3)


def test_block_edges_and_the_place_of_entry_change_nothing():
    rate, truth = 24000, np.arange(0.3, 35, 0.2503)
    samples = noise(36, rate)
    for when in truth:
        first = round(when * rate)
        samples[first : first + 2400, 0] += blast(2400, rate, 0.002, 0.1)
    whole = detect(samples, rate, size=len(samples))
    assert len(whole) == len(truth)
    for size, first in ((331, 0), (7001, 12345)):
        settled = START + (first / rate + WARM_UP if first else 0)
        ours, theirs = ([a for a in found if a.time > settled] for found in (whole, detect(samples, rate, size, first)))
        assert times(theirs) == pytest.approx(times(ours), abs=1e-6)
        assert [a.snr for a in theirs] == pytest.approx([a.snr for a in ours], abs=0.11)


def plane_wave(mics, heading, bearing, rate=16000):
    relative = np.radians(bearing - heading)
    leads = np.array(mics)[:, :2] @ [np.sin(relative), np.cos(relative)] / 343
    return noise(2, rate, channels=len(mics)) + np.stack([blast(2 * rate, rate, 1 - x, 0.1) for x in leads], 1)


@pytest.mark.parametrize(("size", "heading", "bearing"), [(1, 0, 30), (1, 100, 250), (0.06, 300, 91), (10, 45, 359.9)])
def test_an_array_gives_the_compass_bearing_and_the_time_at_its_centre(size, heading, bearing):
    mics = tuple(tuple(size * x for x in mic) for mic in SQUARE)
    (found,) = detect(plane_wave(mics, heading, bearing), 16000, mics=mics, heading=heading)
    assert abs((found.bearing - bearing + 180) % 360 - 180) < min(found.bearing_sigma, 1.5)
    assert found.time - START == pytest.approx(1, abs=3e-4)


def test_a_dead_first_microphone_is_passed_over():
    samples = plane_wave(SQUARE, 0, 200) * [0, 1, 1, 1]
    (found,) = detect(samples, 16000, faulty={0}, mics=SQUARE)
    assert found.bearing == pytest.approx(200, abs=1)


def test_a_row_of_microphones_and_a_knock_on_one_give_no_bearing():
    row = ((-1, 0, 0), (0, 0, 0), (1, 0, 0))
    knock = noise(2, 16000, channels=4) + np.outer(blast(32000, 16000, 1, 0.1), [1, 0, 0, 0])
    for samples, mics in ((plane_wave(row, 0, 40), row), (knock, SQUARE)):
        assert [arrival.bearing for arrival in detect(samples, 16000, mics=mics)] == [None]


def test_the_band_and_the_threshold_are_obeyed():
    t = np.arange(32000) / 16000
    samples = noise(2, 16000) + (0.02 * np.sin(2 * np.pi * 3000 * t) * np.exp(-(((t - 1) / 0.002) ** 2)))[:, None]
    assert len(detect(samples, 16000)) == 1
    for settings in (TransientSettings(band=(20, 300)), TransientSettings(threshold=40)):
        assert detect(samples, 16000, site=Site(transient=settings)) == []


def test_a_band_above_the_sample_rate_is_refused():
    with pytest.raises(InputError, match="samples at 2000 Hz"):
        detect(noise(1, 2000), 2000, site=Site(transient=TransientSettings(band=(1500, 3000))))
