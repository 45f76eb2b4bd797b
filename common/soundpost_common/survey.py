"""Places and directions as they were surveyed, turned into a site's metres and its north."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import TYPE_CHECKING, Literal

from soundpost_common.errors import InputError
from soundpost_common.geodesy import Frame

if TYPE_CHECKING:
    from pyproj import Transformer

North = Literal["true", "grid", "magnetic"]

FARTHEST = 500e3
"""Metres from its origin beyond which a site's flat frame is refused: lengths there are 0.3% too long."""

_AREA_MARGIN = 3.0  # degrees: a survey near the edge of a UTM zone is often kept in the next one
_DEGREES_APART = 0.2  # no site is this few metres across, and few are more degrees
_STEP = 1e-5  # degrees of latitude, about a metre, for finding which way north lies on a plane
_MAGNETIC_MODELS = range(2010, 2030, 5)  # first years of the World Magnetic Models, each made for five years


@dataclass
class Survey:
    """How a file gives places and directions. Without a `frame`, the first place on the globe becomes the origin.

    Attributes:
        crs: the coordinate system of eastings and northings, such as 'EPSG:32613'; without it they are site metres.
        north: what headings and bearings are measured from.
        declination: degrees by which magnetic north is east of true north; without it, from the date.
        height: that of an origin that is taken from the first place.
    """

    frame: Frame | None = None
    crs: str | None = None
    north: North = "true"
    declination: float | None = None
    height: float = 0.0

    def __post_init__(self) -> None:
        if self.crs is not None:
            _transformer(self.crs)
        elif self.north == "grid":
            raise InputError("grid north needs a grid. Name its coordinate system as the crs, such as 'EPSG:32613'.")

    def from_globe(self, latitude: float, longitude: float) -> tuple[float, float]:
        """Site (east, north) of a WGS 84 place."""
        if not (abs(latitude) <= 90 and -180 <= longitude <= 360):
            raise InputError(
                f"latitude {latitude:g}, longitude {longitude:g} is not on the globe. "
                "Give degrees, and check that the two are not swapped."
            )
        self.frame = self.frame or Frame(latitude, longitude, self.height)
        east, north = self.frame.to_metres(latitude, longitude)
        if not math.hypot(east, north) < FARTHEST:
            raise InputError(
                f"latitude {latitude:g}, longitude {longitude:g} is more than {FARTHEST / 1000:g} km from the origin "
                f"({self.frame.latitude:g}, {self.frame.longitude:g}). Check for a swap or a lost minus sign."
            )
        return round(east, 6) + 0.0, round(north, 6) + 0.0  # or the origin itself is a nanometre out

    def from_grid(self, x: float, y: float) -> tuple[float, float]:
        """Site (east, north) of an easting and a northing."""
        if self.crs is None:
            if self.frame is not None and not math.hypot(x, y) < FARTHEST:
                raise InputError(
                    f"({x:.10g}, {y:.10g}) is more than {FARTHEST / 1000:g} km from the origin. Give metres from the "
                    "origin, or latitude and longitude. A site file can name the grid of its own places with crs."
                )
            return x, y
        transformer = _transformer(self.crs)
        longitude, latitude = transformer.transform(x, y)
        west, south, east, north = _area(self.crs)
        span = (east - west) % 360 or 360
        if not (
            south - _AREA_MARGIN <= latitude <= north + _AREA_MARGIN
            and math.isfinite(longitude)
            and (longitude - west + _AREA_MARGIN) % 360 <= span + 2 * _AREA_MARGIN
        ):
            raise InputError(f"({x:.10g}, {y:.10g}) is outside the area of {self.crs}. Give the easting first.")
        return self.from_globe(latitude, longitude)

    def turn(self, east: float, north: float, day: date | None = None) -> float:
        """Degrees to add to a direction surveyed at a place in the site, to measure it from the site's north axis.

        That axis is true north at the origin. Meridians converge, by about 0.01 degrees for each kilometre east.
        """
        if self.north == "magnetic" and self.declination is None and (self.frame is None or day is None):
            raise InputError("magnetic north needs the declination, or else a place on the globe and a date.")
        turn = self.declination or 0.0 if self.north == "magnetic" else 0.0
        if self.frame is None:
            return turn
        latitude, longitude = self.frame.to_globe(east, north)
        step = math.copysign(_STEP, -latitude)  # away from the pole

        def meridian(here: tuple[float, float], there: tuple[float, float]) -> float:
            return math.degrees(math.atan2((there[0] - here[0]) / step, (there[1] - here[1]) / step))

        if self.north == "grid" and self.crs is not None:
            to_grid = _transformer(self.crs).transform
            turn = -meridian(*(to_grid(longitude, latitude + shift, direction="INVERSE") for shift in (0, step)))
        elif self.north == "magnetic" and self.declination is None and day is not None:
            turn = magnetic_declination(round(latitude, 2), round(longitude, 2), day)
        return round(turn + meridian((east, north), self.frame.to_metres(latitude + step, longitude)), 5)


def look_like_degrees(places: Iterable[Sequence[float]]) -> bool:
    """Whether places that are given as metres are likelier to be degrees: on the globe, and too close for metres."""
    sides = list(zip(*(place[:2] for place in places), strict=True))
    extent = max((max(side) - min(side) for side in sides), default=0)
    return 0 < extent < _DEGREES_APART and 1 < max(abs(value) for side in sides for value in side) <= 360


@lru_cache(maxsize=1024)
def magnetic_declination(latitude: float, longitude: float, day: date) -> float:
    """Degrees by which a compass points east of true north, by the World Magnetic Model of that day."""
    from pygeomag import GeoMag

    model = day.year - day.year % _MAGNETIC_MODELS.step
    if model not in _MAGNETIC_MODELS:
        raise InputError(
            f"the magnetic model covers {_MAGNETIC_MODELS.start} to {_MAGNETIC_MODELS.stop - 1}, not {day.year}. "
            "Give the declination."
        )
    year = day.year + (day.timetuple().tm_yday - 1) / 366
    return float(GeoMag(base_year=model).calculate(glat=latitude, glon=longitude, alt=0, time=year).d)


@lru_cache(maxsize=16)
def _transformer(crs: str) -> "Transformer":
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    try:
        system = CRS.from_user_input(crs)
        if system.is_projected or system.is_geographic:
            return Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except ProjError:
        pass
    raise InputError(f"'{crs}' is not a map's coordinate system. Give its EPSG code, such as 'EPSG:32613'.")


@lru_cache(maxsize=16)
def _area(crs: str) -> tuple[float, float, float, float]:
    from pyproj import CRS

    area = CRS.from_user_input(crs).area_of_use
    return area.bounds if area else (-180, -90, 180, 90)
