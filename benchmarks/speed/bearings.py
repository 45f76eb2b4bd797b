"""From samples to a bearing, beside pyroomacoustics and acoular: 8 microphones, 16 kHz, 300 to 3000 Hz, 1 degree."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks.tools import cpu_seconds, print_table
from soundpost_common.arrays import Floats
from soundpost_common.site import Node, Site
from soundpost_common.site.bearing import BearingSettings
from soundpost_node.detectors.bearing import BearingDetector

RATE, BLOCK, BAND, SPEED = 16000, 512, (300, 3000), 343.0
_ANGLES = np.arange(8) * np.pi / 4
MICS = 0.1 * np.stack([np.sin(_ANGLES), np.cos(_ANGLES)], 1)

Estimator = Callable[[Floats], float]


def _snapshot(rng: np.random.Generator, bearing: float) -> Floats:
    """One second of noise from this compass bearing, at 0 dB against the microphones' own."""
    leads = MICS @ [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))] / SPEED
    shifts = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(RATE, 1 / RATE), leads))
    wave = np.fft.irfft(np.fft.rfft(rng.normal(size=RATE))[:, None] * shifts, axis=0)
    return (0.05 * (wave + rng.normal(size=wave.shape))).astype(np.float32)


def _blocks(samples: Floats) -> Floats:
    """(microphones, bins, blocks), without overlap and in single precision: the cheapest input a peer can have."""
    blocks = samples[: len(samples) // BLOCK * BLOCK].T.reshape(len(MICS), -1, BLOCK)
    return scipy.fft.rfft(blocks * np.hanning(BLOCK).astype(np.float32)).transpose(0, 2, 1)


def _ours() -> Estimator:
    node = Node(id="a", position=(0, 0, 0), mics=[(x, y, 0) for x, y in MICS.tolist()])
    detector = BearingDetector(Site(bearing=BearingSettings(band=BAND)), node, RATE)
    return lambda samples: np.degrees(detector.directions(samples)[0].bearing)


def _pyroomacoustics(name: str) -> Estimator:
    import pyroomacoustics

    finder = pyroomacoustics.doa.algorithms[name](MICS.T, RATE, BLOCK, c=SPEED, num_src=1, n_grid=360)

    def estimate(samples: Floats) -> float:
        finder.locate_sources(_blocks(samples), freq_range=list(BAND))
        return 90 - np.degrees(finder.azimuth_recon[0])

    return estimate


def _acoular() -> Estimator:
    import acoular

    acoular.config.global_caching = "none"
    turns = np.radians(np.arange(360))
    grid = acoular.ImportGrid(pos=1000 * np.stack([np.sin(turns), np.cos(turns), 0 * turns]))
    array = acoular.MicGeom(pos_total=np.c_[MICS, np.zeros(len(MICS))].T)
    steering = acoular.SteeringVector(grid=grid, mics=array, env=acoular.Environment(c=SPEED))
    low, high = (round(edge * BLOCK / RATE) for edge in BAND)

    def estimate(samples: Floats) -> float:
        source = acoular.TimeSamples(data=samples, sample_freq=RATE)
        spectra = acoular.PowerSpectra(source=source, block_size=BLOCK, window="Hanning", ind_low=low, ind_high=high)
        power = acoular.BeamformerCapon(freq_data=spectra, steer=steering).result
        return float(sum(np.log(power[index]) for index in range(low, high)).argmax())

    return estimate


def run(*, quick: bool, plots: Path) -> None:
    rng = np.random.default_rng(0)
    truth = rng.uniform(0, 360, 4 if quick else 40)
    snapshots = [_snapshot(rng, bearing) for bearing in truth]
    estimators = {"Soundpost": _ours(), "acoular Capon": _acoular()}
    estimators |= {f"pyroomacoustics {name}": _pyroomacoustics(name) for name in ("SRP", "MUSIC", "NormMUSIC")}
    transforms = cpu_seconds(lambda: [_blocks(samples) for samples in snapshots]) / len(truth)
    rows = []
    for name, estimate in estimators.items():
        errors = (np.array([estimate(samples) for samples in snapshots]) - truth + 180) % 360 - 180
        seconds = cpu_seconds(lambda estimate=estimate: [estimate(samples) for samples in snapshots], 3) / len(truth)
        rows.append([name, 1000 * seconds, seconds / transforms, float(np.sqrt(np.mean(errors**2)))])
    header = ["Method", "ms a snapshot", "times the FFTs alone", "RMS error, degrees", "times Soundpost"]
    print_table(header, [[*row, row[1] / rows[0][1]] for row in rows])
