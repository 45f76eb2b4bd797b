"""The places in a table: eastings and northings, or latitudes and longitudes."""

from soundpost_common.errors import InputError
from soundpost_common.survey import Survey
from soundpost_common.tables.rows import Row, Sheet

_LARGEST = 1e8  # no grid has a larger coordinate


class TablePlaces:
    """Reads the place columns of a sheet into site metres. Where a row has both kinds, east and north are used.

    A height that goes with a place on the globe becomes a height above the origin.
    """

    def __init__(self, sheet: Sheet, survey: Survey, remedy: str = "Name it so in the header.") -> None:
        self._has_degrees = "latitude" in sheet and "longitude" in sheet
        if not self._has_degrees:
            wanted = ("latitude", "longitude") if "latitude" in sheet and "east" not in sheet else ("east", "north")
            sheet.require(*wanted, remedy=f"Each row needs east and north, or latitude and longitude. {remedy}")
        self._survey = survey
        self._known: dict[tuple[bool, float, float], tuple[float, float]] = {}
        self._kinds: set[bool] = set()
        self._tied = survey.frame is not None or survey.crs is not None

    def place(self, row: Row) -> tuple[float, float, float]:
        """A row's east, north and up."""
        key = self._given(row)
        in_degrees = key[0]
        if not self._tied and (not in_degrees) in self._kinds:
            raise row.error("some places are in metres and some in degrees. Give them all in one way.")
        if key not in self._known:
            if max(abs(key[1]), abs(key[2])) >= _LARGEST:
                raise row.error(f"({key[1]:g}, {key[2]:g}) is no place on Earth. Check the decimal mark.")
            try:
                self._known[key] = (self._survey.from_globe if in_degrees else self._survey.from_grid)(*key[1:])
            except InputError as error:
                raise row.error(str(error)) from None
            self._kinds.add(in_degrees)
        up, frame = row.optional("up"), self._survey.frame
        if up is not None and abs(up) >= _LARGEST:
            raise row.error(f"{up:g} is no height on Earth. Check the decimal mark.")
        if up is not None and frame is not None and (in_degrees or self._survey.crs):
            up -= frame.height
        return (*self._known[key], up or 0.0)

    def name(self, row: Row) -> str:
        """A name for a row's place, by which it can be found in the table."""
        return "{1:z.12g}/{2:z.12g}".format(*self._given(row))

    def _given(self, row: Row) -> tuple[bool, float, float]:
        """Whether the place is in degrees, and its two numbers."""
        in_degrees = self._has_degrees and not (row.has("east") and row.has("north"))
        first, second = ("latitude", "longitude") if in_degrees else ("east", "north")
        return in_degrees, row.number(first), row.number(second)
