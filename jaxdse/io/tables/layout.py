"""Where the table is in the first lines of a file: its separator, headings and first row."""

import csv
import dataclasses
import re
from collections.abc import Iterable, Iterator

from jaxdse.io.tables.cells import is_missing, readings
from jaxdse.io.tables.headers import find_header, full_headings, is_units, unmarked
from jaxdse.io.tables.jsis import jsis_headings, jsis_rows
from jaxdse.io.tables.stamps import is_stamp
from jaxdse.io.tables.units import parse_unit, split_unit, tidy

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
HEAD_LINES = 300
_SINGLE_QUOTED = re.compile(r"(?<![^\s,;|#])'([^'\"]{0,200})'(?![^\s,;|])")


@dataclasses.dataclass(frozen=True)
class Column:
    index: int
    heading: str
    name: str
    unit: str
    dated: bool = False  # whether it holds dates or times of day
    coded: bool = False  # whether it is read as a status word

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"#{self.index + 1}"


@dataclasses.dataclass(frozen=True)
class Layout:
    separator: str
    columns: tuple[Column, ...]
    skipped: int  # lines before the data
    first_row: list[str]
    header: list[list[str]]  # the rows of names, units and the like, as they are written
    has_comments: bool  # false if the rows themselves start with #


def split_rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    lines = map(_double_quoted, lines)
    if separator == " ":
        # A unit in brackets stays with its name.
        cell = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]*[\])])?)')
        return ([quoted or bare for quoted, bare in cell.findall(line)] for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _double_quoted(line: str) -> str:
    return line if '"' in line else _SINGLE_QUOTED.sub(r'"\1"', line)


def find_layout(lines: list[str]) -> Layout | None:
    """The layout of the table that starts in `lines`, or None if they hold no numbers."""
    separator = _separator(lines)
    reader = split_rows(lines, separator)
    rows, ends = [], []
    for count, row in enumerate(reader, 1):
        if any(cell.strip() for cell in row):
            rows.append([tidy(cell) for cell in row])
            ends.append(getattr(reader, "line_num", count))
    values = [{k for k, cell in enumerate(row) if _is_value(cell)} for row in rows]
    uncommented = [found for row, found in zip(rows, values, strict=True) if not is_comment(row)]
    has_comments = any(uncommented)
    filled = list(filter(None, uncommented if has_comments else values))
    if not filled:
        return None
    numeric = set().union(*filled[-max(1, len(rows) // 2) :])
    if has_comments:
        kept = _outside_comments(rows, values, numeric)
        rows, values = [rows[k] for k in kept], [values[k] for k in kept]
        ends = [ends[k] for k in kept]
    header = find_header(rows, [bool(found) for found in values], numeric)
    if jsis := jsis_rows(rows, values):
        body, skipped, written = rows[jsis.stop :], ends[jsis[-1]], rows[jsis.start : jsis.stop]
        headings = jsis_headings(*written[:3])
    elif header is None:
        first = next(k for k, found in enumerate(values) if 2 * len(found) > len(numeric) // 2)
        headings, body = [""] * max(map(len, rows[first:])), rows[first:]
        skipped, written = ends[first - 1] if first else 0, []
    else:
        below = rows[header + 1]
        units = below if not values[header + 1] and is_units(below) else []
        last = header + bool(units)
        body, skipped, written = rows[last + 1 :], ends[last], rows[header : last + 1]
        if separator == " ":
            written = [_spaced(lines[ends[k] - 1], len(body[0])) for k in range(header, last + 1)]
        headings = full_headings(rows[header - 1] if header else [], *written)
    columns = tuple(
        Column(k, heading, *split_unit(heading), _dated([row[k] for row in body if k < len(row)]))
        for k, heading in enumerate(headings)
    )
    return Layout(separator, columns, skipped, body[0] + [""] * len(columns), written, has_comments)


def is_comment(row: list[str]) -> bool:
    first = next(filter(None, row), "")
    return first.startswith("#") and not (first.isupper() and is_missing(first))  # not #N/A


def _outside_comments(
    rows: list[list[str]], values: list[set[int]], numeric: set[int]
) -> list[int]:
    """Which rows to keep. Above the data, a row that starts with # may be the header."""
    kept, has_begun = [], False
    for k, (row, found) in enumerate(zip(rows, values, strict=True)):
        if not is_comment(row):
            has_begun |= min(numeric) in found and 2 * len(found & numeric) > len(numeric)
        elif has_begun:
            continue
        kept.append(k)
    return kept


def _spaced(line: str, width: int) -> list[str]:
    """A header above `width` columns that spaces separate. Its names may hold single spaces."""
    cells = [tidy(cell) for cell in next(split_rows([line], " "))]
    bare = list(filter(None, unmarked(cells)))
    apart = [tidy(cell) for cell in re.split(" {2,}", unmarked([line.strip()])[0])]
    return next((row for row in (cells, bare, apart) if len(row) == width), cells)


def _separator(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.lstrip().startswith("#")] or lines
    last = [re.sub('"[^"]*"', "", _double_quoted(line)) for line in lines[-10:]]
    counts = {mark: sum(mark in line for line in last) for mark in "\t;|,"}
    if not any(counts.values()):
        # With one column, a space belongs to its heading or its dates.
        split = [re.sub(r"\b0x\w+", "0", line).split() for line in last]
        return " " if any(len(row) > 1 and all(map(_is_value, row)) for row in split) else ","
    # Commas come last, because they may be decimal marks.
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _is_value(cell: str) -> bool:
    if not cell[:1].isalpha():
        number, _, unit = cell.rpartition(" ")
        if readings(cell) or (parse_unit(unit) and readings(number)):
            return True
    return is_stamp(cell)


def _dated(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)][:20]
    return 2 * sum(is_stamp(cell) and not readings(cell) for cell in filled) >= len(filled) > 0
