"""Which columns of a PMU record hold which phasors and powers."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.table import key
from jaxdse.io.tables.units import parse_unit

PHASES = "abc"
_PHASORS = [quantity + phase for quantity in "VI" for phase in ("", *PHASES)]

_FILLER = re.compile(
    r"terminal|stator|generator|machine|total|phasor|positivesequence|posseq|threephase|3ph(ase)?"
    r"|part(of)?|component"
)
DEVICE = re.compile(r"^(gen(?!erator)|pmu|bus)\d*|^(g|unit)\d+")
_SCALARS = {
    "P": "p|pe|pg|pel|pgen|mw|(active|real|electrical)power|power",
    "Q": "q|qe|qg|qel|qgen|mvar|reactivepower",
    "angle": "angle|ang|theta|θ|phase|phaseangle",
    "speed": "(rotor|shaft)?speed|omega|ω",
    "frequency": "f|freq|frequency",
}
PARTS = {
    "angle": "phaseangle|angle|ang|phase|theta|phi|arg|ph",
    "magnitude": "magnitude|mag|amplitude|abs|rms|m",
    "real": "real|re|r",
    "imag": "imaginary|imag|im|i",
}
_USUAL = ("a", "b", "c", "0", "1", "2", "3")
# These letters mean other things too, so they are phases only where all three appear.
_ALPHABETS = [tuple("ryb"), tuple("rst"), tuple("uvw"), tuple("rwb"), ("red", "yellow", "blue")]

Found = dict[str, list[Column]]


class _Phasor(NamedTuple):
    quantity: str
    phase: str
    part: str


def angle_role(magnitude: str) -> str:
    return "angle" if magnitude == "V" else f"{magnitude}_angle"


def polar_roles(phasor: str) -> list[str]:
    return [phasor, angle_role(phasor)]


def rectangular_roles(phasor: str) -> list[str]:
    return [f"{phasor}_real", f"{phasor}_imag"]


ROLES = ["P", "Q", "speed", "frequency", "status"] + [
    role for phasor in _PHASORS for role in polar_roles(phasor) + rectangular_roles(phasor)
]


def role_of(name: str) -> str | None:
    return {key(role): role for role in ROLES}.get(key(name)) or {"vangle": "angle"}.get(key(name))


def forms(quantity: str) -> list[list[str]]:
    """The sets of roles that give the phasor V or I."""
    return [
        [role for phase in phases for role in roles(quantity + phase)]
        for roles in (polar_roles, rectangular_roles)
        for phases in ([""], PHASES, ["a"])
    ]


def bare_name(name: str) -> str:
    """The name without words that say nothing of its role."""
    return _FILLER.sub("", DEVICE.sub("", key(name)))


@functools.lru_cache(maxsize=1024)
def may_have_role(name: str) -> bool:
    """Whether a bare name is known in any alphabet of phases. An empty one may be a unit."""
    is_scalar = any(re.fullmatch(words, name) for words in _SCALARS.values())
    return not name or is_scalar or any(_parse(name, each) for each in [_USUAL, *_ALPHABETS])


def find_roles(names: Mapping[Column, str]) -> Found:
    """The candidate columns for each role, from their bare names."""
    found: Found = defaultdict(list)
    phasors: dict[_Phasor, list[Column]] = defaultdict(list)
    alphabet, counts = _alphabet(set(names.values())), Counter(names.values())
    for column, name in names.items():
        if role := next((r for r, words in _SCALARS.items() if re.fullmatch(words, name)), None):
            found[role].append(column)
        elif phasor := _parse(name, alphabet) or _parse(name, _USUAL):
            unit = parse_unit(column.unit)
            if unit and unit.kind == "angle":
                phasor = phasor._replace(part="angle")
            # Beside Vm, or only in degrees, Va is the angle and not phase a.
            beside = counts[name] == counts[f"{name[0]}m"]
            if name in ("va", "ia") and (beside or (counts[name] == 1 and phasor.part == "angle")):
                phasor = phasor._replace(phase="", part="angle")
            phasors[phasor].append(column)
    for (quantity, phase, part), columns in phasors.items():
        if phase.isdigit():
            # 1, 2, 3 are phases. Without a 3, they are the sequence components.
            numbered = (quantity, "3", part) in phasors
            phase = "0abc"[int(phase)] if numbered else {"1": ""}.get(phase, "0")
        if phase != "0":
            roles = polar_roles(quantity + phase) + rectangular_roles(quantity + phase)
            found[roles[["magnitude", "angle", "real", "imag"].index(part)]] += columns
    return found


def _alphabet(names: set[str]) -> tuple[str, ...]:
    for letters in _ALPHABETS:
        seen = {phasor[:2] for name in names if (phasor := _parse(name, letters))}
        if any(seen >= {(quantity, phase) for phase in PHASES} for quantity in "VI"):
            return letters
    return _USUAL


def _parse(name: str, letters: tuple[str, ...]) -> _Phasor | None:
    """A phasor's name, with its phase among `letters`. Other alphabets become a, b and c."""
    match = next(filter(None, (form.fullmatch(name) for form in _patterns(letters))), None)
    if match is None:
        return None
    phase = match["phase"] or ""
    if phase and letters != _USUAL:
        phase = PHASES[letters.index(phase)]
    part = next(p for p, words in PARTS.items() if re.fullmatch(words, match["part"] or "m"))
    return _Phasor("V" if match["quantity"][0] in "vul" else "I", phase, part)


@functools.cache
def _patterns(letters: tuple[str, ...]) -> list[re.Pattern[str]]:
    terminal = "" if "t" in letters else "|vt|it"
    quantity = f"(?P<quantity>voltage|volts?{terminal}|v|u|current|curr?|i|[lc](?=[123]))"
    phase = f"(?:phase|ph|l)?(?P<phase>{'|'.join(letters)})(?:phase|ph(?=.))??[ng]?"
    parts = [word for words in PARTS.values() for word in words.split("|") if word not in letters]
    part = f"(?P<part>{'|'.join(parts)})"
    orders = [
        f"{quantity}(?:pos|p)?(?:{phase})??{part}?",
        f"{phase}{quantity}{part}?",
        f"{quantity}{part}{phase}",
        f"{part}{quantity}(?:{phase})?",
    ]
    return [re.compile(order) for order in orders]
