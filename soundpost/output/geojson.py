"""GeoJSON (RFC 7946) for GIS programs."""

import json
import logging
from collections.abc import Iterable
from typing import Any, TextIO

from soundpost_common.geodesy import Frame
from soundpost_common.times import format_time

log = logging.getLogger(__name__)

_SITE_METRES = 'LOCAL_CS["Site metres",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
_DATED = (1e8, 1e11)  # smaller times count from the start of an experiment, not from 1970


def write_geojson(records: Iterable[dict[str, Any]], stream: TextIO, frame: Frame | None) -> None:
    """One feature a record: a point, or no geometry where the record has no place.

    A site that is not on the globe is written in its metres, and marked so with the `crs` member that GDAL reads.
    """
    written, in_metres, whole = 0, False, False
    opening = '{"type": "FeatureCollection", "features": [\n'
    try:
        for record in records:
            place = _place(record, frame)
            in_metres |= place is not None and frame is None and "latitude" not in record
            if _DATED[0] < record.get("time", 0) < _DATED[1]:
                record["datetime"] = format_time(record["time"])
            geometry = place and {"type": "Point", "coordinates": place}
            feature = {"type": "Feature", "geometry": geometry, "properties": record}
            stream.write((",\n" if written else opening) + json.dumps(feature, allow_nan=False))
            written += 1
        whole = True
    finally:
        crs = f', "crs": {json.dumps({"type": "name", "properties": {"name": _SITE_METRES}})}' if in_metres else ""
        if written or whole:
            stream.write(f"{'' if written else opening}\n]{crs}}}\n")
    if in_metres:
        log.warning("The GeoJSON is in site metres. For the globe, give [site] an origin or a crs, or locate --crs.")


def _place(record: dict[str, Any], frame: Frame | None) -> list[float] | None:
    if "latitude" in record and "longitude" in record:
        return [record["longitude"], record["latitude"]]
    if "east" not in record or "north" not in record:
        return None
    if frame is None:
        return [record["east"], record["north"]]
    return list(reversed(frame.to_globe(record["east"], record["north"])))
