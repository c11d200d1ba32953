"""WECC's JSIS layout, whose header has rows for the name, type, unit and description."""

import itertools
import re

from jaxdse.io.tables.units import parse_unit

# A quantity, then P for the positive sequence or a phase, then M or A. Some tools swap the two.
_PHASOR = re.compile(r"(?P<quantity>[VI])(?P<phase>[PABC]?)(?P<part>[MA])", re.IGNORECASE)
_SWAPPED = re.compile(r"(?P<quantity>[VI])(?P<part>[MA])(?P<phase>[PABC])", re.IGNORECASE)


def jsis_rows(rows: list[list[str]], values: list[set[int]]) -> range | None:
    """Which rows are such a header. `values` holds the places of each row's numbers and dates."""
    for k in range(len(rows) - 3):
        names, types, units = rows[k : k + 3]
        if any(values[k : k + 3]) or len(names) < len(types) or not any(map(parse_unit, units)):
            continue
        clocks = {column for column, name in enumerate(names) if name.casefold() == "time"}
        # The descriptions may hold the date on which the record starts.
        is_described = values[k + 3] <= clocks and k + 4 < len(rows)
        has_magnitude = any("magnitude" in (_phasor(code) or "") for code in types)
        has_clock = any(code in ("T", "Type") for code in types)
        if clocks and (has_magnitude or (has_clock and is_described)):
            return range(k, k + 3 + is_described)
    return None


def jsis_headings(names: list[str], types: list[str], units: list[str]) -> list[str]:
    """Headings such as `Gen1:V angle [DEG]`."""
    headings = []
    for name, code, unit in itertools.zip_longest(names, types, units, fillvalue=""):
        kind = "" if name.casefold() == "time" else _phasor(code) or code
        label = ":".join(filter(None, [name, kind]))
        headings.append(f"{label} [{unit}]" if label and unit else label)
    return headings


def _phasor(code: str) -> str | None:
    if (match := _PHASOR.fullmatch(code) or _SWAPPED.fullmatch(code)) is None:
        return None
    part = "magnitude" if match["part"] in "Mm" else "angle"
    return f"{match['quantity'].upper()}{match['phase'].lower().replace('p', '')} {part}"
