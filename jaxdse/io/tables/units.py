"""The units that a column may state, and how a heading states one."""

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    kind: str
    scale: float  # to seconds, volts, amperes, watts, radians, hertz or per unit


_SPELLINGS = {
    ("time", 1.0): "s sec secs second seconds",
    ("time", 1e-3): "ms msec millisecond milliseconds",
    ("time", 1e-6): "us μs usec microsecond microseconds",
    ("time", 1e-9): "ns nanosecond nanoseconds",
    ("time", 60.0): "min mins minute minutes",
    ("time", 3600.0): "h hr hrs hour hours",
    ("time", 86400.0): "d day days",
    ("voltage", 1.0): "v volt volts в",
    ("voltage", 1e3): "kv kilovolt kilovolts кв",
    ("voltage", 1e-3): "mv",
    ("current", 1.0): "a amp amps ampere amperes а",
    ("current", 1e3): "ka ка",
    ("power", 1.0): "w watt watts var vars",
    ("power", 1e3): "kw kvar kvars",
    ("power", 1e6): "mw mvar mvars мвт мвар",
    ("power", 1e9): "gw gvar",
    ("angle", 1.0): "rad rads radian radians",
    ("angle", math.pi / 180): "deg degs degree degrees ° o",
    ("frequency", 1.0): "hz hertz",
    ("frequency", 1 / (2 * math.pi)): "rad/s rad/sec",
    ("per unit", 1.0): "pu perunit",
    ("per unit", 0.01): "% percent",
}
_UNITS = {name: Unit(*unit) for unit, names in _SPELLINGS.items() for name in names.split()}
_BRACKETS = re.compile(r"[\[({]([^\[\](){}]*)[\])}]")
_SUFFIX = re.compile(r"(.*?\S)(?:\s+in\s+|\s*[_/,]\s*|\s+)(rad/s|[^\s_/,]+)", re.IGNORECASE)


def tidy(text: str) -> str:
    """Text with full-width forms and unusual spaces made ordinary."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def words(name: str) -> list[str]:
    """A name's runs of letters and of digits, in lower case."""
    return re.findall(r"\d+|[^\W\d_]+", name[:200].casefold())


def parse_unit(text: str) -> Unit | None:
    if tidy(text) == "MV":  # megavolts, or millivolts in a file that is all capitals
        return None
    name = re.sub(r"[\s._-]", "", tidy(text)).casefold()
    return _UNITS.get(name) or _UNITS.get(re.sub("(rms|ac|ll|ln)$", "", name))


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in `P [MW]`, `P (MW; meter 3)`, `P_MW`, `P/MW` or `P in MW`."""
    heading = re.sub(
        r"(?i)(?<![a-z])(re|im|real|imag) ?\(([uvi][abc1]?)\)", r"\1 \2", tidy(heading)
    )
    for pair in reversed(list(_BRACKETS.finditer(heading))):
        unit = re.split("[;,]", pair[1])[0].strip()
        if parse_unit(unit):
            return tidy(f"{heading[: pair.start()]} {heading[pair.end() :]}"), unit
    if match := re.fullmatch(rf"(.*){_BRACKETS.pattern}", heading):
        return match[1].strip(), match[2].strip(" -")
    # A lone letter at the end is more often a phase than a unit.
    if (match := _SUFFIX.fullmatch(heading[-200:])) and parse_unit(match[2]):
        seconds = match[2].lower() == "s" and match[1].lower() in ("t", "time")
        if len(match[2]) > 1 or match[2] == "°" or seconds:
            return heading[:-200] + match[1], match[2]
    return heading, ""
