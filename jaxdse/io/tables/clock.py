"""A time column as seconds, whether it holds seconds, Unix time, serial days or dates."""

import datetime
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.units import parse_unit

DAY = 86400.0
_EPOCH = datetime.datetime(1970, 1, 1)
_SERIAL_EPOCH = 25569  # 1970 in a spreadsheet's days
_UNIX = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}

Seconds = Float[np.ndarray, " rows"]


def unix_unit(value: float) -> str | None:
    """The unit in which `value` is a Unix time from 1990 to 2100, if there is one."""
    return next((name for name, scale in _UNIX.items() if 6.3e8 < value * scale < 4.1e9), None)


def from_numbers(path: Path, column: Column, values: Seconds) -> tuple[Seconds, str]:
    """Seconds, and how they were read. Calendar times count from the earliest row."""
    start, unit = float(values.min()), parse_unit(column.unit)
    if unit and unit.kind != "time":
        raise InputError(f"{path}, column {column}: {column.unit!r} is not a unit of time.")
    unix = unix_unit(float(np.median(values)))
    if unix and (unit is None or unit.scale == _UNIX[unix]):
        first = _calendar(start * _UNIX[unix])
        return (values - start) * _UNIX[unix], f"Unix {unix}, from {first} UTC"
    serial = 32874 < start < 73051  # 1990 to 2100
    if serial and (unit.scale == DAY if unit else "date" in column.name.lower()):
        first = _calendar((start - _SERIAL_EPOCH) * DAY)
        return (values - start) * DAY, f"spreadsheet days, from {first}"
    if unit:
        return values * unit.scale, f"in {column.unit}"
    if column.unit or (serial and len(values) > 1 and np.median(np.abs(np.diff(values))) <= 1):
        doubt = f"{column.unit!r} is unknown" if column.unit else "may be seconds or days"
        raise InputError(
            f"{path}, column {column}: the unit {doubt}. "
            'Settle it, as in --columns "time=[s]" or --columns "time=[day]".'
        )
    return values, "no unit stated, read as seconds"


def joined(
    path: Path, column: Column, times: np.ndarray, dates: Float[np.ndarray, "rows 4"]
) -> np.ndarray:
    """Stamps from a column of dates and one of times. Numbers that count on need no dates."""
    if times.ndim == 2:
        days = np.where(np.isnan(times[:, :2]), dates[:, :2], times[:, :2])
        return np.column_stack([days, times[:, 2:]])
    unit, known = parse_unit(column.unit), np.isfinite(times + dates[:, 2])
    seconds = times * (unit.scale if unit and unit.kind == "time" else np.nan)
    is_of_the_day = np.abs(seconds[known]).max(initial=0) <= DAY + 3600
    steps, days = np.sign(np.diff(times[known])), dates[known, :2].min(axis=1)
    counts_on = (steps[np.diff(days) != 0] * steps.sum() >= 0).all()
    if is_of_the_day and (not counts_on or (unit and unit.scale == 3600)):
        return np.column_stack([dates[:, :2], seconds, dates[:, 3]])
    if counts_on or unix_unit(times[known][0]):
        return times
    raise InputError(
        f"{path}, column {column}: starts again with each date, but is no time of day in a known "
        'unit. Write it as hh:mm, or give its unit, as in --columns "time=[min]".'
    )


def from_stamps(
    path: Path, column: Column, stamps: Float[np.ndarray, "rows 4"], order: str | None
) -> tuple[Seconds, str]:
    """Seconds from the earliest row, and how they were read. `order` is dmy, mdy or None."""
    seconds, undated = stamps[:, 2], np.isnan(stamps[:, 0])
    if undated.all():
        if (np.diff(seconds) < 0).any():
            seconds = np.unwrap(seconds, period=DAY)
        return seconds - seconds.min(), "times of day"
    if undated.any():
        raise InputError(f"{path}, column {column}: some rows have a date and some have none.")
    orders = {"dmy": stamps[:, 0], "mdy": stamps[:, 1]}
    possible = [name for name, days in orders.items() if np.isfinite(days).all()]
    if not possible or (order and order not in possible):
        kind = f"in the order {order}" if order else "in one order, day first or month first"
        raise InputError(f"{path}, column {column}: the dates are not all {kind}.")
    days = orders[order or possible[0]]
    either = not order and len(possible) == 2 and not (orders["dmy"] == orders["mdy"]).all()
    if either and np.ptp(orders["dmy"] - orders["mdy"]) > 0:
        raise InputError(
            f"{path}, column {column}: the dates may have the day or the month first. "
            "Settle it with --columns dates=dmy or --columns dates=mdy."
        )
    midnight = days.min() * DAY
    seconds = (days - days.min()) * DAY + seconds
    how = "dates" if either else f"dates, from {_calendar(midnight + seconds.min())}"
    if stamps[0, 3]:
        how += " UTC"
    else:
        seconds, changes = _steady(seconds, midnight)
        how += "".join(f"; the clock change after {change} is undone" for change in changes)
    return seconds - seconds.min(), how


def _steady(seconds: Seconds, midnight: float) -> tuple[Seconds, list[str]]:
    """Local time without daylight saving: a jump of an hour, early on a Sunday in the season."""
    steps = np.diff(seconds)
    step = np.median(steps) if len(steps) > 1 else 0.0
    if not 0 < abs(step) <= 3600:
        return seconds, []
    steady, changes = seconds.copy(), []
    for k in np.flatnonzero(np.abs(np.abs(steps - step) - 3600) < min(abs(step) / 2, 1)):
        before = _EPOCH + datetime.timedelta(seconds=midnight + seconds[k])
        if before.weekday() == 6 and before.hour < 4 and before.month in (3, 4, 9, 10, 11):
            steady[k + 1 :] -= np.copysign(3600, steps[k] - step)
            changes.append(_calendar(midnight + seconds[k]))
    return steady, changes


def _calendar(unix: float) -> str:
    try:
        instant = _EPOCH + datetime.timedelta(milliseconds=round(1e3 * unix))
    except OverflowError:
        return "an impossible date"
    return instant.isoformat(" ", "milliseconds").removesuffix(".000")
