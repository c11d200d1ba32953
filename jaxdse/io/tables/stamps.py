"""Dates and times of day, read in both date orders until a whole column can settle it."""

import datetime
import functools
import math
import re

from jaxdse.io.tables.cells import is_missing

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_EPOCH = datetime.date(1970, 1, 1)
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}|^\d{3,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
# Digits alone: yyyymmdd, and perhaps the hour, the minute and the second.
COMPACT = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:[tT _]?([0-2]\d)([0-5]\d)?([0-5]\d(?:\.\d+)?)?)?"
)

# Days since 1970 if the day comes first, the same if the month does, the seconds into that day,
# and 1 if a time zone is stated. A date that is impossible in one order is infinite there.
Stamp = tuple[float, float, float, float]


def parse_stamp(cell: str) -> Stamp:
    """A date, a time of day (its days are NaN) or both. A ValueError says what is wrong."""
    if is_missing(cell):
        return math.nan, math.nan, math.nan, math.nan
    cell = cell.strip().lower()
    if compact := COMPACT.fullmatch(cell):
        cell = "{} {}:{}:{}".format(*compact.groups("00"))
    clock = _CLOCK.search(cell)
    if clock is None:
        return *_days(cell), 0.0, 0.0
    hour, minute, second, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    seconds = float(second.replace(",", ".")) if second else 0.0
    is_elapsed = second and not clock.start()  # as in 25:00:00
    if (int(hour) > 24 and not is_elapsed) or int(minute) > 59 or seconds >= 61:
        raise ValueError("is not a time of day")
    seconds += 3600 * hours + 60 * int(minute)
    if sign:
        seconds -= int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    date = cell[: clock.start()].removesuffix("t").rstrip(" ,_-")
    days = _days(date) if date else (math.nan, math.nan)
    return *days, seconds, float(bool(utc or sign))


@functools.lru_cache(maxsize=1024)
def _days(date: str) -> tuple[float, float]:
    if match := re.fullmatch(r"(\d{4})[-/.]?(\d\d?)[-/.]?(\d\d?)", date):
        days = (_day(match[1], match[2], match[3]),) * 2
    elif match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)", date):
        first, separator, second, year = match.groups()
        # Nobody writes the month first with dots.
        month_first = math.inf if separator == "." else _day(year, first, second)
        days = _day(year, second, first), month_first
    else:
        days = (_named_day(date),) * 2
    if min(days) == math.inf:
        raise ValueError("is not a date or a time of day")
    return days


def _named_day(date: str) -> float:
    months = [word[:3] for word in re.findall("[a-z]+", date) if word[:3] in _MONTHS]
    numbers = re.findall(r"\d+", date)
    if len(months) != 1 or len(numbers) != 2 or len(date) > 40:
        return math.inf
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _day(year, str(_MONTHS.index(months[0]) + 1), day)


def _day(year: str, month: str, day: str) -> float:
    century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
    try:
        return (datetime.date(century + int(year), int(month), int(day)) - _EPOCH).days
    except (ValueError, OverflowError):
        return math.inf


def is_stamp(cell: str) -> bool:
    try:
        return not math.isnan(parse_stamp(cell)[2])
    except ValueError:
        return False
