"""One array's bearings: simulated plane waves beside the Cramer-Rao bound, and recordings of a real 5 cm array.

The recordings are those of BrownsugarZeer/Multi_SSL (MIT): take0.wav to take5.wav in SOUNDPOST_FIELD/array.
"""

import os
from pathlib import Path

import numpy as np
import soundfile

from benchmarks._waves import SPEED, plane_wave, recorded, ring
from benchmarks.tools import print_table, rms
from soundpost import find_bearings
from soundpost_common.arrays import Floats

_ARRAYS = {"5 cm, 4 mics": (ring(4, 0.025), 16000, (300, 4000)), "2 m, 5 mics": (ring(5, 1.0), 2000, (40, 500))}
_REAL = 0.02285 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
_REAL_BEARING = 270


def _off(angles: Floats | list[float], truth: Floats | float) -> Floats:
    return (np.asarray(angles) - truth + 180) % 360 - 180


def _simulated(mics: Floats, rate: int, band: tuple[int, int], snr: float, tone: bool, trials: int) -> list[object]:
    """`snr` is the source's power over the noise's within the band, at one microphone."""
    rng, errors, sigmas, ratio = np.random.default_rng(0), [], [], 10 ** (snr / 10)
    hertz, ratios = np.arange(*band), np.full(band[1] - band[0], ratio)
    if tone:
        hertz, ratios = np.array([0.6 * band[1]]), np.array([ratios.sum()])
    for truth in rng.uniform(0, 360, trials):
        sine = 2 * np.sqrt(ratios[0] / rate) * np.sin(2 * np.pi * hertz[0] * np.arange(rate) / rate)
        wave = plane_wave(sine if tone else np.sqrt(ratio) * rng.normal(size=rate), rate, mics, truth)
        for found in find_bearings(recorded(rng, wave), rate, mics, band=band):
            errors.append(float(_off(found.bearing, truth)))
            sigmas.append(found.sigma)
    gains = len(mics) * ratios**2 / (1 + len(mics) * ratios)
    bound = np.degrees(((mics**2).sum() * ((2 * np.pi * hertz / SPEED) ** 2) @ gains) ** -0.5)
    return [100 * len(errors) / trials, rms(errors), float(bound), rms(sigmas)]


def _real(samples: Floats, truths: list[float]) -> tuple[int, float, float]:
    """How many bearings, the worst of the sources' median errors, and the median sigma."""
    found = find_bearings(samples, 16000, _REAL, band=(300, 4000), snapshot=0.5, max_sources=len(truths))
    errors = np.abs(_off([[each.bearing] for each in found], np.array(truths)))
    worst = max(np.median(errors[errors.argmin(1) == index, index]) for index in range(len(truths)))
    return len(found), float(worst), float(np.median([each.sigma for each in found]))


def run(*, quick: bool, plots: Path) -> None:
    rows = [
        [name, "tone" if tone else "noise", snr, *_simulated(*array, snr, tone, 10 if quick else 200)]
        for name, array in _ARRAYS.items()
        for tone, snr in [(False, -10), (False, 0), (False, 10), (True, -10), (True, 0)]
    ]
    print_table(["Array", "Source", "SNR, dB", "Heard, %", "RMS error, degrees", "Bound", "Stated sigma"], rows)
    paths = (
        sorted((Path(os.environ["SOUNDPOST_FIELD"]) / "array").glob("take*.wav"))
        if "SOUNDPOST_FIELD" in os.environ
        else []
    )
    if not paths:
        print("The real array was skipped: SOUNDPOST_FIELD does not name a folder with array/take*.wav.\n")
        return
    takes = [soundfile.read(path)[0] for path in paths]
    frames = min(map(len, takes))
    levelled = [take[:frames] / (30 * take[:frames].std()) for take in takes]
    # Passing each channel on to the next corner of the square turns a recording by a right angle.
    mixes = [
        one + np.roll(other, (9000, 1), (0, 1))
        for one, other in zip(levelled, levelled[1:] + levelled[:1], strict=True)
    ]
    rows = []
    for name, clips, truths in [
        ("One source", takes, [_REAL_BEARING]),
        ("Two mixed, 90 degrees apart", mixes, [_REAL_BEARING, _REAL_BEARING - 90]),
    ]:
        counts, errors, sigmas = zip(*(_real(clip, truths) for clip in clips), strict=True)
        rows.append([name, len(clips), sum(counts), min(errors), max(errors), float(np.median(sigmas))])
    print_table(["Real array", "Clips", "Bearings", "Median error: best clip", "Worst clip", "Stated sigma"], rows)
