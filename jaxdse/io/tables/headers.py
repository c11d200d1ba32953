"""A table's header: which row it is, and the headings that it gives the columns."""

import itertools
import re
from collections.abc import Sequence

from jaxdse.io.tables.cells import is_missing
from jaxdse.io.tables.units import parse_unit, split_unit


def find_header(rows: list[list[str]], has_values: list[bool], numeric: set[int]) -> int | None:
    """The row of names over the numeric columns that has the longest run of data below it."""
    names = []
    for k, row in enumerate(rows):
        words = sum(not is_missing(row[column]) for column in numeric if column < len(row))
        units = k - 1 in names and is_units(row) and _filled(rows[k - 1]) >= _filled(row)
        if not has_values[k] and 2 * words >= len(numeric) and not units:
            names.append(k)
    runs = {k: sum(has_values[k:end]) for k, end in itertools.pairwise([*names, len(rows)])}
    if not any(runs.values()):
        return None
    # Widest first, so that a remark among the rows is no header. Of joined exports, take the first.
    best = max((k for k in runs if runs[k]), key=lambda k: (_filled(rows[k]) > 1, runs[k]))
    return next(
        k for k in names if rows[k] == rows[best] or (runs[k] and resembles(rows[k], rows[best]))
    )


def full_headings(above: list[str], names: list[str], units: Sequence[str] = ()) -> list[str]:
    """The names with the units from below them and, if names repeat, the groups from above."""
    names = [
        f"{name} [{unit.strip('[]() ')}]"
        if unit.strip("[]()- ") and not split_unit(name)[1]
        else name
        for name, unit in itertools.zip_longest(names, units, fillvalue="")
    ]
    bare = [split_unit(name)[0] for name in names if name]
    if _filled(above) > 1 and len(set(bare)) < len(bare):
        group = ""
        for k, cell in enumerate((above + [""] * len(names))[: len(names)]):
            # A merged cell leaves its text in the first of its columns.
            group = cell or group
            names[k] = names[k] and f"{group} {names[k]}".strip()
    return unmarked(names)


def unmarked(row: list[str]) -> list[str]:
    """A header without the comment mark that some programs put before it."""
    return [re.sub("^(#|%|//) *", "", cell) for cell in row[:1]] + row[1:]


def resembles(row: list[str], header: list[str]) -> bool:
    """Whether a row has most of a header's names, in any order and with any units."""
    ours, theirs = (
        {split_unit(x)[0].casefold() for x in unmarked(r)} - {""} for r in (row, header)
    )
    return 2 * len(ours & theirs) > max(len(ours), len(theirs))


def is_units(row: list[str]) -> bool:
    stated = [cell for cell in row if cell and (cell[0] in "[(-" or parse_unit(cell))]
    return 2 * len(stated) >= _filled(row)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))
