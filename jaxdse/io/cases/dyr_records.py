"""The text of a PSS/E dyr file as records."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.io.cases.dyr_models import MODELS, TEXT_FIELDS, USER_MODELS
from jaxdse.io.cases.fields import read_lines, split_fields, to_number

# PSS/E's other sources: machines, converters and static compensators.
_SOURCE = re.compile(
    r"GEN|CGEN|CIMTR|CSVGN|CSTATT|CBEST|CDSMS|CSMES|FRECHG|REGC|REGFM|PVG|WT\dG|DERA"
)


_USER_HEADING = 7  # fields: the model's name, two codes and four sizes


@dataclasses.dataclass(frozen=True)
class Record:
    place: str
    bus: int | str
    model: str
    id: str
    fields: list[str]
    is_source: bool
    lines: tuple[int, ...]  # the numbers of those that hold its fields

    def values(self) -> dict[str, float]:
        """The numbers by name."""
        names = MODELS[self.model].names.split()
        for position, field in enumerate(self.fields):
            is_extra = position >= len(names)
            if to_number(field) is None and (is_extra or names[position] not in TEXT_FIELDS):
                hint = " Is a closing / missing?" if is_extra else ""
                raise InputError(f"{self.place}: {field!r} is not a number.{hint}")
        if len(self.fields) != len(names):
            raise InputError(
                f"{self.place}: {len(self.fields)} values, where {len(names)} are needed: "
                f"{', '.join(names)}."
            )
        pairs = zip(names, self.fields, strict=True)
        return {name: to_number(field) or 0.0 for name, field in pairs if name not in TEXT_FIELDS}

    def text(self, name: str) -> str:
        return self.fields[MODELS[self.model].names.split().index(name)]


def _record(place: str, fields: list[str], lines: tuple[int, ...]) -> Record:
    if len(fields) < 2 or to_number(fields[1]) is not None or not fields[1]:
        raise InputError(f"{place}: a record must begin with a bus number and a model's name.")
    first, model, id, *rest = [*fields, ""] if len(fields) == 2 else fields
    bus: int | str = int(first) if re.fullmatch(r"\d{1,9}", first) else first
    model, is_source = model.upper(), bool(_SOURCE.match(model.upper()))
    if model == "USRMDL" and rest and rest[0].upper() in USER_MODELS:
        model, rest = USER_MODELS[rest[0].upper()], rest[_USER_HEADING:]
        is_source = bool(_SOURCE.match(model))
    elif model == "USRMDL" and len(rest) > 1:
        model, is_source = f"{rest[0].upper()} (USRMDL)", rest[1] == "1"
    if model in MODELS and isinstance(bus, str):
        raise InputError(f"{place}: {first!r} is not a bus number.")
    place = f"{place}: {model} at bus {bus}"
    return Record(place, bus, model, id.upper() or "1", rest, is_source, lines)


def _is_model(name: str) -> bool:
    return name in MODELS or bool(_SOURCE.match(name))


def read_dyr(path: Path) -> Iterator[Record]:
    pending: list[str] = []
    lines: list[int] = []
    for number, line in enumerate(read_lines(path), 1):
        if line.lstrip().startswith(("#", "!")):
            continue
        fields, closed = split_fields(line)
        if not pending:
            place = f"{path}, line {number}"
        elif len(fields) > 2 and fields[0].isdigit() and _is_model(fields[1].upper()):
            raise InputError(f"{place}: this record has no closing / before line {number}.")
        if any(fields):
            pending += fields
            lines.append(number)
        if closed and pending:
            yield _record(place, pending, tuple(lines))
            pending, lines = [], []
    if pending:
        raise InputError(f"{place}: the file is cut short: this record has no closing /.")
