"""From samples to a bearing, beside pyroomacoustics and acoular: 8 microphones, 16 kHz, 300 to 3000 Hz."""

import itertools
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks._waves import SPEED, plane_wave, recorded, ring
from benchmarks.tools import cpu_seconds, print_table, rms
from soundpost_common.arrays import Floats
from soundpost_common.site import Node, Site
from soundpost_common.site.bearing import BearingSettings
from soundpost_node.audio.block import Block
from soundpost_node.detectors.bearing import BearingDetector

RATE, BLOCK, BAND = 16000, 512, (300, 3000)
MICS = ring(8, 0.1)
_WINDOW = np.hanning(BLOCK).astype(np.float32)

Estimator = Callable[[Floats], float]


def _snapshot(rng: np.random.Generator, bearing: float) -> Floats:
    """One second of noise from this compass bearing, at 0 dB against the microphones' own."""
    return recorded(rng, plane_wave(rng.normal(size=RATE), RATE, MICS, bearing))


def _blocks(samples: Floats) -> Floats:
    """(microphones, bins, blocks), without overlap and in single precision: the cheapest input a peer can have."""
    blocks = np.ascontiguousarray(samples[: len(samples) // BLOCK * BLOCK].T).reshape(len(MICS), -1, BLOCK)
    return scipy.fft.rfft(blocks * _WINDOW).transpose(0, 2, 1)


def _ours() -> Estimator:
    node = Node(id="a", position=(0, 0, 0), mics=[(x, y, 0) for x, y in MICS.tolist()])
    detector = BearingDetector(Site(bearing=BearingSettings(band=BAND)), node, RATE)
    seconds = itertools.count()

    def estimate(samples: Floats) -> float:
        second = next(seconds)
        (found,) = detector.push(Block(samples, RATE, second, second * RATE))
        return found.bearing

    return estimate


def _own_blocks(samples: Floats) -> Floats:
    """The same from pyroomacoustics' own transform at half overlap, as its direction-finding example makes them."""
    from pyroomacoustics.transform import stft

    return np.array([stft.analysis(channel, BLOCK, BLOCK // 2).T for channel in samples.T])


def _pyroomacoustics(name: str, transform: Callable[[Floats], Floats] = _blocks) -> Estimator:
    import pyroomacoustics

    finder = pyroomacoustics.doa.algorithms[name](MICS.T, RATE, BLOCK, c=SPEED, num_src=1, n_grid=360)

    def estimate(samples: Floats) -> float:
        finder.locate_sources(transform(samples), freq_range=list(BAND))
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
    for label, transform in (("its own STFT", _own_blocks), ("handed a minimal STFT", _blocks)):
        for name in ("SRP", "MUSIC", "NormMUSIC"):
            estimators[f"pyroomacoustics {name}, {label}"] = _pyroomacoustics(name, transform)
    # All take turns, in short rounds, so that a change in the machine's load falls on all alike.
    jobs = {"FFTs": _blocks} | estimators
    seconds = dict.fromkeys(jobs, 0.0)
    for batch in np.split(np.array(snapshots), len(truth) // 4):
        for name, job in jobs.items():
            seconds[name] += cpu_seconds(lambda job=job, batch=batch: deque(map(job, batch), 0), 3) / len(truth)
    rows = []
    for name, estimate in estimators.items():
        errors = (np.array([estimate(samples) for samples in snapshots]) - truth + 180) % 360 - 180
        ratios = [seconds[name] / seconds[other] for other in ("Soundpost", "FFTs")]
        rows.append([name, 1000 * seconds[name], *ratios, rms(errors)])
    print_table(["Method", "ms a snapshot", "Times Soundpost", "Times the FFTs alone", "RMS error, degrees"], rows)
