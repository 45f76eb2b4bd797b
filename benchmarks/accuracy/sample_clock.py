"""Error of sample times from a simulated sound card that runs 100 ppm fast and warms up, by three ways of timing."""

from pathlib import Path

import numpy as np

from benchmarks.tools import print_table
from soundpost_node.audio.capture.clock import WINDOW, Delivery, Timeline

RATE, FRAMES = 16000, 1600


def run(*, quick: bool, plots: Path) -> None:
    count = 3000 if quick else 36000  # an hour
    period, window = FRAMES / RATE, WINDOW * RATE // FRAMES
    ends = np.cumsum(period / (1 + np.linspace(100e-6, 100e-6 + 20e-6 * count / 36000, count)))
    samples, rows = np.zeros((FRAMES, 1), np.float32), []
    for jitter in (0.5e-3, 2e-3, 20e-3):
        delivered = np.maximum.accumulate(ends + np.random.default_rng(1).exponential(jitter, count))
        timeline = Timeline(RATE)
        deliveries = (Delivery(samples, FRAMES * n, False, time, time) for n, time in enumerate(delivered.tolist()))
        timed = [block for delivery in deliveries for block in timeline.push(delivery)] + timeline.flush()
        fitted = np.array([block.end for block, _ in timed])
        checked = np.arange(window, count, 10)
        past = np.arange(1 - window, 1)
        least_squares = np.array([np.polyfit(past, delivered[number + past], 1)[1] for number in checked])
        estimates = [delivered[checked], delivered[0] + period * checked, least_squares, fitted[checked]]
        rows.append([1e3 * jitter, *(1e3 * float(np.percentile(abs(e - ends[checked]), 99)) for e in estimates)])
    print("99th percentile of the error in ms, after the first two minutes:\n")
    print_table(["Mean delay, ms", "Time of delivery", "Counting samples", "Least squares", "Soundpost"], rows)
