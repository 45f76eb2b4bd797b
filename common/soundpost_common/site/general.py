"""The [site] table."""

from datetime import date
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND, speed_of_sound
from soundpost_common.geometry import direction
from soundpost_common.site.section import Label, Point, Section, ZoneName
from soundpost_common.survey import North


class GeneralSettings(Section):
    """Where the site is, how it was surveyed, and its air.

    Attributes:
        nodes: a table of further nodes.
        surveyed: the day on which headings were read from a compass.
    """

    name: Label | None = None
    origin: Point | None = None
    crs: Label | None = None
    north: North = "true"
    declination: Annotated[float, Field(ge=-180, le=180)] | None = None
    surveyed: date | None = None
    timezone: ZoneName | None = None
    temperature: Annotated[float, Field(ge=-90, le=60)] | None = None
    speed_of_sound: Annotated[float, Field(ge=100, le=10_000)] | None = None
    wind_speed: float = Field(default=0.0, ge=0, le=60)
    wind_from: Annotated[float, Field(ge=0, le=360)] | None = None
    nodes: Path | None = None

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.temperature is not None and self.speed_of_sound is not None:
            raise ValueError("give either temperature or speed_of_sound, not both")
        if self.origin and not (abs(self.origin[0]) <= 90 and abs(self.origin[1]) <= 180):
            raise ValueError("the origin is not on the globe. Give [latitude, longitude, height], in that order")
        if self.wind_speed and self.wind_from is None:
            raise ValueError("wind_speed needs wind_from, the compass direction from which the wind blows")
        if (self.declination is not None or self.surveyed) and self.north != "magnetic":
            key = "surveyed" if self.surveyed else "declination"
            raise ValueError(f'{key} is for headings read from a compass. Add north = "magnetic", or remove it')
        if self.north == "magnetic" and self.declination is None and self.surveyed is None:
            raise ValueError("magnetic north needs the declination, or the day of the survey: surveyed = 2026-05-28")
        return self

    @property
    def sound_speed(self) -> float:
        """Metres a second, from whichever key gives it."""
        if self.temperature is not None:
            return speed_of_sound(self.temperature)
        return self.speed_of_sound or DEFAULT_SPEED_OF_SOUND

    @property
    def wind(self) -> tuple[float, float]:
        """The air's (east, north) velocity."""
        east, north = 0.0 - self.wind_speed * direction(np.radians(self.wind_from or 0.0))
        return float(east), float(north)
