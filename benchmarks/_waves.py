"""Plane waves at an array, for the benchmarks of a node."""

import numpy as np

from soundpost_common.arrays import Floats

SPEED = 343.0


def ring(count: int, radius: float) -> Floats:
    """(count, 2) microphones on a circle."""
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.sin(angles), np.cos(angles)], 1)


def plane_wave(sound: Floats, rate: float, mics: Floats, bearing: float) -> Floats:
    """(frames, microphones) of a sound (frames,) from this compass bearing. It wraps round, so it can be looped."""
    leads = mics @ [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))] / SPEED
    shifts = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(len(sound), 1 / rate), leads))
    return np.fft.irfft(np.fft.rfft(sound)[:, None] * shifts, len(sound), axis=0)


def recorded(rng: np.random.Generator, wave: Floats) -> Floats:
    """With each microphone's own white noise, of unit power, and scaled as a sound card would give it."""
    return np.ascontiguousarray(0.005 * (wave + rng.normal(size=wave.shape)), np.float32)


def busy_sound(rng: np.random.Generator, rate: int, mics: Floats) -> Floats:
    """Ten seconds that keep all three detectors at work: an engine with its hiss, and a bang from elsewhere."""
    times = np.arange(10 * rate) / rate
    engine = sum(np.sin(2 * np.pi * 50 * harmonic * times) / harmonic**0.5 for harmonic in range(1, 9))
    age = np.clip((times - 6.3) / 0.002, 0, 50)
    bang = 100 * (age > 0) * (1 - age) * np.exp(-age)
    hiss = rng.normal(size=len(times))
    return recorded(rng, plane_wave(engine + hiss, rate, mics, 70) + plane_wave(bang, rate, mics, 200))
