"""The values in chosen columns of a table."""

import dataclasses
import io
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxdse._errors import InputError, notify
from jaxdse.io import limits
from jaxdse.io.tables import ragged, status
from jaxdse.io.tables.blocks import parse_block, text_blocks
from jaxdse.io.tables.cells import TWO_READINGS, decimal_mark, parse_number
from jaxdse.io.tables.layout import Column, Layout, split_rows
from jaxdse.io.tables.remarks import without_remarks
from jaxdse.io.tables.source import Source
from jaxdse.io.tables.stamps import parse_stamp

_FOOTER_LINES = 20
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")

# What is wrong, by line: the column, its cell and the cause.
Faults = dict[int, tuple[Column, str, str]]


@dataclasses.dataclass(frozen=True)
class Rows:
    lines: Int[np.ndarray, " rows"]
    # One array a column. A dated column has four numbers a row: see `stamps.Stamp`. A coded
    # one has two: see `status.read_cells`.
    values: list[Float[np.ndarray, "rows ..."]]
    notes: list[str]


def read_rows(
    source: Source, columns: Sequence[Column], mark: str | None, is_list: bool = False
) -> Rows:
    """The values in every row that is not blank. `mark` is the decimal mark, if it is known.

    In a list, which has no times, a blank row may be a missing value.
    """
    blanks = [np.empty(0, int)]
    doubts: dict[str, str] = {}
    lines: list[np.ndarray] = []
    parts: list[list[np.ndarray]] = [[] for _ in columns]
    faults: Faults = {}
    notes: list[str] = []
    measured = [column for column in columns if not column.coded]
    separator, count = source.layout.separator, 0
    with source.open() as stream:
        for _ in range(source.layout.skipped):
            stream.readline()
        for line, block in text_blocks(source.path, stream, source.layout.skipped + 1):
            if is_list:
                blanks.append(np.array(ragged.blank_rows(source.layout, block, line), int))
            block = without_remarks(source.path, source.layout, line, block)
            block = _whole_rows(block, source, notes)
            if mark is None and separator == "," and not re.search(r',\d[^",]*"', block):
                mark = "."
            elif mark is None and ("." in block or "," in block):
                mark = _decimal_mark(block, separator, measured)
            numbers, values = _read_block(source, line, block, columns, mark, faults)
            doubts = (
                ragged.doubts(source.path, source.layout, measured, block, numbers, line) | doubts
            )
            lines.append(numbers)
            for part, value in zip(parts, values, strict=True):
                part.append(value)
            count += len(numbers)
            limits.check_count(source.path, count, limits.ROWS, "rows")
            limits.check_count(source.path, count * len(columns), limits.VALUES, "values")
            if len(faults) > _FOOTER_LINES:
                break
    kept = np.concatenate(lines) if lines else np.empty(0, int)
    notes += _footer(source, faults, kept, columns[0])
    if not count:
        raise InputError(f"{source.path}: no values in {', '.join(map(str, columns))}.")
    if mark == ",":
        notes.append("The decimal mark is a comma.")
    if skipped := ragged.skipped_blanks(kept, np.setdiff1d(np.concatenate(blanks), kept)):
        doubts["blank"] = skipped
    for doubt in doubts.values():
        notify(f"{source.path}, {doubt}")
    return Rows(kept, [np.concatenate(parts.pop(0)) for _ in columns], notes)


def _decimal_mark(block: str, separator: str, columns: Sequence[Column]) -> str | None:
    """Another column, which may hold a version number, cannot make thousands of ours."""
    rows = list(split_rows(io.StringIO(block[: 2**17].rpartition("\n")[0]), separator))
    ours = [row[c.index] for row in rows for c in columns if c.index < len(row) and not c.dated]
    if mark := decimal_mark(ours):
        return mark
    mark = decimal_mark(cell for row in rows for cell in row)
    is_grouped = any(re.fullmatch(TWO_READINGS, cell) and str(mark) not in cell for cell in ours)
    return None if is_grouped and separator != "," else mark


def _whole_rows(block: str, source: Source, notes: list[str]) -> str:
    """The block without a last row that breaks off, perhaps in the middle of a number."""
    whole, _, last = block.rpartition("\n")
    separator = source.layout.separator
    before = whole[whole.rfind("\n") + 1 :]
    if separator != " " and last.strip() and last.count(separator) < before.count(separator):
        notes.append("The last line is cut short, and was left out.")
        return whole + "\n"
    return block if block.endswith("\n") else block + "\n"


def _read_block(
    source: Source,
    line: int,
    block: str,
    columns: Sequence[Column],
    mark: str | None,
    faults: Faults,
) -> tuple[np.ndarray, list[np.ndarray]]:
    width, is_spaced = len(source.layout.columns), source.layout.separator == " "
    unsure = mark is None and ("." in block or "," in block)
    frame = parse_block(
        source.path,
        line,
        block,
        source.layout.separator,
        [*(column.index for column in columns), *[width - 1] * is_spaced, width],
        decimal=mark or ".",
        dtype={
            column.index: object for column in columns if column.dated or column.coded or unsure
        },
    )
    if is_spaced:
        faults |= _short_rows(block, line, frame[width - 1], source.layout, columns[0])
    if extra := [at for at, cell in frame[width].dropna().items() if str(cell).strip()]:
        raise InputError(
            f"{source.path}, line {extra[0]}: more cells than the {width} columns of the header. "
            "Is the separator also used inside numbers or text?"
        )
    values = [_values(frame[column.index], column, mark, faults) for column in columns]
    measured = [value for value, column in zip(values, columns, strict=True) if not column.coded]
    keep = np.any([~np.isnan(v if v.ndim == 1 else v[:, 2]) for v in measured], axis=0)
    if not keep.all():
        # A row of NaN is a missing sample, as is one empty quotation. A blank row is nothing.
        text = block.split("\n")
        keep[~keep] = [bool(re.search(r'\w|^""$', text[at - line])) for at in frame.index[~keep]]
    keep &= ~frame.index.isin(list(faults))
    return frame.index.to_numpy()[keep], [value[keep] for value in values]


def _short_rows(
    block: str, line: int, last_cells: pd.Series, layout: Layout, leading: Column
) -> Faults:
    """Where spaces separate, a blank cell would move the later ones to the left."""
    text, width = block.split("\n"), len(layout.columns)
    cause = f"does not fill the {width} columns. Put NaN in blank cells, and no spaces in names"
    return {
        at: (leading, text[at - line].strip(), cause)
        for at in last_cells.index[last_cells.isna()]
        if 0 < len(next(split_rows([text[at - line]], " "))) < width
    }


def _values(cells: pd.Series, column: Column, mark: str | None, faults: Faults) -> np.ndarray:
    if column.coded:
        return status.read_cells(cells)
    if column.dated:
        return _stamps(cells, column, faults)
    return _numbers(cells, column, mark, faults)


def _numbers(cells: pd.Series, column: Column, mark: str | None, faults: Faults) -> np.ndarray:
    if cells.dtype.kind in "fiu":
        values = cells.to_numpy(float, copy=True)
    else:
        text = cells.fillna("").astype(str) if cells.dtype.kind != "b" else cells.astype(str)
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, copy=True)
        doubtful = np.isnan(values) & cells.notna().to_numpy()
        if mark != ".":
            doubtful |= text.str.fullmatch(TWO_READINGS).to_numpy(bool)
        for k, (line, cell) in zip(np.flatnonzero(doubtful), text[doubtful].items(), strict=True):
            try:
                values[k] = parse_number(cell, mark, column.unit)
            except ValueError as error:
                faults.setdefault(line, (column, cell, str(error)))
    values[np.abs(values) > 1e30] = np.nan  # instruments write 9.9e37 for an overload
    return values


def _stamps(cells: pd.Series, column: Column, faults: Faults) -> np.ndarray:
    stamps = np.full((len(cells), 4), np.nan)
    todo = cells.notna().to_numpy(copy=True)
    if todo.any() and (iso := _ISO.fullmatch(cells.iloc[todo.argmax()])):
        times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        done = (times.notna() & (cells.str.len() >= 19)).to_numpy()
        instants = times[done].dt.tz_localize(None).to_numpy()
        days = instants.astype("datetime64[D]")
        stamps[done, :2] = days.astype(float)[:, None]
        stamps[done, 2] = (instants - days) / np.timedelta64(1, "s")
        stamps[done, 3] = bool(iso[2])
        todo &= ~done
    for k, (line, cell) in zip(np.flatnonzero(todo), cells[todo].items(), strict=True):
        try:
            stamps[k] = parse_stamp(cell)
        except ValueError as error:
            faults.setdefault(line, (column, cell, str(error)))
    return stamps


def _footer(source: Source, faults: Faults, kept: np.ndarray, leading: Column) -> list[str]:
    """Words below the table, such as a row of totals, are let be. Any other fault is an error."""
    for line, (column, cell, cause) in sorted(faults.items()):
        is_label = (column == leading or column.dated) and "--columns" not in cause
        below = is_label and len(kept) and line > kept[-1]
        if not below or len(faults) > _FOOTER_LINES:
            raise InputError(f"{source.path}, line {line}, column {column}: {cell[:60]!r} {cause}.")
    return [f"Left out the text below the table, from line {min(faults)}."] if faults else []
