"""The tables that a scenario adds to a site file. docs/simulation.md gives their keys."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from soundpost_common.site.section import Band, Label, Point, Section
from soundpost_common.times import parse_time

Decibels = Annotated[float, Field(ge=-100, le=200)]
Seconds = Annotated[float, Field(ge=-1e8, le=1e8)]

_SOUND_KEYS = {
    "engine": {"frequency", "harmonics", "wander", "noise_share", "band"},
    "tone": {"frequency", "wander"},
    "noise": {"band"},
    "bang": {"times", "length"},
    "clip": {"clip", "times"},
}


class Recording(Section):
    """[simulation]: how long the scene lasts, and what every microphone hears besides the sources."""

    duration: float = Field(gt=0, le=1e8)
    rate: int = Field(8000, ge=500, le=384_000)
    start: Annotated[float, BeforeValidator(parse_time)] = 1_780_000_000.0
    seed: int = Field(1, ge=0)
    noise: Decibels = 40.0
    wind_noise: Decibels | None = None
    humidity: float = Field(60.0, ge=0, le=100)
    absorption: bool = True
    full_scale: Decibels | None = None


class Errors(Section):
    """[errors]: standard deviations of what each node gets wrong, in metres, degrees, seconds and ppm."""

    position: NonNegativeFloat = 0.0
    heading: NonNegativeFloat = 0.0
    clock_offset: float = Field(0.0, ge=0, le=1e4)
    clock_drift: float = Field(0.0, ge=0, le=1e4)


class Actual(Section):
    """A node's `actual` table: how it really stands, unknown to the site file."""

    position: Point | None = None
    heading: float | None = None
    clock_offset: Seconds | None = None
    clock_drift: float | None = Field(None, ge=-1e5, le=1e5)
    noise: Decibels | None = None
    dead: tuple[PositiveInt, ...] = ()


class Travel(Section):
    """The keys that a moving node and a source share."""

    path: tuple[Point, ...] | None = None
    speed: NonNegativeFloat = 0.0

    @model_validator(mode="after")
    def _sound_path(self) -> Self:
        if self.path is not None:
            if len(self.path) < 2:
                raise ValueError("a path needs two points or more; use position for what stands still")
            if any(math.dist(*leg) < 1e-3 for leg in zip(self.path, self.path[1:], strict=False)):
                raise ValueError("two points in a row of the path are the same; remove one")
            if not self.speed:
                raise ValueError("a path needs a speed in m/s, as in speed = 10")
        return self


class Source(Travel):
    """A [[source]] table."""

    id: Label
    sound: Literal["engine", "tone", "noise", "bang", "clip"] = "engine"
    level: Decibels | None = None
    interferer: bool = False
    position: Point | None = None
    course: float = 0.0
    curvature: float = 0.0
    log: Path | None = None
    begin: Seconds | None = None
    end: Seconds | None = None
    frequency: PositiveFloat = 50.0
    harmonics: int = Field(10, ge=1, le=200)
    wander: float = Field(0.0, ge=0, le=0.2)
    noise_share: float = Field(0.2, ge=0, le=1)
    band: Band | None = None
    times: tuple[Seconds, ...] = ()
    length: float = Field(0.002, ge=1e-4, le=0.1)
    clip: Path | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = self.model_fields_set
        if len(given & {"position", "path", "log"}) != 1:
            raise ValueError("give one of position, path and log, as in position = [100, 50]")
        if self.position is None and given & {"course", "curvature"}:
            raise ValueError("course and curvature go with position; a path or log has its own, so remove them")
        if self.log is not None and "speed" in given:
            raise ValueError("a log has its own times; remove speed")
        if strays := given & set().union(*_SOUND_KEYS.values()) - _SOUND_KEYS[self.sound]:
            key = min(strays)
            sounds = " or ".join(f'"{sound}"' for sound, keys in _SOUND_KEYS.items() if key in keys)
            raise ValueError(f'{key} means nothing to sound = "{self.sound}"; remove it, or set sound = {sounds}')
        if self.sound == "bang" and not self.times:
            raise ValueError("a bang needs its times in seconds, as in times = [2.5, 7]")
        if self.sound == "clip" and self.clip is None:
            raise ValueError('name the audio file, as in clip = "chainsaw.wav"')
        if self.begin is not None and self.end is not None and self.end <= self.begin:
            raise ValueError("end must be later than begin")
        return self
