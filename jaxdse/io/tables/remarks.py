"""The lines among a table's rows that hold no data: comments, and the header again."""

import re
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.io.tables.headers import resembles, unmarked
from jaxdse.io.tables.layout import Layout, is_comment, split_rows
from jaxdse.io.tables.units import tidy


def without_remarks(path: Path, layout: Layout, line: int, block: str) -> str:
    """The block that starts at `line`, with such lines left blank."""
    block = block.replace("\ufeff", "")  # exports that were joined keep their byte-order marks
    # Only lines that hold one of these need a closer look.
    words = [
        max(re.findall(r"[^\W\d_]+", " ".join(r)), key=len, default="#") for r in layout.header
    ]
    if not (words := [word for word in [*words, "#"] if word in block]):
        return block
    pieces, end, is_quoted = [], 0, False
    for match in re.finditer(f"^.*(?:{'|'.join(words)}).*", block, re.MULTILINE):
        before, text, end = block[end : match.start()], match[0], match.end()
        is_quoted ^= bool(before.count('"') % 2)
        line += before.count("\n")
        if not is_quoted and _is_remark(path, layout, line, text):
            text = ""
        is_quoted ^= bool(text.count('"') % 2)
        pieces += [before, text]
    return "".join(pieces) + block[end:]


def _is_remark(path: Path, layout: Layout, line: int, text: str) -> bool:
    row = [tidy(cell) for cell in next(split_rows([text[: 2**16]], layout.separator), [])]
    if any(_words(row) == _words(known) for known in layout.header):
        return True
    if layout.header and resembles(row, layout.header[0]):
        raise InputError(
            f"{path}, line {line}: a second header, which differs from the first. "
            "Give the two parts the same columns and units, or a file each."
        )
    return layout.has_comments and is_comment(row)


def _words(row: list[str]) -> list[str]:
    return " ".join(unmarked(row)).split()
