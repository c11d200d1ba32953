"""A PMU's status word (STAT in IEEE C37.118.2), and the values that it marks as invalid."""

import dataclasses
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdse.io.tables.cells import readings
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.units import words

_INVALID = 0xC000  # bits 15 and 14: an error, test mode, or data that a concentrator made up
_UNSYNCHRONISED = 0x2000

_STATUS = re.compile("(pmu)?(stat|status)(word|flags?|code)?|flags?|quality")
_FILLER = {"pmu", "bus", "data", "frame", "word", "code", "hex", "dec"}
_HEX = re.compile(r"(?:0x|\$|&h|16#)([\da-f]{1,8})|([\da-f]{1,8})h|(0\d{3}|\d*[a-f][\da-f]*)")
_BAD = re.compile("bad|invalid|error|data ?(invalid|error)")


def status_columns(columns: Sequence[Column]) -> list[Column]:
    named = [c for c in columns if not c.dated and any(map(_STATUS.fullmatch, words(c.name)))]
    return [dataclasses.replace(column, coded=True) for column in named]


def governed(
    statuses: Sequence[Column], used: Sequence[Column], columns: Sequence[Column], one_device: bool
) -> list[list[Column]]:
    """For each status, those of the `used` columns that it speaks for.

    `PMU7:Status` speaks for the columns that are named likewise, and `Status` for all. With
    `one_device`, a named status also speaks for the columns that no status names.
    """
    places = {status.index for status in statuses}
    names = {column.index: words(column.name) for column in columns if column.index not in places}
    owners = [_owner(status) for status in statuses]
    having: dict[str, set[int]] = defaultdict(set)
    for index, name in names.items():
        for word in name:
            having[word].add(index)
    owned = [_owned(owner, names, having) if owner else set() for owner in owners]
    indices = {column.index for column in used}
    unclaimed = indices.difference(*owned)
    found = []
    for status, owner, own in zip(statuses, owners, owned, strict=True):
        is_elsewhere = own and not own & indices
        if not owner:
            own = _beside(status, statuses, used)
        elif not is_elsewhere and (one_device or not (own or any(map(str.isdigit, owner)))):
            own = own | unclaimed
        found.append([column for column in used if column.index in own])
    return found


def _owner(status: Column) -> list[str]:
    return [w for w in words(status.name) if not _STATUS.fullmatch(w) and w not in _FILLER]


def _owned(owner: list[str], names: dict[int, list[str]], having: dict[str, set[int]]) -> set[int]:
    """The column of that very name, or else those with all its words and its first number."""

    def number(name: list[str]) -> str | None:
        return next(filter(str.isdigit, name), None)

    alike = set.intersection(*(having[word] for word in owner))
    same = {index for index in alike if names[index] == owner}
    return same or {index for index in alike if number(owner) in (None, number(names[index]))}


def _beside(status: Column, statuses: Sequence[Column], used: Sequence[Column]) -> set[int]:
    """Where a heading such as `Status` repeats, each one opens or closes its device's columns."""
    places = [other.index for other in statuses if other.name == status.name]
    indices = np.array([column.index for column in used])
    opens = bool(places[0] < indices.min())
    nearest = (np.searchsorted(places, indices) - opens).clip(0, len(places) - 1)
    return set(indices[nearest == places.index(status.index)].tolist())


def read_cells(cells: pd.Series) -> Float[np.ndarray, "rows 2"]:
    """Each cell as a decimal and as a hexadecimal number, infinite where it cannot be that."""
    codes, distinct = pd.factorize(cells.fillna(""))
    return np.array([_in_both_bases(str(cell)) for cell in distinct]).reshape(-1, 2)[codes]


def _in_both_bases(cell: str) -> tuple[float, float]:
    cell = cell.strip().lower()
    if _BAD.fullmatch(cell):
        return _INVALID, _INVALID
    if re.fullmatch("(0b)?[01]{16}", cell):
        return int(cell, 2), int(cell, 2)
    if len(cell) <= 12 and cell.isascii() and (match := _HEX.fullmatch(cell)):
        digits = match[1] or match[2] or match[3]

        if match[3] is None or len(digits) in (4, 8) or not digits.isalpha():
            return math.inf, int(digits, 16)
    # Of the readings of 32,768, the larger is the whole number.
    if abs(number := max(readings(cell).values(), key=abs, default=math.inf)) < 2**32:
        digits = str(int(number))
        return int(number), int(digits, 16) if 0 <= number < 10_000 else math.inf
    return 0, 0


def status_words(column: Column, cells: Float[np.ndarray, "rows 2"]) -> Int[np.ndarray, " rows"]:
    """The 16 bits of each row.

    Digits alone may be in either base. Few flags are ever set at once, so the base that sets fewer
    is taken: 8000 is hexadecimal, and 8192 decimal.
    """
    possible = np.isfinite(cells)
    either = np.where(possible, cells, cells[:, ::-1]).astype(np.int64) & 0xFFFF
    decimal_fits, hex_fits = possible.all(axis=0)
    decimal_bits, hex_bits = np.bitwise_count(either).sum(axis=0)
    is_likelier = "hex" in words(column.heading) or not decimal_fits or hex_bits < decimal_bits
    return either[:, int(hex_fits and is_likelier)]


def is_invalid(flags: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    return flags & _INVALID != 0


def remarks(
    column: Column, flags: Int[np.ndarray, " rows"], lines: Int[np.ndarray, " rows"], where: str
) -> Iterator[str]:
    """What the user should know of a status that speaks for the columns `where`."""
    if len(invalid := lines[is_invalid(flags)]):
        yield (
            f"column {column} marks {len(invalid):,} of {len(lines):,} rows as invalid, from line "
            f"{invalid[0]}. They count as missing in {where}. If it is no PMU's status word, give "
            "--columns status=none."
        )
    if len(adrift := lines[(flags & _UNSYNCHRONISED != 0) & ~is_invalid(flags)]):
        yield (
            f"column {column} says that the clock is not synchronised in {len(adrift):,} rows, "
            f"from line {adrift[0]}. They are used, but angles may drift."
        )
