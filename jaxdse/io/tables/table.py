"""The one reader of tabular records: it finds columns by role, reads them, and says how."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxdse import _errors
from jaxdse._errors import InputError, notify
from jaxdse.io.tables import clock, status
from jaxdse.io.tables.cells import readings
from jaxdse.io.tables.frames import Series, in_order
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.mapping import Columns, parse_columns
from jaxdse.io.tables.rows import read_rows
from jaxdse.io.tables.source import Source, open_source
from jaxdse.io.tables.stamps import COMPACT
from jaxdse.io.tables.units import Unit, parse_unit, split_unit, tidy

_TIME = re.compile(
    r"t|(utc|gps|unix|epoch|local|elapsed|relative|sample|simulation)?"
    r"(time|timestamp|datetime|dateandtime|datetimestamp|seconds?|secs?|epoch|unix|utc)"
    r"(utc|gmt|local)?|ts|zeit|zeitstempel|temps|tiempo|tempo|hours?|hourending|minutes?"
)
_DATE = re.compile("date|day|datum|fecha")
_ZONE = re.compile("utc|gmt|local|unix|epoch|.*[:/].*|[ecmp][sdp]t|ces?t", re.IGNORECASE)

# Columns of status words, each with the columns that it speaks for.
Statuses = dict[Column, list[Column]]


def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def listed(columns: Sequence[object], most: int = 30) -> str:
    """More of them than other messages give, since a user picks a column from the list."""
    return _errors.listed(columns, most)


def find_named(path: Path, columns: Sequence[Column], name: str) -> Column | None:
    """The column with this heading, with or without its unit, or with this number (`#3`)."""
    name = tidy(name)
    tests: list[Callable[[Column], bool]] = [
        lambda column: column.heading == name,
        lambda column: column.name == name,
        lambda column: name.casefold() in (column.heading.casefold(), column.name.casefold()),
        lambda column: name.removeprefix("#") == str(column.index + 1),
    ]
    for test in tests:
        found = list(filter(test, columns))
        if len(found) > 1:
            numbers = listed([f"#{column.index + 1}" for column in found])
            raise InputError(f"{path}: {name!r} is the name of {numbers}. Give one of the numbers.")
        if found:
            return found[0]
    return None


def _with_time_unit(column: Column) -> Column:
    """A time zone in brackets is no unit, and a name such as `Hour` is one."""
    stated = "" if _ZONE.fullmatch(column.unit) else column.unit
    name = "h" if key(column.name) == "hourending" else column.name
    return dataclasses.replace(column, unit=stated or (name if parse_unit(name) else ""))


class Table:
    """A CSV file or Excel sheet, with the user's `--columns`, and the account of its reading.

    `role_of` gives the proper spelling of a role that this kind of record has, and None for any
    other name. `roles` describes them for messages.
    """

    def __init__(
        self,
        path: str | Path,
        columns: Columns,
        role_of: Callable[[str], str | None],
        roles: str,
        opener: Callable[[Path, str | None], Source] = open_source,
    ) -> None:
        self.path = Path(path)
        self.mapping = parse_columns(columns)
        self.source = opener(self.path, self.mapping.sheet)
        self.columns = self.source.layout.columns
        self.notes = [f"Read {self.path}: {self.source.description}."]
        if (skipped := self.source.layout.skipped) > 1:
            self.notes.append(f"The data starts after line {skipped}.")
        self.named: dict[str, Column] = {}
        self.units: dict[str, str] = {}
        self.heeds_status = True
        self._statuses: list[Column] = []
        for name, target in self.mapping.roles.items():
            role = name.lower() if name.lower() in ("time", "date") else role_of(name)
            if role is None:
                raise InputError(
                    f"--columns: {name!r} is not one of time, date, {roles}, or of the settings "
                    "decimal, dates, sheet and rate. An entry reads NAME=COLUMN."
                )
            self._map(role, target)

    def _map(self, role: str, target: str) -> None:
        name, unit = split_unit(target)
        if column := find_named(self.path, self.columns, target):
            self.named[role] = column
        elif role == "status" and target.lower() == "none":
            self.heeds_status = False
        elif not name or parse_unit(target):
            self.units[role] = target if name else unit
        elif column := find_named(self.path, self.columns, name):
            self.named[role] = dataclasses.replace(column, unit=unit)
        else:
            raise InputError(f"{self.path}: no column is named {name!r}. {self.choices}")

    @property
    def choices(self) -> str:
        named = [column for column in self.columns if column.heading]
        if not named:
            return 'The table has no header: give columns by number, as in --columns "time=#1".'
        return f"The columns are {listed(named)}."

    @property
    def free(self) -> list[Column]:
        """The columns that the user gave no role."""
        taken = {column.index for column in self.named.values()}
        return [column for column in self.columns if column.index not in taken]

    def choose(self, role: str, candidates: Sequence[Column]) -> Column | None:
        """The column that the user named for `role`, or else the only candidate."""
        if role in self.named:
            return self.named[role]
        if len(candidates) > 1:
            headings = [column.heading for column in candidates]
            first = headings[0] if headings.count(headings[0]) == 1 else ""
            raise InputError(
                f"{self.path}: {role} may be any of the columns {listed(candidates)}. Choose one, "
                f'as in --columns "{role}={first or f"#{candidates[0].index + 1}"}".'
            )
        if not candidates:
            return None
        return dataclasses.replace(candidates[0], unit=self.units.get(role, candidates[0].unit))

    def lacking(self, role: str, what: str) -> InputError:
        return InputError(
            f"{self.path}: no column was recognised as {what}. {self.choices} "
            f'Name it, as in --columns "{role}=COLUMN".'
        )

    def unit(self, role: str, column: Column, *kinds: str) -> Unit | None:
        """The column's unit, which must be of one of `kinds`, or None if it states none."""
        unit = parse_unit(column.unit)
        if column.unit and (unit is None or unit.kind not in kinds):
            raise InputError(
                f"{self.path}, column {column}: {column.unit!r} is not a known unit of "
                f'{kinds[0]}. Give the right one, as in --columns "{role}=[UNIT]".'
            )
        return unit

    def unit_needed(self, role: str, column: Column, *units: str) -> InputError:
        return InputError(
            f"{self.path}, column {column}: no unit is stated, and it may be {' or '.join(units)}. "
            f'Put it in the heading, or give it as in --columns "{role}=[{units[0]}]".'
        )

    def time_columns(self) -> list[Column]:
        """The time column, then the date column if that is separate. Empty if there is none."""
        free = self.free
        dates = [column for column in free if _DATE.fullmatch(key(column.name))]
        times = [column for column in free if _TIME.fullmatch(key(column.name))]
        times = times or [column for column in free if column.dated and column not in dates]
        time, date = map(self._as_dated, (self.choose("time", times), self.choose("date", dates)))
        if time and date and date.dated:
            return [time, date]
        if time is None and date:
            return [dataclasses.replace(date, unit=self.units.get("time", date.unit))]
        time = time or self.choose("time", list(filter(self._is_unnamed_unix, free))[:1])
        return [time] if time else []

    def _as_dated(self, column: Column | None) -> Column | None:
        """In a column of times, 20240131 is a date."""
        is_compact = column and COMPACT.fullmatch(self.source.layout.first_row[column.index])
        if column and is_compact and not parse_unit(column.unit):
            return dataclasses.replace(column, dated=True)
        return column

    def _is_unnamed_unix(self, column: Column) -> bool:
        first = readings(self.source.layout.first_row[column.index])
        return not column.heading and any(map(clock.unix_unit, first.values()))

    def statuses(self, used: Sequence[Column], one_device: bool) -> Statuses:
        """The columns of status words, each with those of `used` that it speaks for."""
        if "status" in self.named:
            return {dataclasses.replace(self.named["status"], coded=True): list(used)}
        taken = {column.index for column in [*used, *self.time_columns()]}
        found = status.status_columns([c for c in self.free if c.index not in taken])
        if not self.heeds_status:
            return {}
        return dict(zip(found, status.governed(found, used, self.columns, one_device), strict=True))

    def read(self, columns: Sequence[Column], statuses: Statuses | None = None) -> Series:
        """The values of `columns` in time order, with the time in seconds."""
        statuses = {column: own for column, own in (statuses or {}).items() if own}
        self._statuses = list(statuses)
        rate = self.mapping.rate
        times = self.time_columns()
        if not times and not rate:
            raise self.lacking("time", "the time")
        if dated := [column for column in columns if column.dated]:
            raise InputError(f"{self.path}, column {dated[0]}: holds dates, not measurements.")
        rows = read_rows(
            self.source, [*times, *columns, *statuses], self.mapping.decimal, not times
        )
        self.notes += rows.notes
        clocks = [rows.values.pop(0) for _ in times]
        lines, values = rows.lines, np.column_stack(rows.values[: len(columns)])
        places = {column.index: k for k, column in enumerate(columns)}
        for (column, own), cells in zip(statuses.items(), rows.values[len(columns) :], strict=True):
            flags = status.status_words(column, cells)
            rows_marked = np.flatnonzero(status.is_invalid(flags))
            values[np.ix_(rows_marked, np.array([places[c.index] for c in own]))] = np.nan
            for remark in status.remarks(column, flags, lines, listed(own, 6)):
                notify(f"{self.path}: {remark}")
                self.notes.append(f"status: {remark}")
        rows.values.clear()
        self._doubt_percentages(columns, values)
        if rate:
            self.notes.append(f"time: the rows in file order, {rate:g} a second.")
            return Series(np.arange(len(lines)) / rate, values, lines)
        time = _with_time_unit(times[0])
        stamps = clock.joined(self.path, time, *clocks) if len(clocks) == 2 else clocks[0]
        timed = ~np.isnan(stamps if stamps.ndim == 1 else stamps[:, 2])
        if not timed.any():
            raise InputError(f"{self.path}, column {times[0]}: holds no times.")
        if not timed.all():
            self.notes.append(
                f"Rows left out for want of a time: {np.sum(~timed)}, from line {lines[~timed][0]}."
            )
            stamps, lines, values = stamps[timed], lines[timed], values[timed]
        series = Series(self._seconds(time, stamps), values, lines)
        return in_order(self.path, series, self.notes)

    def _doubt_percentages(self, columns: Sequence[Column], values: np.ndarray) -> None:
        """A cell that a spreadsheet shows as 80 % holds 0.8, and its format cannot be read."""
        for column, numbers in zip(columns, values.T, strict=True):
            is_percent = self.source.is_sheet and parse_unit(column.unit) == parse_unit("%")
            if is_percent and not (np.abs(numbers) > 2).any():
                notify(
                    f"{self.path}, column {column}: no value is above 2 %. If its cells are "
                    "formatted as percentages, give it the unit [pu] with --columns."
                )

    def _seconds(self, column: Column, stamps: np.ndarray) -> np.ndarray:
        if stamps.ndim == 2:
            time, how = clock.from_stamps(self.path, column, stamps, self.mapping.dates)
        else:
            time, how = clock.from_numbers(self.path, column, stamps)
        self.notes.append(f"time: column {column}, {how}.")
        return time

    def account(self, used: Sequence[Column]) -> tuple[str, ...]:
        """The notes so far, and the columns that were not used."""
        taken = {column.index for column in [*used, *self.time_columns(), *self._statuses]}
        unused = [c for c in self.columns if c.heading and c.index not in taken]
        return (*self.notes, f"Not used: {listed(unused)}.") if unused else tuple(self.notes)
