"""WECC's JSIS layout, whose header has rows for the name, type, unit and description."""

import itertools
import re

from jaxdse.io.records.units import parse_unit

# A quantity, then P for the positive sequence or a phase, then M or A. Some tools swap the two.
_PHASOR = re.compile(r"(?P<quantity>[VI])(?P<phase>[PABC]?)(?P<part>[MA])", re.IGNORECASE)
_SWAPPED = re.compile(r"(?P<quantity>[VI])(?P<part>[MA])(?P<phase>[PABC])", re.IGNORECASE)


def jsis_rows(rows: list[list[str]], values: list[set[int]]) -> range | None:
    """Which rows are such a header. `values` holds the places of each row's numbers and dates."""
    for k in range(len(rows) - 3):
        if any(values[k : k + 3]) or min(map(len, rows[k : k + 3])) < 2:
            continue
        types, units = rows[k + 1], rows[k + 2]
        opens = types[0].upper() in ("T", "TYPE")
        is_typed = opens or (rows[k][0].casefold() == "time" and any(map(_phasor, types)))
        is_named = all(name for name, code in zip(rows[k][1:], types[1:], strict=False) if code)
        are_codes = all(re.fullmatch(r"[A-Z_/]{0,6}", code) for code in types[1:])
        is_whole = len(rows[k]) >= len(types)
        if is_typed and is_named and is_whole and are_codes and any(map(parse_unit, units)):
            # The first cell of the descriptions may be the date on which the record starts.
            is_described = not values[k + 3] - {0} and k + 4 < len(rows)
            return range(k, k + 3 + is_described)
    return None


def jsis_headings(names: list[str], types: list[str], units: list[str]) -> list[str]:
    """Headings such as `Gen1:V angle [DEG]`."""
    headings: list[str] = []
    for name, code, unit in itertools.zip_longest(names, types, units, fillvalue=""):
        label = ":".join(filter(None, [name, _phasor(code) or code])) if headings else "Time"
        headings.append(f"{label} [{unit}]" if label and unit else label)
    return headings


def _phasor(code: str) -> str | None:
    if (match := _PHASOR.fullmatch(code) or _SWAPPED.fullmatch(code)) is None:
        return None
    part = "magnitude" if match["part"] in "Mm" else "angle"
    return f"{match['quantity'].upper()}{match['phase'].lower().replace('p', '')} {part}"
