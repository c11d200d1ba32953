"""The sheets of an Excel workbook as tab-separated text, so that one reader serves both."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import python_calamine

from jaxdse._errors import InputError
from jaxdse._files import read_bytes
from jaxdse.io import limits
from jaxdse.io.tables.cells import EXACT

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(start: bytes) -> bool:
    return start.startswith((_ZIP, _XLS))


def read_sheets(path: Path) -> Iterator[tuple[str, str]]:
    """The name and the text of each visible sheet."""
    content = read_bytes(path, limits.WORKBOOK_BYTES)
    try:
        if content.startswith(_ZIP):
            _check_extent(path, zipfile.ZipFile(io.BytesIO(content)))
        workbook = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        for sheet in workbook.sheets_metadata:
            if (
                sheet.typ == python_calamine.SheetTypeEnum.WorkSheet
                and sheet.visible == python_calamine.SheetVisibleEnum.Visible
            ):
                rows = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                text = io.StringIO()
                writer = csv.writer(text, delimiter="\t", lineterminator="\n")
                writer.writerows(map(_text, row) for row in rows)
                yield sheet.name, text.getvalue()
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path}: cannot be read as an Excel workbook: {error}.") from error


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + EXACT if "." in text and "e" not in text else text
    if isinstance(cell, datetime.date) and (cell.year, cell.month) <= (1900, 2):
        # A time of 24:00 or more, which a spreadsheet holds as one of its first days.
        cell = datetime.datetime.fromisoformat(str(cell)) - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        hours, rest = divmod(cell, datetime.timedelta(hours=1))
        return f"{hours}{str(rest).removeprefix('0')}"
    return " ".join(str(cell).split())


def _check_extent(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a small file that unpacks large, or whose few cells lie far apart."""
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{path}: an archive, but no .xlsx workbook. Save it as .xlsx or CSV.")
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_count(path, unpacked, limits.UNPACKED_BYTES, "unpacked bytes")
    # Cells that close at once hold a format and no value.
    cell = re.compile(rb"""<(?:\w+:)?c [^<>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^<>/]*>""")
    for name in archive.namelist():
        height = width = 0
        with archive.open(name) as member:
            rest = b""
            while block := member.read(2**22):
                if found := cell.findall(rest + block):
                    height = max(height, *(int(row) for _, row in found))
                    width = max(width, *map(_column_number, {letters for letters, _ in found}))
                    limits.check_count(path, height * width, limits.SHEET_CELLS, "cells in a sheet")
                rest = block[-256:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
