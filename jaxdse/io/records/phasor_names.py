"""Which columns of a PMU record hold which phasors and powers."""

import re
from collections import defaultdict

from jaxdse.io.records.layout import Column
from jaxdse.io.records.table import Table, key
from jaxdse.io.records.units import parse_unit

PHASES = "abc"
ROLES = ["V", "angle", "P", "Q", "I", "I_angle", "speed", "frequency"] + [
    f"{quantity}{phase}{part}" for quantity in "VI" for phase in PHASES for part in ("", "_angle")
]

_FILLER = re.compile(
    r"terminal|stator|generator|machine|total|phasor|positivesequence|posseq|threephase|3ph(ase)?"
    r"|^(gen|pmu|bus)\d*|^(g|unit)\d+"
)
_SCALARS = {
    "P": "p|pe|pg|pel|pgen|mw|(active|real|electrical)power|power",
    "Q": "q|qe|qg|qel|qgen|mvar|reactivepower",
    "angle": "angle|ang|theta|θ|phase|phaseangle",
    "speed": "(rotor|shaft)?speed|omega|ω",
    "frequency": "f|freq|frequency",
}
_QUANTITY = "(?P<quantity>voltage|volts?|vt|v|u|current|curr?|it|i|[lc](?=[123]))"
_PHASE = r"(?:phase|ph|l)?(?P<phase>[abc0123])[ng]?"
_ANGLE = "phaseangle|angle|ang|phase|theta|phi|arg|ph"
_PART = f"(?P<part>{_ANGLE}|magnitude|mag|amplitude|abs|rms|m)"
_PHASORS = [
    re.compile(pattern)
    for pattern in (
        f"{_QUANTITY}(?:pos|p)?(?:{_PHASE})??{_PART}?",
        f"{_PHASE}{_QUANTITY}{_PART}?",
        f"{_QUANTITY}{_PART}{_PHASE}",
        f"{_PART}{_QUANTITY}(?:{_PHASE})?",
    )
]


def role_of(name: str) -> str | None:
    return {key(role): role for role in ROLES}.get(key(name)) or {"vangle": "angle"}.get(key(name))


def angle_role(magnitude: str) -> str:
    return "angle" if magnitude == "V" else f"{magnitude}_angle"


def recognise(table: Table) -> dict[str, list[Column]]:
    """The candidate columns for each role."""
    found: dict[str, list[Column]] = defaultdict(list)
    phasors: dict[tuple[str, str, bool], list[Column]] = defaultdict(list)
    names = {
        column: _FILLER.sub("", key(column.name.rpartition(":")[2]))
        for column in table.free
        if not column.dated
    }
    for column, name in names.items():
        if role := next((r for r, words in _SCALARS.items() if re.fullmatch(words, name)), None):
            found[role].append(column)
        elif match := next(filter(None, (form.fullmatch(name) for form in _PHASORS)), None):
            quantity = "V" if match["quantity"][0] in "vul" else "I"
            unit = parse_unit(column.unit)
            is_angle = unit is not None and unit.kind == "angle"
            # Beside Vm, or only in degrees, Va is the angle and not phase a.
            alone = name in ("va", "ia") and list(names.values()).count(name) == 1
            polar = alone and (is_angle or f"{name[0]}m" in names.values())
            is_angle |= polar or bool(re.fullmatch(_ANGLE, match["part"] or ""))
            phasors[quantity, "" if polar else match["phase"] or "", is_angle].append(column)
    for (quantity, phase, is_angle), columns in phasors.items():
        if phase.isdigit():
            # 1, 2, 3 are phases. Without a 3, they are the sequence components.
            numbered = (quantity, "3", is_angle) in phasors
            phase = "0abc"[int(phase)] if numbered else {"1": ""}.get(phase, "0")
        if phase != "0":
            found[angle_role(quantity + phase) if is_angle else quantity + phase] += columns
    return found
