"""Times as people write them, to Unix seconds."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from soundpost_common.errors import InputError

DateOrder = Literal["dmy", "mdy"]

LATEST = 1e11
"""No time in seconds is this large (the year 5138), but any time since 1974 in milliseconds is."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSET = re.compile(r"(?:UTC|GMT|Z)?\s*(?:([+-])(\d{1,2})(?::?(\d\d))?)?", re.IGNORECASE)
_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\b\.?)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"(\d{4})([./-]?) ?(\d{1,2})\2 ?(\d{1,2})\.?")
_COMPACT = re.compile(r"(20\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:_?(\d{6}(?:\.\d+)?))?")  # which float() would take too
_CENTURY_TURN = 70  # two-digit years from here on are in the 1900s


class NoZone(InputError):
    """A time does not say which zone it is in, and none was given."""


def parse_zone(text: str) -> tzinfo:
    """A time zone from its name, such as 'Europe/Berlin', or from an offset, such as 'UTC-6' or '+05:30'."""
    text = text.strip()
    if text and (match := _OFFSET.fullmatch(text)):
        sign, hours, minutes = match.groups("0")
        if int(hours) <= 14 and int(minutes) < 60:
            return timezone(timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if sign == "-" else 1))
    elif "/" in text:  # short names such as CST and IST mean different zones in different countries
        try:
            return ZoneInfo(text)
        except (KeyError, ValueError, OSError):
            for name in available_timezones():
                if name.casefold() == text.casefold().replace(" ", "_"):
                    return ZoneInfo(name)
    raise InputError(
        f"'{text}' is not a time zone. Give a name such as 'America/Denver', or an offset such as 'UTC-6'."
    )


def parse_time(value: str | float | date, zone: tzinfo | None = None, order: DateOrder | None = None) -> float:
    """Unix seconds, from a number of them, from ISO 8601, or from a date and time as a spreadsheet shows them.

    Args:
        zone: the zone of a time that names none. Without it such a time raises `NoZone`.
        order: whether 01/02/2026 has its day or its month first. Without it such a date is refused.
    """
    if isinstance(value, datetime):
        return unix_time(value, zone)
    if isinstance(value, bool) or not isinstance(value, str | int | float | date):
        raise InputError(f"'{value}' is not a time. Write it as in 2026-05-28T20:26:40Z, or as Unix seconds.")
    text = str(value).strip()
    if match := _COMPACT.fullmatch(text):
        return unix_time(parse_datetime("T".join(filter(None, match.groups()))), zone)
    try:
        seconds = float(text)
    except ValueError:
        return unix_time(parse_datetime(text, order), zone)
    if not math.isfinite(seconds) or abs(seconds) >= LATEST:
        raise InputError(f"'{text}' is not a time in seconds. If it is in milliseconds, divide it by 1000.")
    return seconds


def unix_time(moment: datetime, zone: tzinfo | None = None) -> float:
    """Unix seconds of a moment that has its own zone, or else is in this one."""
    if moment.tzinfo is not None:
        return moment.timestamp()
    if zone is None:
        raise NoZone(f"'{moment.isoformat()}' has no time zone. End it with Z for UTC, or an offset such as -06:00.")
    if zone.utcoffset(moment) != zone.utcoffset(moment.replace(fold=1)):
        raise InputError(
            f"the clocks of {zone} change at '{moment.isoformat()}', so that time comes twice or never. "
            "Give the zone as the offset that the clock kept, such as 'UTC-6'."
        )
    return moment.replace(tzinfo=zone).timestamp()


def parse_datetime(text: str, order: DateOrder | None = None) -> datetime:
    """A date with an optional time and zone. The result is naive where the text names no zone."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        pass
    clock = _CLOCK.search(text)
    try:
        day = _date((text[: clock.start()] if clock else text).rstrip("Tt_, ").strip(), order)
        moment = datetime.combine(day, datetime.min.time())
        if clock is None:
            return moment
        rest = re.sub(r"(?<=\d)\s+UTC$", "", text[clock.end() :].strip(" ()"))
        return (moment + timedelta(seconds=_seconds(clock))).replace(tzinfo=parse_zone(rest) if rest else None)
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(f"'{text}' is not a time. Write it as in 2026-05-28T20:26:40Z, or as Unix seconds.") from None


def time_of_day(text: str) -> float | None:
    """Seconds since midnight, if the text is a clock reading such as '15:01:39.5' and nothing more."""
    clock = _CLOCK.fullmatch(text)
    try:
        return _seconds(clock) if clock else None
    except ValueError:
        return None


def date_order(texts: Iterable[str]) -> DateOrder | None:
    """The order of day and month in dates that were written alike, where a number above 12 gives it away."""
    for text in texts:
        if (match := _YEAR_LAST.match(text)) and max(int(match[1]), int(match[3])) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    return None


def format_time(seconds: float) -> str:
    """ISO 8601 in UTC, to the millisecond."""
    moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=round(seconds, 3))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _seconds(clock: re.Match[str]) -> float:
    hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
    if hour > (12 if clock[5] else 23) or minute > 59 or second > 60:
        raise ValueError(clock[0])
    if clock[5]:
        hour = hour % 12 + 12 * (clock[5].lower() == "p")
    return hour * 3600 + minute * 60 + second + float(f"0.{clock[4] or 0}")


def _date(text: str, order: DateOrder | None) -> date:
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = int(match[1]), int(match[3]), _year(match[4])
        order = order or date_order([text]) or ("dmy" if match[2] == "." or first == second else None)
        if order is None:
            raise InputError(
                f"'{text}' may have its day or its month first. Write it as year-month-day or, "
                "for a table of measurements, add --dates dmy or --dates mdy."
            )
        return date(year, second, first) if order == "dmy" else date(year, first, second)
    if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
        return date(int(match[1]), int(match[3]), int(match[4]))
    (month,) = (_MONTHS.index(word[:3]) + 1 for word in re.findall("[a-z]+", text.lower()) if word[:3] in _MONTHS)
    one, other = re.findall(r"\d+", text)
    return date(int(one), month, int(other)) if len(one) == 4 else date(_year(other), month, int(one))


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= _CENTURY_TURN else 2000)
