"""A [[source]] table becomes a route and a sound."""

import math
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path

import numpy as np
import soundfile
from scipy import fft

from soundpost.simulation import sounds
from soundpost.simulation.routes import Arc, Route, Timed, through
from soundpost.simulation.tables import Recording, Source
from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame
from soundpost_common.tables.paths import read_path

_LEVELS = {"engine": 100.0, "tone": 100.0, "noise": 100.0, "clip": 100.0, "bang": 150.0}
_LONGEST_CLIP = 600.0  # seconds; a clip is held in memory
_KEPT_CHUNKS = 64  # 8 MB of each sound, so that the nodes of a short scene share the work of making it
_CREST = 5.0  # peak over RMS that noise and harmonics stay under


@dataclass(frozen=True)
class Emitter:
    """A source ready to be heard.

    Attributes:
        sound: pressure at 1 m, where 1 is 0 dB SPL.
        peak: a pressure that the sound stays under.
        span: the seconds between which it sounds.
        events: the moments of its bangs or calls; none for a steady sound.
    """

    id: str
    route: Route
    sound: sounds.Sound
    peak: float
    span: tuple[float, float]
    events: tuple[float, ...]
    interferer: bool


def emitter(source: Source, recording: Recording, frame: Frame | None, seed: sounds.Seed) -> Emitter:
    """Build a source from its checked table."""
    route = _route(source, recording, frame)
    sounding_already = source.begin is None and route.span[0] <= 0
    begin = -math.inf if sounding_already else max(route.span[0], -math.inf if source.begin is None else source.begin)
    end = min(route.span[1], math.inf if source.end is None else source.end)
    events = tuple(sorted(time for time in source.times if begin <= time <= end))
    sound, crest = _sound(source, recording.rate, np.array(events), seed)
    if not source.times:
        sound = sounds.gated(sound, recording.rate, begin, end)
    elif len(events) < len(source.times):
        raise InputError(f"some of its times are before it begins or after it ends, at {end:g} s. Remove them.")
    gain = 10 ** ((_LEVELS[source.sound] if source.level is None else source.level) / 20)
    sound = sounds.chunked(sounds.mixed([(gain, sound)]), _KEPT_CHUNKS)
    return Emitter(source.id, route, sound, gain * crest, (begin, end), events, source.interferer)


def _route(source: Source, recording: Recording, frame: Frame | None) -> Route:
    begin = source.begin or 0.0
    if source.position is not None:
        return Arc(source.position, source.speed, math.radians(source.course), source.curvature, begin)
    if source.log is None:
        return through(np.array(source.path), source.speed, begin)
    log = read_path(source.log, frame, UTC)  # it is moved in time, so its zone does not matter
    times, firsts = np.unique(log.times, return_index=True)
    if len(times) < 2 or len(times) < len(np.unique(np.column_stack([log.times, log.positions]), axis=0)):
        raise InputError(f"{source.log} must follow one source, with one place at each of two times or more.")
    return Timed(times - times[0] + begin, log.positions[firsts], logged=True)


def _sound(source: Source, rate: int, events: Floats, seed: sounds.Seed) -> tuple[sounds.Sound, float]:
    """The sound at unit level, and its peak."""
    if source.sound == "bang":
        return sounds.bangs(rate, source.length, events), 1.2
    if source.clip is not None:
        clip = _read_clip(source.clip, rate)
        sound = sounds.Bursts(rate, clip, events) if source.times else sounds.looped(clip, rate)
        return sound, 1.5 * float(abs(clip).max())
    band = source.band or (20.0, 1000.0 if source.sound == "engine" else rate / 2)
    lowest = band[0] if source.sound == "noise" else max(band[0], source.frequency)
    if lowest >= 0.4 * rate:
        raise InputError(
            f"{lowest:g} Hz is too high for a rate of {rate}. Set rate in [simulation] to {3 * lowest:.0f} or more."
        )
    if source.sound == "noise":
        return sounds.band_noise(rate, band, seed), _CREST
    if source.sound == "tone":
        return sounds.Harmonics(rate, source.frequency, 1, source.wander, seed), math.sqrt(2)
    harmonics = sounds.Harmonics(rate, source.frequency, source.harmonics, source.wander, seed)
    share = source.noise_share
    return sounds.mixed([((1 - share) ** 0.5, harmonics), (share**0.5, sounds.band_noise(rate, band, seed))]), _CREST


def _read_clip(path: Path, rate: int) -> Floats:
    """The file's first channel at the scene's rate, with an RMS of 1."""
    if not path.is_file():
        raise InputError(f"there is no clip {path}. Paths are relative to the scenario file.")
    try:
        with soundfile.SoundFile(path) as file:
            own_rate = file.samplerate
            longest = int(_LONGEST_CLIP * own_rate)
            samples = file.read(longest + 1, "float32", always_2d=True)[:, 0]
    except soundfile.SoundFileError as error:
        raise InputError(f"{path} cannot be read as audio ({error}). Use WAV, FLAC, MP3 or Ogg.") from error
    if len(samples) > longest:
        raise InputError(f"{path} is longer than {_LONGEST_CLIP / 60:g} minutes. Cut it shorter; a clip is looped.")
    size = round(len(samples) * rate / own_rate)
    if size < 2 or not np.isfinite(samples).all() or not np.ptp(samples):
        raise InputError(f"{path} is silent or damaged. Choose a clip with sound in its first channel.")
    whole = own_rate // math.gcd(own_rate, rate)  # padding to a multiple of this keeps the pitch exact
    padded = -(-len(samples) // whole) * whole
    clip = fft.irfft(fft.rfft(samples - samples.mean(), padded), padded * rate // own_rate)[:size]
    return np.asarray(clip / np.sqrt(np.mean(clip**2)))
