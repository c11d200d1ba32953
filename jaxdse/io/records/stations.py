"""A PMU record's columns by role, where the headings also name a station, a bay or a device."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxdse.io.records.phasor_names import (
    DEVICE,
    Found,
    bare_name,
    find_roles,
    forms,
    may_have_role,
)
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.table import Table, key
from jaxdse.io.tables.units import words

_LONGEST = 40  # characters of a name without its station
# Words that make a heading something other than a terminal quantity.
_OTHER = re.compile(
    r"field|rotor|excit.*|internal|neg(ative)?|zero|neutral|seq(uence)?|harm.*|apparent|load|aux.*"
    r"|ref(erence)?|set(point)?|max|min|limit|err(or)?|sd|std|dev(iation)?|delta|rate|phase|ph"
    r"|ab|bc|ca|ll"
)
_PHASE = re.compile("l?[0-3]|[abcrysuvwtdq]")


class _Split(NamedTuple):
    station: str
    name: str


def recognise(table: Table) -> Found:
    """The candidates for each role. Naming one column of a station chooses its others too."""
    columns = [column for column in table.columns if not column.dated]
    free = {column.index for column in table.free}
    splits = {column: _at_colon(column) for column in columns}
    found = find_roles({c: split.name for c, split in splits.items() if c.index in free})
    whole = _whole_families(find_roles({c: split.name for c, split in splits.items()}))
    if not whole >= {"voltage", "flow"}:
        known = {column for candidates in found.values() for column in candidates}
        for station, names in _stations([c for c in columns if c not in known]).items():
            splits |= {column: _Split(station, name) for column, name in names.items()}
            for role, candidates in find_roles(names).items():
                if _family(role) not in whole:
                    found[role] += [column for column in candidates if column.index in free]
    for role, unit in {"P": "mw", "Q": "mvar"}.items():
        # In `Gen 1 MW` the unit is the name.
        bare = [c for c, split in splits.items() if not split.name and key(c.unit) == unit]
        if "flow" not in whole and not found[role]:
            found[role] = [c for c in bare if c.index in free and splits[c].station]
    chosen = {split.station for column, split in splits.items() if column.index not in free}
    for role, candidates in found.items():
        found[role] = [c for c in candidates if splits[c].station in chosen] or candidates
    return defaultdict(list, {role: columns for role, columns in found.items() if columns})


def _at_colon(column: Column) -> _Split:
    prefix, _, name = column.name.rpartition(":")
    device = DEVICE.match(key(name))
    return _Split(key(prefix) + (device[0] if device else ""), bare_name(name))


def _family(role: str) -> str:
    if role[0] in "IPQ":
        return "flow"
    return role if role in ("speed", "frequency") else "voltage"


def _whole_families(found: Found) -> set[str]:
    sets = [*forms("V"), *forms("I"), ["P", "Q"], ["speed"], ["frequency"]]
    return {_family(roles[0]) for roles in sets if all(role in found for role in roles)}


def _stations(columns: Sequence[Column]) -> dict[str, dict[Column, str]]:
    """Words before or after the names that leave a whole phasor, or both P and Q, without them."""
    candidates: dict[str, dict[Column, str]] = defaultdict(dict)
    for column in columns:
        for station, name in _splits(column):
            candidates[station].setdefault(column, name)
    stations: dict[str, dict[Column, str]] = {}
    taken: set[Column] = set()
    # The shortest first, so that the A of `North A Voltage` stays with the name.
    for station in sorted(candidates, key=len):
        names = {c: name for c, name in candidates[station].items() if c not in taken}
        found = find_roles(names) if len(names) > 1 else {}
        if _whole_families(found) & {"voltage", "flow"}:
            used = {column for candidates in found.values() for column in candidates}
            stations[station] = {c: name for c, name in names.items() if c in used or not name}
            taken |= used
    return stations


def _splits(column: Column) -> Iterator[_Split]:
    text = column.name[:200]
    pairs = [(text, "")]
    for gap in re.finditer(r"[\W_]+", text):
        before, after = text[: gap.start()], text[gap.end() :]
        pairs += [(before, after), (after, before)]
    for station, name in pairs:
        if not station or len(name) > _LONGEST or not may_have_role(name := bare_name(name)):
            continue
        if not any(map(_OTHER.fullmatch, words(station))) and not _PHASE.fullmatch(key(station)):
            yield _Split(key(station), name)
