"""Numbers as people write them: with either decimal mark, grouped digits or a unit."""

import itertools
import math
import re
from collections.abc import Iterable

from jaxdse.io.tables.units import tidy

_MISSING = re.compile(
    r"|[-–—?.]+|[+-]?(nan|inf|infinity|∞)|n/?a|n\.a\.|null|none|missing|no data|bad"
    r"|#[a-z/0]+[!?]?|-?1\.#[a-z]+0*",
    re.IGNORECASE,
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (".,", ",.")
}
# A workbook's true numbers carry this exponent, so that none is taken for grouped digits.
EXACT = "e0"
TWO_READINGS = r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*"


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    cell = tidy(cell).replace("−", "-")
    if negative := re.fullmatch(r"\((\d.*)\)|(\d.*)-", cell):  # as accountants write it
        cell = f"-{negative[1] or negative[2]}"
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
    if len(marks) == 2 and "e" in cell.lower():
        marks = ["," if "," in cell else "."]
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(mark, ".")) for mark in marks
    }


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the first telling cells agree on. `1,5` tells; `15` and `1,500` do not."""
    marked = (cell for cell in cells if ("." in cell or "," in cell) and not cell.endswith(EXACT))
    telling = (found for found in map(readings, marked) if len(found) == 1)
    marks = {mark for found in itertools.islice(telling, 200) for mark in found}
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, mark: str | None, unit: str = "") -> float:
    """The value of a cell, or NaN if it is marked missing. A ValueError says what is wrong."""
    if is_missing(cell):
        return math.nan
    found = readings(tidy(cell).casefold().removesuffix(unit.casefold()))
    if not found:
        raise ValueError("is not a number")
    if mark in found:
        return found[mark]
    if len(set(found.values())) > 1:
        raise ValueError(
            f"may be {found['.']:g} or {found[',']:g}. "
            "Settle it with --columns decimal=point or --columns decimal=comma"
        )
    return next(iter(found.values()))
