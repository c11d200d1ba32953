"""The generator and transformer records of a raw file, with their blank fields filled in.

A blank field means its default. Some defaults depend on other records, and powerio gives those,
and a generator's limits and id, values of its own.
"""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from jaxdse._errors import InputError
from jaxdse.io.cases.fields import to_number
from jaxdse.io.cases.schedule import Nameplate, Unit

_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_GENERATOR = f"I ID PG QG QT QB VS IREG MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB {_OWNERS} WMOD WPF"
_GENERATOR_35 = _GENERATOR.replace("IREG", "IREG NREG").replace("PB", "PB BASLOD")
_DEFAULTS = {"QT": 9999, "QB": -9999, "VS": 1, "ZX": 1, "STAT": 1, "RMPCT": 100, "WPF": 1}
_TABLE_FIELD = {32: 13, 33: 13, 34: 22, 35: 23}  # where a winding names its correction table


class Line(NamedTuple):
    number: int
    fields: list[str]

    def text(self, position: int) -> str:
        return self.fields[position] if position < len(self.fields) else ""

    def value(self, position: int) -> float | None:
        return to_number(self.text(position))

    def filled(self, defaults: Mapping[int, float]) -> "Line":
        length = max(len(self.fields), max(defaults) + 1)
        fields = [self.text(k) or str(defaults.get(k, "")) for k in range(length)]
        return Line(self.number, fields)


def unit_of(path: Path, line: Line, revision: int, mva: float) -> Unit:
    """A generator record, on a system base of `mva`."""
    names = (_GENERATOR_35 if revision >= 35 else _GENERATOR).split()
    place = f"{path}, line {line.number}"

    def field(name: str) -> float:
        text = line.text(names.index(name))
        value = to_number(text) if text else _DEFAULTS.get(name, 0)
        if value is None or (name in ("I", "IREG") and not float(value).is_integer()):
            raise InputError(f'{place}: a generator\'s {name} cannot be "{text}".')
        return float(value)

    low, high = field("QB"), field("QT")
    if field("WMOD") in (2, 3):  # a wind machine, whose power factor decides its range
        if not 0 < abs(factor := field("WPF")) <= 1:
            raise InputError(f"{place}: WPF is {factor:g}, which is no power factor.")
        q = field("PG") * math.sqrt(1 - factor**2) / factor
        low, high = (-abs(q), abs(q)) if field("WMOD") == 2 else (q, q)
    return Unit(
        bus=int(field("I")),
        id=line.text(1).upper() or "1",
        in_service=field("STAT") != 0,
        p=field("PG"),
        q=field("QG"),
        q_min=low,
        q_max=high,
        v_set=field("VS"),
        nameplate=Nameplate(field("MBASE") or mva, field("ZR"), field("ZX")),
        regulates=int(field("IREG")),
        share=field("RMPCT") if field("RMPCT") > 0 else 100.0,
        has_transformer=field("XT") != 0,
    )


class Transformer(NamedTuple):
    head: Line
    impedances: Line
    windings: list[Line]

    def is_corrected(self, revision: int) -> bool:
        """Whether it is in service, and an impedance correction table applies to it."""
        tables = [winding.value(_TABLE_FIELD[revision]) for winding in self.windings]
        return self.head.value(11) != 0 and any(tables)


def transformers(
    path: Path, lines: list[Line], kv: Mapping[float | None, float], mva: float
) -> Iterator[Transformer]:
    """The records among a section's lines, which include the empty ones. `kv` is by bus."""

    def is_head(line: Line) -> bool:
        ends = line.value(0), line.value(1)
        return ends[0] != ends[1] and all(end in kv for end in ends)

    written = [k for k, line in enumerate(lines) if line.fields]
    end = 0
    for rank, k in enumerate(written):
        if k < end:
            continue
        head = lines[k]
        count = 4 if head.value(2) else 3
        body = written[rank + 1 : rank + 1 + count]
        # An empty line is only spacing, unless the record is short without it.
        if len(body) < count or any(is_head(lines[m]) for m in body):
            adjacent = list(range(k + 1, min(k + 1 + count, len(lines))))
            body = adjacent if not any(is_head(lines[m]) for m in adjacent) else body
        if len(body) < count:
            raise InputError(
                f"{path}, line {head.number}: this transformer needs {count} more lines, and has "
                f"{len(body)}."
            )
        end = body[-1] + 1
        impedances, *windings = (lines[m] for m in body)
        is_in_kv = head.value(4) == 2
        ratios = [kv.get(head.value(m), 1.0) if is_in_kv else 1.0 for m in range(len(windings))]
        yield Transformer(
            head,
            impedances.filled({0: 0, 2: mva} | ({5: mva, 8: mva} if count == 4 else {})),
            [line.filled({0: ratio, 1: 0}) for line, ratio in zip(windings, ratios, strict=True)],
        )
