"""Which part of which phasor a column of several PMUs' record holds, by its heading."""

import re
from typing import NamedTuple

from jaxdse.grid.network.pmus import Channel
from jaxdse.io.records.meter_names import without_circuit
from jaxdse.io.records.phasor_names import PARTS
from jaxdse.io.tables.units import parse_unit, words

_PART = "|".join([*PARTS.values(), "a"])
_QUANTITY = re.compile(f"(voltage|current|v|u|i)({_PART})?")
# With no quantity named, an angle is that of a bus's voltage or of a branch's current.
_ANGLE = "angle|ang|theta"
# After the two buses, a circuit is a number, or two characters that an underscore joins on.
_CIRCUIT_AT_END = re.compile(
    rf"(?i)((?:i|{_ANGLE})[_ -]\d+[_ -]\d+)(?:_|[ :-](?=\d))([a-z0-9]{{1,2}})(?![a-z0-9])"
)
_FILLER = {"bus", "pmu", "line", "branch", "from", "to", "at", "of", "part", "phasor"}


class Part(NamedTuple):
    """`name` is magnitude, angle, real or imag."""

    channel: Channel
    name: str

    def __str__(self) -> str:
        if self.name == "angle":
            return "angle_" + str(self.channel).partition("_")[2]
        return str(self.channel) + ("" if self.name == "magnitude" else f"_{self.name}")


def _part_named(word: str) -> str | None:
    named = (name for name, spellings in PARTS.items() if re.fullmatch(spellings, word))
    return "angle" if word == "a" else next(named, None)


def _without_circuit(name: str) -> tuple[str, str | None]:
    match = _CIRCUIT_AT_END.match(name)
    if match and not _part_named(match[2].lower()):
        return match[1] + name[match.end() :], match[2].upper()
    return without_circuit(name)


def parse_part(name: str, unit: str = "") -> Part | None:
    """From a name such as `V_5`, `angle_4_5`, `Bus 5 voltage angle`, `vre_5` or `Ia 4-5 ckt B`.

    Every word must be known, so that a frequency or one phase of three is no part of a phasor.
    """
    name, circuit = _without_circuit(name)
    spoken = [word for word in words(name) if word not in _FILLER]
    buses = [int(word) for word in spoken if re.fullmatch("[0-9]{1,9}", word)]
    named = [word for word in spoken if not word.isdigit()]
    if len(named) == 1 and re.fullmatch(_ANGLE, named[0]):
        named.append("i" if len(buses) == 2 else "v")
    # In `Im V 5`, the first word is a part and not a current's magnitude.
    quantities = sorted(filter(None, map(_QUANTITY.fullmatch, named)), key=lambda m: bool(m[2]))
    if not quantities:
        return None
    quantity = quantities[0]
    named.remove(quantity[0])
    parts = {_part_named(word) for word in filter(None, [*named, quantity[2]])}
    if (stated := parse_unit(unit)) and stated.kind == "angle":
        parts = (parts - {"magnitude"}) | {"angle"}
    is_current = quantity[1] in ("i", "current")
    if len(parts) > 1 or None in parts or len(buses) != 1 + is_current:
        return None
    channel = Channel(buses[0], buses[1], circuit) if is_current else Channel(buses[0])
    return Part(channel, next(filter(None, parts), "magnitude"))
