"""The fields on a line of a PSS/E file."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.io.text import read_text

MAX_BYTES = 16 * 2**20
MAX_LINE = 4096

# A quote closes a name only where a field can end, so an apostrophe inside it does no harm.
_FIELD = re.compile(
    r"""\s*(?:
        (?P<comment>/|@!)
      | (?P<quote>['"])(?P<name>.{0,200}?)(?P=quote)
        (?= \s*(?:[,/]|$) | \s+[-+.\d] | \s+['"](?!\s*,) | \s+\w+(?:[\s,/]|$) ) \s*,?
      | (?P<word>[^\s,/]+)\s*,?
      | ,
    )""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eEdD][-+]?\d+)?")
_TYPOGRAPHY = str.maketrans("‘’“”−", "''\"\"-")


def read_lines(path: Path) -> list[str]:
    lines = read_text(path, MAX_BYTES).split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path}, line {number}: longer than {MAX_LINE} characters.")
    return lines


def _matches(line: str) -> Iterator[re.Match[str]]:
    return _FIELD.finditer(line.translate(_TYPOGRAPHY).rstrip())


def split_fields(line: str) -> tuple[list[str], bool]:
    """The fields, with any quotes removed, and whether a slash ends them."""
    fields: list[str] = []
    for match in _matches(line):
        if match["comment"]:
            return fields, match["comment"] == "/"
        fields.append((match["name"] or match["word"] or "").strip())
    return fields, False


def field_spans(line: str) -> list[tuple[int, int]]:
    """Where in the line each of those fields starts and ends."""
    fields = itertools.takewhile(lambda match: not match["comment"], _matches(line))
    return [match.span("word" if match["word"] else "name") for match in fields]


def to_number(field: str) -> float | None:
    """The value of a number as Fortran writes it, or None."""
    return float(field.lower().replace("d", "e")) if _NUMBER.fullmatch(field) else None
