"""Several sources at one array, and the spectra that tell them apart."""

from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soundpost_common.wire import as_sent
from soundpost_node.detectors.bearing.array import Layout
from soundpost_node.detectors.bearing.scan import Scanner
from soundpost_node.detectors.bearing.spectrum import Capon, Music
from support.arrays import SPEED, delays, hiss, listen, noise, off, ring, tone

pytestmark = pytest.mark.filterwarnings("error")

SMALL, WIDE, LOW = ring(4, 0.032), ring(8, 1.0), (40, 500)


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def mixture(rng, mics, rate, band, levels):
    """Four seconds of sources, given as {bearing: snr}."""
    sound = sum(hiss(rng, delays(mics, bearing), rate, 4, band, snr) for bearing, snr in levels.items())
    return sound + noise(rng, sound)


def by_snapshot(found):
    times = sorted({bearing.time for bearing in found})
    return np.array([sorted(bearing.bearing for bearing in found if bearing.time == time) for time in times])


@pytest.mark.parametrize("spectrum", ["auto", "capon", "music"])
@pytest.mark.parametrize("levels", [{50: 30}, {50: 10, 85: 5}, {50: 10, 170: 0, 300: 5}])
def test_as_many_bearings_as_there_are_sources(rng, spectrum, levels):
    found = listen(mixture(rng, WIDE, 2000, LOW, levels), 2000, WIDE, band=LOW, max_sources=4, spectrum=spectrum)
    assert by_snapshot(found) == pytest.approx(np.tile(list(levels), (4, 1)), abs=2)
    for bearing in found:
        truth = min(levels, key=lambda angle: abs(angle - bearing.bearing))
        assert abs(bearing.bearing - truth) < 4 * bearing.sigma


def test_no_more_than_max_sources_and_the_loudest_first(rng):
    found = listen(mixture(rng, WIDE, 2000, LOW, {50: 5, 170: -3, 300: 12}), 2000, WIDE, band=LOW, max_sources=2)
    assert [bearing.bearing for bearing in found] == pytest.approx([300, 50] * 4, abs=1)
    assert [bearing.strength > 8 for bearing in found] == [True, False] * 4


def test_one_source_too_many_is_told_as_fainter(rng):
    found = listen(mixture(rng, WIDE, 2000, LOW, {50: 12, 200: 0}), 2000, WIDE, band=LOW, node={"heading": 100})
    assert [bearing.bearing for bearing in found] == pytest.approx([150] * 4, abs=0.5)
    assert [bearing.fainter for bearing in found] == pytest.approx([300] * 4, abs=1)
    assert all(abs(bearing.fainter - 300) < 4 * bearing.fainter_sigma for bearing in found)


@pytest.mark.parametrize("mics", [ring(4, 1.0), ring(5, 1.0), WIDE])
def test_a_loud_source_has_no_ghost(rng, mics):
    found = listen(mixture(rng, mics, 2000, LOW, {123: 40}), 2000, mics, band=LOW)
    assert [bearing.fainter for bearing in found] == [None] * 4


def test_a_5_cm_array_separates_sources_45_degrees_apart_untuned(rng):
    sound = mixture(rng, SMALL, 16000, (300, 4000), {225: 15, 270: 15})
    found = listen(sound, 16000, SMALL, band=(300, 4000), snapshot=0.5, max_sources=2)
    assert by_snapshot(found) == pytest.approx(np.tile([225, 270], (8, 1)), abs=3)


def test_an_array_with_height_finds_a_faint_source_in_another_part_of_the_band(rng):
    mics = rng.uniform(-0.4, 0.4, (7, 3))
    sound = hiss(rng, delays(mics, 40, 30), 4000, 2, (200, 900), 20)
    sound += hiss(rng, delays(mics, 200, -10), 4000, 2, (1000, 1200), 3)
    found = listen(sound + noise(rng, sound), 4000, mics, band=(200, 1200), max_sources=3)
    angles = np.array([(bearing.bearing, bearing.elevation) for bearing in found])
    assert angles == pytest.approx(np.array([(40, 30), (200, -10)] * 2), abs=1)


@given(
    seed=st.integers(0, 999),
    size=st.integers(2, 7),
    width=st.sampled_from([0.01, 0.1, 2, 30]),
    axes=st.integers(1, 3),
    snr=st.sampled_from([-5, 10, 120]),
    snapshot=st.sampled_from([0.05, 0.3]),
    band=st.sampled_from([(100, 150), (20, 950)]),
    max_sources=st.sampled_from([1, 2, 8]),
    spectrum=st.sampled_from(["capon", "music"]),
    elevation=st.sampled_from([None, True]),
)
def test_whatever_the_array_and_settings_a_bearing_is_finite_and_can_be_sent(seed, size, width, axes, snr, **settings):
    rng = np.random.default_rng(seed)
    mics = width * rng.uniform(-0.5, 0.5, (size, 3)) * (np.arange(3) < axes)
    sound = tone(delays(mics, seed), 2000, 0.3, 120, snr) + hiss(rng, delays(mics, 9), 2000, 0.3, (0, 999), snr - 10)
    for bearing in listen(sound + noise(rng, sound), 2000, mics, **settings):
        assert all(np.isfinite(value) for value in astuple(bearing) if isinstance(value, float))
        assert off(as_sent(bearing).bearing, bearing.bearing) == pytest.approx(0, abs=0.01)


def exact_coherence(mics, hertz, bearings, snr):
    vectors = np.exp(-2j * np.pi * hertz[:, None, None] * np.array([delays(mics, angle) for angle in bearings]))
    covariance = snr * vectors.transpose(0, 2, 1) @ vectors.conj() + np.eye(len(mics))
    return (covariance / (1 + snr * len(bearings))).astype(np.complex64)


def test_music_has_two_peaks_where_capon_has_one():
    hertz = np.linspace(300, 4000, 40)
    coherence, wavenumbers = exact_coherence(SMALL, hertz, [225, 270], 4.0), 2 * np.pi * hertz / SPEED
    scanner, peaks = Scanner(Layout.of(SMALL), wavenumbers, elevation=False), {}
    for method in (Capon, Music):
        directions, heights, _ = scanner.coarse(method.of(coherence, np.full(40, 0.01), 2), wavenumbers, np.ones(40))
        peaks[method] = sorted(np.degrees(directions[heights > 0.5, 0][:2]))
    assert peaks[Capon] == pytest.approx([247.5], abs=10)
    assert peaks[Music] == pytest.approx([225, 270], abs=3)


@pytest.mark.parametrize("size", [2, 5, 16])
def test_the_capon_peak_is_that_of_the_formula(rng, size):
    """The geometric mean of 1 / (v^H R^-1 v), in double precision on a grid of 0.02 degrees."""
    mics, hertz = rng.uniform(-0.5, 0.5, (size, 2)), np.linspace(200, 600, 6)
    coherence, wavenumbers = exact_coherence(mics, hertz, [100, 112], 3.0), 2 * np.pi * hertz / SPEED
    inverses = np.linalg.inv(coherence.astype(complex) + 0.01 * np.eye(size))
    spectrum = Capon.of(coherence, np.full(6, 0.01), 1)
    assert spectrum.matrices == pytest.approx(inverses, abs=1e-3)
    scanner = Scanner(Layout.of(mics), wavenumbers, elevation=False)
    starts, _, lowest = scanner.coarse(spectrum, wavenumbers, np.ones(6))
    found = np.degrees(scanner.refine(spectrum, wavenumbers, np.ones(6), lowest, starts[0]).direction[0])
    grid = found + np.arange(-2, 2, 0.02)
    vectors = np.exp(-2j * np.pi * hertz[:, None, None] * np.array([delays(mics, angle) for angle in grid]))
    forms = np.einsum("bgm,bmn,bgn->bg", vectors.conj(), inverses, vectors).real
    assert abs(off(grid[np.log(forms).sum(0).argmin()], found)) < 0.05
