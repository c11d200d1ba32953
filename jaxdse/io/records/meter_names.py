"""Which meter a column of a network's record holds, by its heading."""

import re
from typing import NamedTuple

from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.units import parse_unit, words

_METER = re.compile(
    r"([vpq])[_ -]?(\d{1,9})(?:[_ -]+(\d{1,9})(?:[_ #:-]+([a-z0-9]{1,3}))?)?",
    re.IGNORECASE | re.ASCII,
)
_KINDS = {
    "V": "v|u|vm|vmag|vpu|vre|vim|vr|vi|volts?|voltage|kv",
    "P": "p|pinj|powr|active|mw|kw",
    "Q": "q|qinj|vars|reactive|mvar|kvar",
}
_PARTS = {"real": "re|real|vre|vr", "imag": "im|imag|imaginary|vim|vi"}
_UNITS = {
    "pu": "pu",
    "vpu": "pu",
    "kv": "kV",
    "mw": "MW",
    "kw": "kW",
    "mvar": "Mvar",
    "kvar": "kvar",
}
_BRANCH = {"line", "branch", "transformer", "xfmr", "flow"}
_FILLER = {"bus", "node", "at", "of", "in", "from", "to", "mag", "magnitude", "power", "part"}
_FILLER |= {"net", "inj", "injection"}


class Meter(NamedTuple):
    """A meter in a network.

    Attributes:
        kind: "V" for a voltage's magnitude, "P" for active power or "Q" for reactive.
        bus: The number of its bus.
        to: If given, it reads the flow that leaves `bus` toward this one, and not the injection.
        circuit: Which of several parallel branches.
    """

    kind: str
    bus: int
    to: int | None = None
    circuit: str | None = None

    def __str__(self) -> str:
        return "_".join(str(part) for part in self if part is not None)


class Reading(NamedTuple):
    """What a heading says. `part` is real or imag for a voltage in two columns, and else empty."""

    meter: Meter
    unit: str
    part: str = ""


def parse_meter(name: str) -> Meter | None:
    """The meter in a name such as V_5, P_4_5, or P_4_5_2 for the second circuit."""
    if (match := _METER.fullmatch(name)) is None or (match[1] in "vV" and match[3]):
        return None
    kind, bus, to, circuit = match.groups()
    return Meter(kind.upper(), int(bus), int(to) if to else None, circuit and circuit.upper())


def labelled_bus(column: Column) -> int | None:
    """The bus of a heading that names no quantity, such as `Bus 5` or `4131|NORTH 20.0`."""
    match = re.fullmatch(r"(?:bus[ _]?)?(\d{1,9})(?: ?[|\[].*)?", column.name, re.I | re.ASCII)
    return int(match[1]) if match else None


def spelled_out(column: Column) -> Reading | None:
    """The meter in a heading such as `Bus 1 V pu` or `Line 4 TO 5 CKT 1 MW From`.

    Every word must be known, so an angle, a set point or one load's power is no meter.
    """
    stated = parse_unit(column.unit)
    is_measured = stated is not None and stated.kind in ("voltage", "power", "per unit")
    unit = column.unit if is_measured else ""
    # Brackets may hold the bus's number, or its name and base voltage.
    is_label = bool(re.search(r"\d", column.unit))
    name = f"{column.name} {column.unit}" if column.unit.isdigit() else column.name
    if column.dated or (column.unit and not is_label and not is_measured):
        return None
    name, circuit = without_circuit(name)
    return _reading(name, unit, circuit) or _reading(name.partition(":")[2], unit, circuit)


def without_circuit(name: str) -> tuple[str, str | None]:
    match = re.search(r"(?:(?:ckt|circuit)[ _#']*|#)([a-z0-9]{1,3})(?![a-z0-9])", name[:200], re.I)
    if match is None:
        return name, None
    return f"{name[: match.start()]} {name[match.end() :]}", match[1].upper()


def _reading(name: str, unit: str, circuit: str | None) -> Reading | None:
    spoken = words(re.sub(r"(?i)\bp\.u\b", "pu", name))
    buses = [int(word) for word in spoken if re.fullmatch("[0-9]{1,9}", word)]
    named = [word for word in spoken if not re.fullmatch("[0-9]{1,9}", word)]
    meanings = _KINDS | _PARTS
    found = {word: {m for m in meanings if re.fullmatch(meanings[m], word)} for word in named}
    if not all(found[word] or word in {*_FILLER, *_BRANCH, *_UNITS} for word in named):
        return None
    meant = set().union(*found.values())
    kinds = meant & _KINDS.keys() or {k for k in _KINDS if re.fullmatch(_KINDS[k], unit.lower())}
    parts = meant & _PARTS.keys()
    if len(kinds) != 1 or len(parts) > 1:
        return None
    kind, is_flow = kinds.pop(), bool(circuit or _BRANCH & set(named) or len(buses) == 2)
    if len(buses) != 1 + is_flow or (kind == "V" and is_flow) or (kind != "V" and "imag" in parts):
        return None
    # In `Bus 1 PU Volt`, the last word only looks like the unit.
    stated = next((_UNITS[word] for word in named if word in _UNITS), "")
    unit = stated if stated and unit.lower() in ("", "volt", "volts") else unit
    if unit.lower() == "volt":
        unit = ""
    if not is_flow:
        return Reading(Meter(kind, buses[0]), unit, parts.pop() if parts and kind == "V" else "")
    last_bus = max(k for k, word in enumerate(spoken) if word.isdigit())
    near, far = reversed(buses) if "to" in spoken[last_bus:] else buses
    return Reading(Meter(kind, near, far, circuit), unit)
