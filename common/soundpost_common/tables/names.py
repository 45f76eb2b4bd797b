"""The usual names of columns, and the units that a header may add to them."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

Names = Mapping[str, Sequence[str]]
"""For each column that a reader wants, the other headers that mean it. Case, spaces and punctuation do not count."""

PLACE: Names = {
    "east": ("easting", "eastings", "x", "utm e", "utm x", "utm east", "utm easting"),
    "north": ("northing", "northings", "y", "utm n", "utm y", "utm north", "utm northing"),
    "up": ("height", "altitude", "alt", "z", "ele"),
    "latitude": ("lat", "decimal latitude"),
    "longitude": ("lon", "long", "lng", "decimal longitude"),
}
WHEN: Names = {
    "time": ("timestamp", "date time", "t", "utc", "unix time", "epoch", "toa", "arrival", "arrival time"),
    "date": ("day",),
}
NODE: Names = {"node": ("node id", "sensor", "sensor id", "station", "station id", "recorder", "receiver", "array")}

UNITS: Mapping[str, tuple[str, float]] = {
    **dict.fromkeys(("m", "metres", "meters"), ("length", 1.0)),
    "km": ("length", 1000.0),
    "cm": ("length", 0.01),
    "mm": ("length", 0.001),
    "mi": ("length", 1609.344),
    **dict.fromkeys(("ft", "feet"), ("length", 0.3048)),
    **dict.fromkeys(("yd", "yards"), ("length", 0.9144)),
    **dict.fromkeys(("deg", "degrees", "dd"), ("angle", 1.0)),
    **dict.fromkeys(("rad", "radians"), ("angle", math.degrees(1))),
    **dict.fromkeys(("gon", "grad"), ("angle", 0.9)),
    **dict.fromkeys(("s", "sec", "seconds", "utc"), ("time", 1.0)),
    "mrad": ("angle", math.degrees(1e-3)),
    **dict.fromkeys(("min", "minutes"), ("time", 60.0)),
    "ms": ("time", 1e-3),
    **dict.fromkeys(("us", "μs"), ("time", 1e-6)),
    "ns": ("time", 1e-9),
    "hz": ("frequency", 1.0),
    "khz": ("frequency", 1e3),
    "mhz": ("frequency", 1e6),
    "db": ("level", 1.0),
    "wgs84": ("angle", 1.0),
}
"""Each unit's quantity, and the factor to metres, degrees, seconds or hertz."""


def plain(header: str) -> str:
    """A header without case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def split_unit(header: str) -> tuple[str, str]:
    """The plain name and unit of a header such as 'Easting (m)' or 'time_ms'. The unit may be empty."""
    if match := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]\s*", header):
        return plain(match[1]), plain(match[2])
    if (match := re.fullmatch(r"(.+)[\s_./]([^\W_]+)\.?", header)) and plain(match[2]) in UNITS.keys() - {"min"}:
        return plain(match[1]), plain(match[2])
    return plain(header), ""
