"""The times in a table: Unix seconds, ISO 8601, or a date column beside a time column."""

import logging
import math
import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cached_property

from soundpost_common.errors import InputError
from soundpost_common.tables.rows import Row, Sheet
from soundpost_common.times import LATEST, DateOrder, date_order, parse_datetime, parse_zone, time_of_day, unix_time

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"[-+\u2212]?[\d.,' \u00a0\u202f\u2019]+(?:[eE][+-]?\d+)?")
_UNIX_FROM = 1e8  # a number beside a date is a clock reading such as 150139, unless it is this large
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001


class TableClock:
    """Reads the 'time' and 'date' columns of a sheet.

    Times without a zone are in `zone`. Without that they are taken as UTC, with a warning that ends in `remedy`:
    every row is then out by the same hours, which moves no position.
    """

    def __init__(
        self,
        sheet: Sheet,
        zone: tzinfo | None = None,
        order: DateOrder | None = None,
        remedy: str = "If they are local, end each with its offset, such as -06:00.",
    ) -> None:
        self._sheet = sheet
        headers = " ".join(sheet.columns[name].header for name in ("time", "date") if name in sheet)
        stated = re.search(r"(?:UTC|GMT)(?: ?[+-](?:1[0-4]|0?\d)(?::?[0-5]\d)?)?", headers, re.IGNORECASE)
        self._zone = parse_zone(stated[0]) if stated else zone
        self._order = order or date_order(row.text("date") or row.text("time") for row in sheet.rows)
        self._remedy = remedy
        self._forms: set[str] = set()

    def time(self, row: Row) -> float:
        """A row's Unix time; NaN if it has none."""
        if not row.has("time"):
            return self._written(row, row.text("date")) if row.has("date") and ":" in row.text("date") else math.nan
        text = row.text("time")
        if _NUMBER.fullmatch(text) and text.count(".") < 2:
            seconds = row.number("time")
            if abs(seconds) >= LATEST:
                raise row.cell_error("time", "is too large for seconds. Put its unit in the header, as in time_ms.")
            if "date" not in self._sheet or seconds >= _UNIX_FROM:
                return seconds
            text = self._clock_reading(row, text)
        if "date" in self._sheet and re.match(r"\d{1,2}:", text):
            if not row.has("date"):
                raise row.error("the date is empty. Fill it in, or remove the row.")
            return self._written(row, f"{self._day(row)} {text}")
        if (seconds_today := time_of_day(text)) is not None:
            self._note(row, "dateless", "times have no date, so they count from midnight. Add a date column.")
            return seconds_today
        return self._written(row, text)

    def day(self, row: Row) -> date | None:
        """A row's date in UTC, even if it has no time of day; None if its time does not count from 1970."""
        time = self.time(row)
        if math.isnan(time) and row.has("date"):
            time = self._written(row, self._day(row))
        return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=time)).date() if time >= _UNIX_FROM else None

    def _written(self, row: Row, text: str) -> float:
        try:
            moment = parse_datetime(text, self._order)
            seconds = unix_time(moment, self._zone or UTC)
        except InputError as error:
            raise row.error(str(error)) from None
        if self._zone is None:
            if ("zoned" if moment.tzinfo is None else "naive") in self._forms:
                raise row.error(f"some times name their zone and some do not. {self._remedy}")
            if moment.tzinfo is None:
                self._note(row, "naive", f"times name no zone, so they are taken as UTC. {self._remedy}")
            else:
                self._forms.add("zoned")
        return seconds

    def _note(self, row: Row, form: str, message: str) -> None:
        if form not in self._forms:
            self._forms.add(form)
            log.warning("%s", row.error(message))

    @staticmethod
    def _day(row: Row) -> str:
        """The date, without the midnight that a spreadsheet adds to it, and from its serial number if need be."""
        text = re.sub(r"[ T](?:0?0:00(?::00)?|12:00(?::00)? AM)$", "", row.text("date"))
        return f"{_SPREADSHEET_EPOCH + timedelta(days=int(text)):%Y-%m-%d}" if re.fullmatch(r"\d{5}", text) else text

    def _clock_reading(self, row: Row, text: str) -> str:
        """150139 as 15:01:39, and 1501 as 15:01 where no time in the column is longer."""
        match = re.fullmatch(r"(\d{1,6})([.,]\d+)?", text)
        if match and self._digits >= 3 and (self._digits > 4 or not match[2]):
            digits = match[1].zfill(6) if self._digits > 4 else match[1].zfill(4) + "00"
            reading = f"{digits[:2]}:{digits[2:4]}:{digits[4:]}{match[2] or ''}"
            if time_of_day(reading) is not None:
                return reading
        raise row.cell_error(
            "time", "is beside a date but is no time of day. Write it as 15:01:39; for seconds, add --column date= ."
        )

    @cached_property
    def _digits(self) -> int:
        matches = (re.fullmatch(r"(\d{1,6})([.,]\d+)?", row.text("time")) for row in self._sheet.rows)
        return max((len(match[1]) for match in matches if match), default=0)
