"""Bearings, and what is estimated from them."""

from dataclasses import dataclass
from typing import ClassVar

from soundpost_common.records.base import Estimate, Located, Measurement


@dataclass(frozen=True, slots=True, kw_only=True)
class Bearing(Measurement):
    """A compass direction from a node to a source, over a snapshot whose middle is `time`.

    Attributes:
        strength: the source's level over the noise at one microphone, in dB.
        mirror: for a linear array, the bearing on its other side, which is just as likely.
        alternatives: other peaks that may be the true one, as (bearing, odds against `bearing`).
        systematic: the part of `sigma` that lasts from one snapshot to the next, from misplaced microphones.
        tone: the frequency heard, in Hz, where the source is a single tone.
        fainter: the bearing of one more source than `max_sources` allows, so that a track outlasts a louder sound.
    """

    kind: ClassVar[str] = "bearing"
    bearing: float
    strength: float | None = None
    mirror: float | None = None
    elevation: float | None = None
    elevation_sigma: float | None = None
    alternatives: tuple[tuple[float, float], ...] = ()
    systematic: float | None = None
    tone: float | None = None
    tone_sigma: float | None = None
    fainter: float | None = None
    fainter_sigma: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Fix(Located):
    """A position from one group of bearings."""

    kind: ClassVar[str] = "fix"


@dataclass(frozen=True, slots=True, kw_only=True)
class Track(Located):
    """A moving source at one time. `track` is its lasting id. With no `nodes`, it is coasting on its motion."""

    kind: ClassVar[str] = "track"
    track: int
    v_east: float
    v_north: float
    v_up: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Source(Located):
    """A still source. `track` is its lasting id."""

    kind: ClassVar[str] = "source"
    track: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Bias(Estimate):
    """The offset that all of a node's angles share, measured minus true, in degrees."""

    kind: ClassVar[str] = "bias"
    node: str
    bearing: float
    bearing_sigma: float
    elevation: float | None = None
    elevation_sigma: float | None = None
