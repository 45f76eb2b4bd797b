"""Sound at an array from first principles, and a driver for a node. It shares no code with the simulator."""

import itertools

import numpy as np

from soundpost_common.site import Node, Site
from soundpost_common.site.bearing import BearingSettings
from soundpost_node.audio.block import Block
from soundpost_node.pipeline import Pipeline

SPEED = 343.0
EPOCH = 1_780_000_200.0


def ring(count, radius):
    """(count, 2) microphones on a circle."""
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.sin(angles), np.cos(angles)], 1)


def in_space(mics):
    return np.pad(np.asarray(mics, float), ((0, 0), (0, 3 - len(mics[0]))))


def delays(mics, bearing, elevation=0.0, distance=1e6):
    """Seconds by which each microphone hears a source later than the origin does, from the distances themselves."""
    turn, rise = np.radians([bearing, elevation])
    source = distance * np.array([np.sin(turn) * np.cos(rise), np.cos(turn) * np.cos(rise), np.sin(rise)])
    return (np.linalg.norm(source - in_space(mics), axis=1) - distance) / SPEED


def hiss(rng, lags, rate, seconds, band, snr=0.0):
    """(frames, microphones) noise in a band, `snr` dB above what `noise` has in that band."""
    frames = round(rate * seconds)
    hertz = np.fft.rfftfreq(frames, 1 / rate)
    spectrum = np.fft.rfft(rng.normal(size=frames)) * ((band[0] <= hertz) & (hertz <= band[1]))
    shifted = spectrum[:, None] * np.exp(-2j * np.pi * np.outer(hertz, lags))
    return 10 ** (snr / 20) * np.fft.irfft(shifted, frames, axis=0)


def tone(lags, rate, seconds, hertz, snr=0.0):
    """(frames, microphones) a sine whose power is `snr` dB above all of that of `noise`."""
    times = np.arange(round(rate * seconds))[:, None] / rate - lags
    return 10 ** (snr / 20) * np.sqrt(2) * np.sin(2 * np.pi * hertz * times)


def noise(rng, like):
    """White noise of unit power, independent between microphones."""
    return rng.normal(size=like.shape)


def wind(rng, rate, seconds, count, gusty=False):
    """Rumble that falls by 6 dB an octave and is independent between microphones, though gusts reach them all."""
    frames = round(rate * seconds)
    slope = 100 / np.maximum(np.fft.rfftfreq(frames, 1 / rate), 2)[:, None]
    rumble = np.fft.irfft(np.fft.rfft(rng.normal(size=(frames, count)), axis=0) * slope, frames, axis=0)
    if gusty:
        knots = rng.normal(0, 1.5, round(8 * seconds) + 1)
        rumble *= np.exp(np.interp(np.arange(frames) / rate * 8, np.arange(len(knots)), knots))[:, None]
    return rumble


def recorded(pressure):
    """As a sound card would give it, at half of full scale."""
    return (pressure * (0.5 / max(np.abs(pressure).max(), 1e-30))).astype(np.float32)


def make_pipeline(mics, *, warn=lambda problem: None, poses=None, node=None, **settings):
    """`node` are further keys of the node, and `settings` those of the [bearing] table."""
    keys = {"position": (0, 0, 0), "channels": range(1, len(mics) + 1), "detect": ["bearing"], **(node or {})}
    site = Site(bearing=BearingSettings(**settings), speed_of_sound=SPEED)
    return Pipeline(site, Node(id="a", mics=in_space(mics).tolist(), **keys), poses, warn)


def blocks(samples, rate, sizes=None, start=EPOCH):
    """Blocks of these sizes in turn, by default of a second."""
    index = 0
    for size in itertools.cycle(sizes or [round(rate)]):
        if index >= len(samples):
            return
        yield Block(samples[index : index + size], rate, start + index / rate, index)
        index += size


def run(pipeline, stream):
    return [found for block in stream for found in pipeline.push(block)] + pipeline.flush()


def listen(pressure, rate, mics, **keys):
    """The bearings that a node reports."""
    return run(make_pipeline(mics, **keys), blocks(recorded(pressure), rate))


def off(angle, truth):
    """Degrees from the truth, the short way round."""
    return (np.asarray(angle, float) - truth + 180) % 360 - 180


def errors(found, truth):
    return off([bearing.bearing for bearing in found], truth)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
