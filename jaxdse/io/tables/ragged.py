"""Rows with more or fewer cells than their neighbours, whose values may be in the wrong columns."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxdse._errors import InputError
from jaxdse.io.tables.cells import is_missing, readings
from jaxdse.io.tables.layout import Column, Layout

_THOUSANDS = re.compile(r" *[+-]?[1-9]\d{0,2},\d{3}(\.\d*)? *")
_CURE = "Save numbers without thousands separators, or in quotation marks."


def doubts(
    path: Path,
    layout: Layout,
    columns: Sequence[Column],
    block: str,
    rows: Int[np.ndarray, " n"],
    line: int,
) -> dict[str, str]:
    """What is doubtful in `rows`, the lines with values in a block that starts at `line`.

    Each kind of doubt has one message. A number that has surely spilled is an error.
    """
    if layout.separator == " ":
        return {}
    if '"' in block:
        block = re.sub(rf'"(?<![^{layout.separator} \n]")[^"]*"(?:"[^"]*")*', "x", block)
    rows = rows[rows - line < block.count("\n")]
    counts = _cell_counts(block, layout.separator)[rows - line]
    if not len(rows) or (
        np.ptp(counts) == 0 and not _may_all_spill(layout, columns, block, counts[0])
    ):
        return {}
    text = block.split("\n")
    cells = {int(at): text[at - line] for at in rows}
    found = {}
    if layout.separator == "," and (spilled := _spilled(path, layout, columns, cells, counts)):
        found["spilled"] = spilled
    elif short := _short(layout, columns, cells, counts):
        found["short"] = short
    return found


def _may_all_spill(layout: Layout, columns: Sequence[Column], block: str, count: int) -> bool:
    """Whether rows of one length, `count`, have a cell to spare for a number's thousands."""
    following = [after for c in columns for after in layout.columns[c.index + 1 : c.index + 2]]
    has_room = count > len(layout.columns) or not all(column.heading for column in following)
    if not (has_room and layout.header and layout.separator == ","):
        return False
    return bool(re.search(r"(?<![\d.])[1-9]\d{0,2},\d{3}(?!\d)", block))


def _cell_counts(block: str, separator: str) -> Int[np.ndarray, " lines"]:
    characters = np.frombuffer(block.encode(), np.uint8)
    separators = np.flatnonzero(characters == ord(separator))
    ends = np.flatnonzero(characters == ord("\n"))
    return 1 + np.diff(np.searchsorted(separators, ends), prepend=0)


def _extent(row: str, separator: str) -> int:
    """The number of cells up to the last that is filled."""
    return row.rstrip(f"{separator} ").count(separator) + 1


def _spilled(
    path: Path, layout: Layout, columns: Sequence[Column], rows: dict[int, str], counts: np.ndarray
) -> str | None:
    """An unquoted 1,010 fills two cells, and the last column may have room for the rest."""
    width, last = len(layout.columns), max(column.index for column in columns)
    used = {column.index for column in columns}
    unnamed = {column.index for column in layout.columns if not column.heading}
    # A row that is short of used cells is no measure of the others.
    whole = counts[counts > last]
    fewest = whole.min() if len(whole) else width
    extents = [
        _extent(row, ",") for row, n in zip(rows.values(), counts, strict=True) if n == fewest
    ]
    usual, doubt = np.median(extents or [width]), None
    for (line, row), count in zip(rows.items(), counts, strict=True):
        is_longer = count > fewest and _extent(row, ",") > usual
        if not (is_longer or count > width or (layout.header and unnamed)):
            continue
        cells = row.split(",", last + 2)
        if len(cells) > last + 1 and not (readings(cells[last + 1]) or is_missing(cells[last + 1])):
            continue  # a spill would have pushed a number there
        for k in range(min(last + 1, len(cells) - 1)):
            if not _THOUSANDS.fullmatch(number := f"{cells[k]},{cells[k + 1]}"):
                continue
            message = (
                f"line {line}: {number.strip()!r} may be one number that fills two cells. {_CURE}"
            )
            if is_longer and count > width:
                raise InputError(f"{path}, {message}")
            has_no_home = k + 1 in unnamed or (count > width and cells[k + 1].startswith("0"))
            if is_longer or (k in used and k + 1 not in used and has_no_home):
                doubt = doubt or message
    return doubt


def _short(
    layout: Layout, columns: Sequence[Column], rows: dict[int, str], counts: np.ndarray
) -> str | None:
    """A row may lack cells that were blank, but it may also have lost one in its middle."""
    extents = np.array([_extent(row, layout.separator) for row in rows.values()])
    needed = max(int(np.median(extents)), 1 + max(column.index for column in columns))
    if not (is_short := counts < min(needed, counts.max())).any():
        return None
    line = list(rows)[is_short.argmax()]
    return (
        f"line {line}: {counts[is_short.argmax()]} cells, where other rows have {needed} or more. "
        "In such rows the last cells are taken as blank. If another was lost, or a number was cut "
        "short, the values are wrong."
    )


def blank_rows(layout: Layout, block: str, line: int) -> list[int]:
    """The lines that are rows of empty cells. With one column, an empty line is such a row."""
    is_single = len(layout.columns) == 1 or sum(bool(c.heading) for c in layout.columns) == 1
    return [
        at
        for at, row in enumerate(block.split("\n"), line)
        if not row.strip(f'{layout.separator} "')
        and (is_single or layout.separator in row.strip(" "))
    ]


def skipped_blanks(lines: Int[np.ndarray, " n"], blanks: Int[np.ndarray, " m"]) -> str | None:
    """The doubt about blank rows among those whose place is their only clock.

    Double spacing raises none.
    """
    between = np.diff(np.searchsorted(blanks, lines))
    spacing = between.min() if len(between) > 1 else 0
    if not (extra := between > spacing).any():
        return None
    return (
        f"after line {lines[extra.argmax()]}: a blank row is skipped, and the later values move "
        "up, since no column gives their time. If it stands for a missing value, write NaN there."
    )
