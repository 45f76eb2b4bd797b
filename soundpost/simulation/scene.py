"""A scenario with its random choices made: where everything really is, and what each node records."""

import logging
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soundpost.simulation import sounds
from soundpost.simulation.air import NEAREST, Air
from soundpost.simulation.routes import Arc, Route, through, velocity
from soundpost.simulation.scenario import Scenario
from soundpost.simulation.sources import Emitter, emitter
from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError, suggestion
from soundpost_common.geometry import bearing_of, turn
from soundpost_common.site import Node
from soundpost_node.audio.block import Block

log = logging.getLogger(__name__)

_KNOT_RATE = 200  # travel times solved a second; a car at 10 m is then timed to 0.2 microseconds
_FASTEST_MACH = 0.8
_HEADROOM = 1.5  # for the sum of peaks being found on a grid of times
_WIND_CORNER = 20.0  # hertz above which wind noise falls by 6 dB an octave
_GUSTINESS = 0.35  # RMS of the gusts, as a share of the steady wind noise
_NOISE_CREST, _WIND_CREST = 6, 12  # peak over RMS that each stays under
_SOURCE, _ERRORS, _NOISE, _WIND = range(4)  # the purposes of random numbers, each with a stream of its own


@dataclass(frozen=True)
class Listener:
    """A node as it really is.

    Attributes:
        route: where the site file or the pose log says it is.
        shift: (3,) from there to where it is.
        heading: true degrees of the array; for a moving node, from its course.
        mics: (mics, 3) true places in the array's frame.
        clock_offset: seconds by which its clock is ahead at the first sample.
        clock_drift: parts per million by which its sound card runs fast.
    """

    node: Node
    route: Route
    moving: bool
    shift: Floats
    heading: float
    mics: Floats
    clock_offset: float
    clock_drift: float
    noise: float
    dead: tuple[int, ...]

    def places(self, times: Floats) -> Floats:
        """(mics, times, 3) of the microphones."""
        mics = turn(self.mics, math.radians(self.heading))
        if self.moving:
            turned = np.stack([turn(mics, course) for course in bearing_of(velocity(self.route, times))], 1)
            return np.asarray(self.route.at(times) + self.shift + turned)
        return np.asarray(self.route.at(times) + self.shift + mics[:, None])


class Scene:
    """Renders a scenario in memory. Each node and source draws from the seed and its own id alone, so adding one
    leaves the others as they were."""

    def __init__(self, scenario: Scenario, seed: int | None = None) -> None:
        self.scenario = scenario
        self.recording = recording = scenario.recording
        self.seed = recording.seed if seed is None else seed
        if self.seed < 0:
            raise InputError(f"The seed must be 0 or more, not {seed}.")
        site = scenario.site
        self.air = Air(site.speed_of_sound, site.wind, recording.humidity if recording.absorption else None)
        self.listeners = {node.id: self._listener(node) for node in site.nodes}
        self.emitters: dict[str, Emitter] = {}
        for source, place in scenario.sources:
            with place.about(""):
                made = self.emitters[source.id] = emitter(source, recording, site.frame, self._key(_SOURCE, source.id))
                self._check_speed(made.route)

    def position(self, source: str, times: Floats) -> Floats:
        """(..., 3) true positions of a source at Unix times."""
        if source not in self.emitters:
            raise InputError(f"There is no source '{source}'. {suggestion(source, self.emitters)}")
        return self.emitters[source].route.at(np.asarray(times, float) - self.recording.start)

    def blocks(self, node: str) -> Iterator[Block]:
        """A node's recording, a second at a time, with one column for each microphone and full scale at 1."""
        listener = self.listeners[self.scenario.site.node(node).id]
        rate, total = self.recording.rate, self.frames
        step = max(rate // _KNOT_RATE, 1)
        random = np.random.default_rng(self._key(_NOISE, node))
        gusts = self._wind_noise(listener)
        clipped = False
        for first in range(0, total, step * _KNOT_RATE):
            knots = first + step * np.arange(_KNOT_RATE + 1)
            heard = knots / (rate * (1 + listener.clock_drift * 1e-6)) - listener.clock_offset
            mics = listener.places(heard)
            pressure = random.standard_normal((len(mics), step * _KNOT_RATE), np.float32) * 10 ** (listener.noise / 20)
            for row, gust in zip(pressure, gusts, strict=False):
                row += gust(first, knots[-1])
            for source in self.emitters.values():
                pressure += self.air.carry(source.sound, rate, source.route, mics, heard, step)
            pressure[[number - 1 for number in listener.dead]] = 0
            samples = pressure.T[: total - first] * 10 ** (-self.full_scale / 20)
            if not clipped and (clipped := bool(abs(samples).max() > 1)):
                log.warning("node %s clips at %g s, with full scale at %g dB", node, first / rate, self.full_scale)
            yield Block(np.ascontiguousarray(samples.clip(-1, 1)), rate, self.recording.start + first / rate, first)

    @property
    def frames(self) -> int:
        """The length of each recording."""
        return max(round(self.recording.duration * self.recording.rate), 1)

    @cached_property
    def full_scale(self) -> float:
        """The peak level in dB SPL at which the recorders clip: as given, or else just above the loudest moment."""
        if self.recording.full_scale is not None:
            return self.recording.full_scale
        loudest = 0.0
        for listener in self.listeners.values():
            peak = _NOISE_CREST * 10 ** (listener.noise / 20)
            if self.recording.wind_noise is not None:
                peak += _WIND_CREST * 10 ** (self.recording.wind_noise / 20)
            peak += sum(source.peak / self._closest(source, listener) for source in self.emitters.values())
            loudest = max(loudest, peak)
        return math.ceil(20 * math.log10(_HEADROOM * loudest))

    def _closest(self, source: Emitter, listener: Listener) -> float:
        """A distance that the source does not come within. Between the times tried it may be half a step nearer."""
        times = self._times()
        offsets = source.route.at(times) - listener.route.at(times) - listener.shift
        steps = np.linalg.norm(np.diff(offsets, axis=0), axis=1).max()
        reach = np.linalg.norm(listener.mics, axis=1).max()
        return max(float(np.linalg.norm(offsets, axis=1).min() - steps / 2 - reach), NEAREST)

    def _times(self) -> Floats:
        return np.linspace(0, self.recording.duration, int(min(self.recording.duration * 10, 50_000)) + 2)

    def _check_speed(self, route: Route) -> None:
        speed = np.linalg.norm(velocity(route, self._times()), axis=1).max() + math.hypot(*self.air.wind)
        if speed > (limit := _FASTEST_MACH * self.air.speed_of_sound):
            raise InputError(f"it moves at {speed:.0f} m/s with the wind. Keep it under {limit:.0f} m/s.")

    def _key(self, purpose: int, name: str) -> sounds.Seed:
        return self.seed, purpose, zlib.crc32(name.encode())

    def _listener(self, node: Node) -> Listener:
        random = np.random.default_rng(self._key(_ERRORS, node.id))
        errors, actual, travel = self.scenario.errors, self.scenario.actual[node.id], self.scenario.travel[node.id]
        east, north, heading, offset, drift = random.standard_normal(5)
        mics = np.array(node.mics or [(0.0, 0.0, 0.0)] * len(node.channels))
        mics[:, :2] += node.mic_error * random.standard_normal((len(mics), 2))
        shift = errors.position * np.array([east, north, 0])
        return Listener(
            node=node,
            route=Arc(node.position) if travel.path is None else through(np.array(travel.path), travel.speed, 0.0),
            moving=travel.path is not None,
            shift=shift if actual.position is None else np.subtract(actual.position, node.position),
            heading=node.heading + errors.heading * heading if actual.heading is None else actual.heading,
            mics=mics,
            clock_offset=errors.clock_offset * offset if actual.clock_offset is None else actual.clock_offset,
            clock_drift=errors.clock_drift * drift if actual.clock_drift is None else actual.clock_drift,
            noise=self.recording.noise if actual.noise is None else actual.noise,
            dead=actual.dead,
        )

    def _wind_noise(self, listener: Listener) -> list[sounds.Sound]:
        """Rumble that differs at each microphone, under gusts that they share."""
        if self.recording.wind_noise is None:
            return []
        rate, key = self.recording.rate, self._key(_WIND, listener.node.id)
        gain = 10 ** (self.recording.wind_noise / 20) / math.sqrt(1 + _GUSTINESS**2)
        gusts = sounds.chunked(sounds.Harmonics(rate, 0.09, 5, 0.2, key), 4)

        def at_mic(number: int) -> sounds.Sound:
            rumble = sounds.Noise(rate, lambda hertz: hertz / (hertz**2 + _WIND_CORNER**2), (*key, number))
            return lambda first, end: gain * (1 + _GUSTINESS * gusts(first, end)) * rumble(first, end)

        return [at_mic(number) for number in range(len(listener.mics))]
