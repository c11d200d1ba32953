"""Which of a record's channels are the three phase voltages, or two line-to-line ones."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.table import find_named, listed
from jaxdse.io.tables.units import parse_unit

Group = tuple[Column, ...]

_LINES = [("ab", "bc", "ca"), ("ab", "bc"), ("rs", "st"), ("ry", "yb"), ("uv", "vw")]
_LINES += [("l1l2", "l2l3"), ("12", "23"), ("21", "32")]
_BACKWARD = [("ba", "cb"), ("sr", "ts"), ("yr", "by"), ("l2l1", "l3l2")]
_LINES += _BACKWARD
_OTHER_PAIRS = [("ab", "cb"), ("ab", "ac"), ("ab", "ca"), ("bc", "ca"), ("rs", "ts")]
_OTHER_PAIRS += [("l1l2", "l3l2"), ("12", "32"), ("23", "31"), ("32", "13"), ("21", "13")]
_PHASES = [tuple("abc"), tuple("rst"), tuple("ryb"), tuple("авс"), tuple("123"), tuple("uvw")]
_DERIVED = re.compile(r"(?<![a-z])(mag|magnitude|ang|angle|rms|[uv]?dc)(?![a-z])")
_VOLTAGE = re.compile(r"(?<![a-z])[uv]|volt|^(phase|ph|l|ch)?[ _]?([abc123]|ab|bc|ca)$")


def choose_channels(
    path: Path,
    columns: Sequence[Column],
    channels: str | Sequence[str] | None,
    phases: Mapping[int, str],
) -> tuple[Group, bool]:
    """The channels to read, and whether they are line to line.

    `phases` holds the phase that the file states for a column, by its index.
    """
    if channels is not None:
        group = _named(path, columns, channels)
    else:
        voltages = list(filter(_may_be_voltage, columns))
        groups = _groups(voltages, _PHASES, phases) or _groups(voltages, _LINES, phases)
        if not groups:
            raise InputError(
                f"{path}: no three phase voltages, nor two line-to-line ones, were found among the "
                f"channels {listed([c for c in columns if c.heading] or columns)}. "
                "If they are there, name them with --channels A,B,C or --channels AB,BC."
            )
        if len(groups) > 1:
            options = [f'\n  --channels "{_option(group, columns)}"' for group in groups[:30]]
            raise InputError(
                f"{path}: {len(groups)} groups of channels may be the voltages. Choose one:"
                + "".join(options)
            )
        group = groups[0]
    for lines in _groups(group, _LINES, phases):
        if len(group) == 3 or lines == group:
            return lines[:2], True
    if len(group) == 2:
        _check_pair(path, group, columns, phases)
    return group, len(group) == 2


def line_polarity(pair: Group, notes: list[str]) -> int:
    """-1 if the names of two line-to-line channels say that they are ba and cb, and else 1."""
    if _groups(pair, _BACKWARD, {}):
        notes.append("The channels are ba and cb, so their signs were changed.")
        return -1
    if _groups(pair, [("21", "32")], {}):
        notes.append(
            "21 is read as phase 1 less phase 2. If the recorder means the opposite, the angles "
            "are off by half a turn."
        )
    return 1


def _named(path: Path, columns: Sequence[Column], channels: str | Sequence[str]) -> Group:
    group = []
    for name in channels.split(",") if isinstance(channels, str) else channels:
        if not name.strip() or (column := find_named(path, columns, name)) is None:
            raise InputError(
                f"{path}: no channel is named {name.strip()!r}. The channels are {listed(columns)}."
            )
        group.append(column)
    if len(set(group)) != len(group) or len(group) not in (2, 3):
        raise InputError(
            "--channels takes three different phase voltages (a, b, c) or two line-to-line ones "
            f"(ab, bc), not {listed(group) or 'none'}."
        )
    return tuple(group)


def _check_pair(
    path: Path, pair: Group, columns: Sequence[Column], phases: Mapping[int, str]
) -> None:
    """Refuse two channels whose names show that they are not ab and bc."""
    if any(set(pair) <= set(group) for group in _groups(columns, _PHASES[:3], phases)):
        cause = "are phase voltages. Name all three phases"
    elif any(set(pair) <= set(group) for group in _groups(columns, _LINES + _OTHER_PAIRS, phases)):
        cause = "are not ab and bc, in that order. Name those"
    else:
        return
    raise InputError(f"{path}: the two channels {listed(pair)} {cause}.")


def _may_be_voltage(column: Column) -> bool:
    name, unit = column.name.casefold(), parse_unit(column.unit)
    if column.dated or _DERIVED.search(name):
        return False
    if unit and unit.kind != "per unit":
        return unit.kind == "voltage"
    return bool(_VOLTAGE.search(name))


def _groups(
    columns: Sequence[Column], alphabets: Sequence[tuple[str, ...]], phases: Mapping[int, str]
) -> list[Group]:
    """Channels whose names differ only in the phase, or neighbours whose stated phases follow."""
    free, groups = list(columns), []
    for first, *rest in alphabets:
        by_name: dict[str, list[Column]] = {}
        for column in free:
            by_name.setdefault(_stem(column), []).append(column)
        by_index = {column.index: column for column in free}
        for column in list(free):
            name = _stem(column)
            options = [
                [
                    next(iter(by_name.get(name[:k] + p + name[k + len(first) :], [])), None)
                    for p in rest
                ]
                for k in range(len(name))
                if name.startswith(first, k)
            ]
            if [phases.get(column.index + k) for k in range(1 + len(rest))] == [first, *rest]:
                options.append([by_index.get(column.index + k + 1) for k in range(len(rest))])
            others = next((found for found in options if all(found)), None)
            if others and column.index in by_index:
                groups.append((column, *filter(None, others)))
                for member in groups[-1]:
                    by_name[_stem(member)].remove(member)
                    del by_index[member.index]
        free = list(by_index.values())
    return sorted(groups, key=lambda group: group[0].index)


def _stem(column: Column) -> str:
    """The name without a leading channel number, as in `F5-VA`, and with `Va-Vb` as `vab`."""
    name = re.sub(r"^[a-z]?\d+[-:](?=[uv])", "", column.name.casefold())[:200]
    return re.sub(r"(?<=[abcrsty123]) ?[-_] ?[uv]?(?=l?[abcrsty123])", "", name)


def _option(group: Group, columns: Sequence[Column]) -> str:
    names = [column.name.casefold() for column in columns]
    return ",".join(
        column.name
        if names.count(column.name.casefold()) == 1 and column.name and "," not in column.name
        else f"#{column.index + 1}"
        for column in group
    )
