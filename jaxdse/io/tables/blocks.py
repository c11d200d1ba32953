"""Delimited text, parsed a block of lines at a time so that memory follows the values kept."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from jaxdse._errors import InputError
from jaxdse.io import limits

BLOCK = 2**22
# pandas misreads an exponent that overflows 32 bits, or crashes. 9999 is as far out of range.
_HUGE_EXPONENT = re.compile(r"([eE][+-]?)0*[1-9][0-9]{8,}")


def text_blocks(path: Path, stream: TextIO, line: int) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first line, counted from `line`."""
    while block := stream.read(BLOCK):
        rest = stream.readline(limits.LINE_CHARACTERS)
        if len(rest) == limits.LINE_CHARACTERS:
            raise InputError(
                f"{path}: a line is longer than the limit of {len(rest):,} characters."
            )
        block += rest
        if block.count('"') % 2:
            block += _to_closing_quote(stream)
        yield line, block.rstrip("\x1a\x00")
        line += block.count("\n")
        limits.check_count(path, line, 2 * limits.ROWS, "lines")


def _to_closing_quote(stream: TextIO) -> str:
    lines: list[str] = []
    while len(lines) < 100 and (line := stream.readline(limits.LINE_CHARACTERS)):
        lines.append(line)
        if line.count('"') % 2:
            break
    return "".join(lines)


def parse_block(
    path: Path, line: int, block: str, separator: str, keep: list[int], **options: Any
) -> pd.DataFrame:
    """The columns `keep` of a block, indexed by line number. Short rows end in NaN."""
    if "\x00" in block:  # pandas would end the cell there, and keep its first digits
        at = line + block.count("\n", 0, block.index("\x00"))
        raise InputError(f"{path}, line {at}: holds zero bytes. The file is damaged.")
    block = _HUGE_EXPONENT.sub(r"\g<1>9999", block)
    header = separator.join(map(str, range(max(keep) + 1)))
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{header}\n{block}".encode()),
            sep=r"\s+" if separator == " " else separator,
            usecols=keep,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )
    except (pd.errors.ParserError, OverflowError) as error:
        cause = "a quotation mark is never closed" if "EOF inside" in str(error) else error
        raise InputError(f"{path}, from line {line} on: {cause}.") from error
    return frame.set_axis(sorted(set(keep)), axis=1).set_axis(frame.index + line)
