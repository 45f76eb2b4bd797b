"""One source at one array: its bearing, sigma and strength, against geometry and the Cramer-Rao bound."""

import numpy as np
import pytest

from soundpost_common.errors import InputError
from soundpost_node.detectors.bearing.array import beam_pattern
from support.arrays import EPOCH, SPEED, delays, errors, hiss, listen, noise, off, ring, rms, tone, wind

pytestmark = pytest.mark.filterwarnings("error")

SMALL, WIDE, LOW = ring(4, 0.025), ring(5, 1.0), (40, 500)
LINE = [[0.2 * place, 0] for place in range(4)]
SOLID = [[0.3, 0.3, 0.3], [-0.3, -0.3, 0.3], [0.3, -0.3, -0.3], [-0.3, 0.3, -0.3], [0.15, 0, 0], [0, -0.2, 0.1]]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def heard(rng, sound, rate, mics, **keys):
    return listen(sound + noise(rng, sound), rate, mics, **keys)


@pytest.mark.parametrize(
    ("mics", "rate", "band", "limit"),
    [
        (SMALL, 16000, (300, 4000), 1.5),
        (SMALL, 16000, None, 1.0),
        (SMALL, 44100, None, 1.0),
        (SMALL, 48000, (300, 4000), 1.5),
        (WIDE, 2000, LOW, 0.6),
        (WIDE, 2000, None, 1.2),
        (WIDE, 44100, LOW, 0.6),
        (WIDE, 48000, None, 1.2),
        (ring(3, 0.5), 2000, LOW, 2.0),
        (ring(16, 0.3), 8000, None, 0.3),
        ([[0, 0], [0.9, 0.1], [0.2, 1.3], [-0.4, 0.3], [0.5, -0.8], [0.1, 0.2]], 4000, LOW, 0.6),
    ],
)
def test_any_array_works_untuned(rng, mics, rate, band, limit):
    for truth in (0.2, 127.4, 251.7):
        found = heard(rng, hiss(rng, delays(mics, truth), rate, 2, (0, rate), 5), rate, mics, band=band)
        assert [bearing.time - EPOCH for bearing in found] == pytest.approx([0.5, 1.5], abs=0.02)
        assert np.abs(errors(found, truth)).max() < limit
        assert not any(bearing.mirror or bearing.elevation or bearing.tone or bearing.fainter for bearing in found)


def test_the_heading_turns_bearings_and_an_array_off_its_node(rng):
    mics = WIDE + np.array([0, 10])
    sound = hiss(rng, delays(mics, 80), 2000, 1, LOW, 10)
    (found,) = heard(rng, sound, 2000, mics, band=LOW, node={"heading": 300, "position": (5, 7, 2)})
    assert found.bearing == pytest.approx(20, abs=0.3)
    assert (found.east, found.north, found.up) == pytest.approx((5 - 8.660, 7 + 5, 2), abs=0.001)


@pytest.mark.parametrize("snr", [-8, 0, 8])
def test_broad_sound_is_near_the_bound_and_has_its_sigma_and_strength(rng, snr):
    found = heard(rng, hiss(rng, delays(WIDE, 33), 2000, 80, LOW, snr), 2000, WIDE, band=LOW)
    ratio, wavenumbers = 10 ** (snr / 10), 2 * np.pi * np.arange(*LOW) / SPEED
    spread = 5 / 2  # the sum over a unit ring of the squared distances across the line of sight
    bound = np.degrees((2 * spread * (wavenumbers**2).sum() * 5 * ratio**2 / (1 + 5 * ratio)) ** -0.5)
    assert len(found) == 80
    assert rms(errors(found, 33)) < (1.6 if snr < 0 else 1.4) * bound
    assert 0.7 < rms(errors(found, 33) / [bearing.sigma for bearing in found]) < 1.3
    assert np.median([bearing.strength for bearing in found]) == pytest.approx(snr, abs=1)


@pytest.mark.parametrize("snr", [-14, -5, 5])
def test_a_tone_in_a_wide_band_has_its_sigma_and_frequency(rng, snr):
    found = heard(rng, tone(delays(WIDE, 200), 2000, 80, 131.3, snr), 2000, WIDE, band=LOW)
    assert len(found) == 80
    assert 0.7 < rms(errors(found, 200) / [bearing.sigma for bearing in found]) < 1.35
    pitched = [(bearing.tone - 131.3) / bearing.tone_sigma for bearing in found if bearing.tone]
    assert len(pitched) > 60
    assert 0.3 < rms(pitched) < 1.4


def test_sigma_covers_misplaced_microphones(rng):
    misses = []
    for truth in rng.uniform(0, 360, 40):
        sound = hiss(rng, delays(WIDE + rng.normal(0, 0.02, WIDE.shape), truth), 2000, 1, LOW, 15)
        (found,) = heard(rng, sound, 2000, WIDE, band=LOW, node={"mic_error": 0.02})
        assert 0.9 * found.sigma < found.systematic < found.sigma
        misses.append(off(found.bearing, truth) / found.sigma)
    assert 0.7 < rms(misses) < 1.3


@pytest.mark.parametrize(
    ("mics", "rate", "hertz", "band"),
    [(WIDE, 2000, 131.3, None), (WIDE, 2000, 431.5, LOW), (WIDE, 2000, 100, (90, 110)), (SMALL, 16000, 1000, None)],
)
def test_a_tone_without_any_noise_is_one_source(mics, rate, hertz, band):
    found = listen(tone(delays(mics, 71.3), rate, 2, hertz), rate, mics, band=band, max_sources=2)
    assert errors(found, 71.3) == pytest.approx([0, 0], abs=0.1)
    assert [bearing.tone for bearing in found] == pytest.approx([hertz] * 2, abs=0.03)


@pytest.mark.parametrize(
    ("mics", "rate", "seconds"), [(WIDE, 2000, 120), (ring(3, 0.5), 2000, 120), (SMALL, 16000, 20)]
)
def test_wind_gives_nothing_and_violent_gusts_next_to_nothing(rng, mics, rate, seconds):
    assert listen(wind(rng, rate, seconds, len(mics)), rate, mics) == []
    assert len(listen(wind(rng, rate, seconds, len(mics), gusty=True), rate, mics)) <= seconds // 100


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_silence_gives_nothing_even_with_an_offset(level):
    assert listen(np.full((6000, 5), level), 2000, WIDE, band=LOW) == []


def test_sound_from_all_sides_gives_nothing_though_a_small_array_finds_it_coherent(rng):
    rises = np.degrees(np.arcsin(np.linspace(-0.99, 0.99, 100)))
    sound = sum(hiss(rng, delays(SMALL, 137.508 * k, rise), 8000, 3, (0, 4000)) for k, rise in enumerate(rises))
    assert heard(rng, sound, 8000, SMALL) == []


def test_a_source_is_found_under_louder_wind_and_an_offset(rng):
    sound = hiss(rng, delays(WIDE, 300), 2000, 5, LOW) + wind(rng, 2000, 5, 5) + 100
    found = listen(sound, 2000, WIDE, band=LOW)
    assert errors(found, 300) == pytest.approx([0] * 5, abs=0.6)


@pytest.mark.parametrize("mics", [LINE, LINE[:2]])
def test_a_linear_array_gives_the_mirror_image_too(rng, mics):
    for truth in (20, 140, 200, 310):
        sound = hiss(rng, delays(mics, truth), 4000, 1, (0, 2000), 10)
        (found,) = heard(rng, sound, 4000, mics, node={"heading": 10})
        pair = sorted([(truth + 10) % 360, (180 - truth + 10) % 360])
        assert sorted([found.bearing, found.mirror]) == pytest.approx(pair, abs=1.5)


@pytest.mark.parametrize("truth", [90, 270, 84])
def test_along_its_axis_a_linear_array_is_vague_and_says_so(rng, truth):
    found = heard(rng, hiss(rng, delays(LINE, truth), 4000, 30, (0, 2000)), 4000, LINE)
    misses = np.minimum(np.abs(errors(found, truth)), np.abs(errors(found, 180 - truth)))
    assert len(found) == 30
    assert misses.max() < 10
    assert 0.4 < rms(misses / [bearing.sigma for bearing in found]) < 1.6


@pytest.mark.parametrize("spectrum", ["capon", "music"])
@pytest.mark.parametrize(("snr", "limit"), [(0, 0.6), (25, 0.05)])
def test_an_array_with_height_gives_elevation_between_the_rows_of_its_grid(rng, spectrum, snr, limit):
    misses, sigmas = [], []
    for truth, rise in zip(rng.uniform(0, 360, 16), rng.uniform(-60, 60, 16), strict=True):
        sound = hiss(rng, delays(SOLID, truth, rise), 4000, 1, (200, 1200), snr)
        (found,) = heard(rng, sound, 4000, SOLID, band=(200, 1200), spectrum=spectrum)
        misses += [off(found.bearing, truth), found.elevation - rise]
        sigmas += [found.sigma, found.elevation_sigma]
    assert rms(misses) < limit
    assert rms(np.divide(misses, sigmas)) < 1.5


def test_a_flat_array_gives_elevation_only_when_asked(rng):
    sound = hiss(rng, delays(WIDE, 45, 40), 2000, 1, LOW, 10)
    (found,) = heard(rng, sound, 2000, WIDE, band=LOW, elevation=True)
    assert (found.bearing, found.elevation) == pytest.approx((45, 40), abs=0.6)
    (found,) = heard(rng, sound, 2000, WIDE, band=LOW)
    assert found.elevation is None


def test_a_sparse_cluster_offers_the_truth_among_its_peaks_in_the_near_field(rng):
    """The clusters of Azimi-Sadjadi et al. 2019: 20 m wide, surveyed to 0.33 m, with one tone 70 m away."""
    first = offered = rivalled = 0
    for truth in rng.uniform(0, 360, 30):
        mics = rng.uniform(-10, 10, (8, 2))
        mics -= mics.mean(0)
        lags = delays(mics + rng.normal(0, 0.17, mics.shape), truth, distance=70)
        (found,) = heard(rng, tone(lags, 1024, 1, 128.4), 1024, mics, band=(120, 136), node={"mic_error": 0.17})
        assert found.tone == pytest.approx(128.4, abs=0.05)
        near = np.abs(off([found.bearing, *(angle for angle, _ in found.alternatives)], truth)) < 4 * found.sigma
        assert found.sigma < 2
        first, offered, rivalled = first + near[0], offered + near.any(), rivalled + bool(found.alternatives)
    assert offered >= 29
    assert first >= 24
    assert rivalled >= 5


def test_a_band_that_the_rate_does_not_hold_is_refused():
    with pytest.raises(InputError, match=r"sampled at 2000 Hz.*\[bearing\] band"):
        listen(np.ones((2000, 4)), 2000, SMALL, band=(3000, 4000))


def test_microphones_above_one_another_are_refused():
    with pytest.raises(InputError, match="two or more places"):
        listen(np.ones((2000, 2)), 2000, [[0, 0, 0], [0, 0, 1]])


def test_the_beam_pattern_of_a_pair_is_a_squared_cosine():
    bearings = np.arange(0, 360, 7)
    expected = np.cos(np.pi * 400 / SPEED * 0.6 * np.sin(np.radians(bearings))) ** 2
    assert beam_pattern([[-0.3, 0], [0.3, 0]], 400, 0, bearings, SPEED)[0] == pytest.approx(expected, abs=1e-5)
