"""Site metres and the globe."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyproj import Proj


@dataclass(frozen=True)
class Frame:
    """Metres east, north and up of a WGS 84 origin, on a transverse Mercator plane that is true at the origin."""

    latitude: float
    longitude: float
    height: float = 0.0

    def to_metres(self, latitude: float, longitude: float) -> tuple[float, float]:
        """(east, north) of a place on the globe."""
        east, north = _projection(self.latitude, self.longitude)(longitude, latitude)
        return east, north

    def to_globe(self, east: float, north: float) -> tuple[float, float]:
        """(latitude, longitude) of a place in the site."""
        longitude, latitude = _projection(self.latitude, self.longitude)(east, north, inverse=True)
        return latitude, longitude


@lru_cache(maxsize=16)
def _projection(latitude: float, longitude: float) -> "Proj":
    from pyproj import Proj  # slow to load, and a site in plain metres never needs it

    return Proj(proj="tmerc", lat_0=latitude, lon_0=longitude, ellps="WGS84")
