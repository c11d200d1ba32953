"""Opening a CSV file or the right sheet of a workbook, and finding the table in it."""

import csv
import dataclasses
import io
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, TextIO

from jaxdse._errors import InputError, unknown
from jaxdse._files import read_bytes
from jaxdse.io import limits
from jaxdse.io.tables.layout import HEAD_LINES, SEPARATORS, Layout, find_layout
from jaxdse.io.tables.workbook import is_workbook, read_sheets
from jaxdse.io.text import detect_encoding

_HEAD = 4 * limits.LINE_CHARACTERS


@dataclasses.dataclass(frozen=True)
class Source:
    path: Path
    open: Callable[[], TextIO]
    layout: Layout
    description: str
    is_sheet: bool = False


def open_bytes(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def open_source(path: Path, sheet: str | None) -> Source:
    limits.check_size(path, limits.TABLE_BYTES)
    piped = None if path.is_file() else read_bytes(path, limits.TABLE_BYTES)

    def binary() -> BinaryIO:
        return open_bytes(path) if piped is None else io.BytesIO(piped)

    with binary() as file:
        start = file.read(_HEAD)
    if is_workbook(start):
        return _open_sheet(path, sheet)
    if not start.strip():
        raise InputError(f"{path}: the file is empty.")
    encoding = detect_encoding(start, path)

    def text() -> TextIO:
        return io.TextIOWrapper(binary(), encoding, errors="replace")

    with text() as stream:
        layout = _layout(path, stream)
    if layout is None:
        raise InputError(f"{path}: no rows of numbers in the first {HEAD_LINES} lines.")
    return Source(path, text, layout, f"{encoding}, separated by {SEPARATORS[layout.separator]}")


def _open_sheet(path: Path, wanted: str | None) -> Source:
    names, tables = [], {}
    for name, text in read_sheets(path):
        names.append(name)
        if wanted is None or name.casefold() == wanted.casefold():
            # The extra tab lets a sheet of one column show its separator.
            text = text.replace("\n", "\t\n")
            if layout := _layout(path, io.StringIO(text[:_HEAD])):
                tables[name] = text, layout
    if wanted is not None and wanted.casefold() not in map(str.casefold, names):
        raise InputError(f"{path}: {unknown('sheet', wanted, names)}")
    if not tables:
        raise InputError(f"{path}: no rows of numbers in the first {HEAD_LINES} rows of a sheet.")
    # A sheet of notes may hold a date or a number, but not under a row of headings.
    headed = [
        name
        for name, (_, layout) in tables.items()
        if sum(bool(column.heading) for column in layout.columns) > 1
    ]
    name, *others = headed or tables
    if others:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, [name, *others]))} all hold tables. "
            f'Choose one, as in --columns "sheet={name}".'
        )
    text, layout = tables[name]
    return Source(path, lambda: io.StringIO(text), layout, f"Excel sheet {name!r}", is_sheet=True)


def _layout(path: Path, stream: TextIO) -> Layout | None:
    head = stream.read(limits.LINE_CHARACTERS) + stream.readline(limits.LINE_CHARACTERS)
    lines = list(itertools.islice(io.StringIO(head.rstrip("\x1a\x00")), HEAD_LINES))
    limits.check_count(
        path, max(map(len, lines), default=0), limits.LINE_CHARACTERS, "characters in a line"
    )
    try:
        layout = find_layout(lines)
    except csv.Error as error:
        raise InputError(f"{path}: not a table: {error}.") from error
    if layout:
        limits.check_count(path, len(layout.columns), limits.COLUMNS, "columns")
    return layout
