"""The sections of a PSS/E raw file: checked for completeness, and written out in a plain form.

powerio finds sections by the comments between them, takes a file that is cut short for a smaller
system, and misreads a name with an apostrophe. It is therefore shown only the plain form.
"""

import dataclasses
import math
import re
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.grid.network.case import MAX_BUSES
from jaxdse.io.cases.fields import read_lines, split_fields, to_number
from jaxdse.io.cases.raw_records import Line, Transformer, transformers, unit_of
from jaxdse.io.cases.schedule import Unit

REVISIONS = (32, 33, 34, 35)
_SYSTEM_WIDE, _SWITCHES = "SYSTEM-WIDE", "SYSTEM SWITCHING DEVICE"  # from revision 34 on
_SECTIONS = (
    *(_SYSTEM_WIDE, "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", _SWITCHES, "TRANSFORMER"),
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
    *("SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE"),
)
_MODELLED = (*_SECTIONS[1:8], "SWITCHED SHUNT")
_BOOKKEEPING = (_SYSTEM_WIDE, "AREA", "MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER")
_END = re.compile(f"END OF ({'|'.join(_MODELLED)}) DATA")
_NAME_FIELD = {"BUS": 1, "LOAD": 1, "FIXED SHUNT": 1, "GENERATOR": 1, "BRANCH": 2, _SWITCHES: 2}


@dataclasses.dataclass
class Raw:
    header: Line
    sections: dict[str, list[Line]]
    units: list[Unit]
    transformers: list[Transformer]

    @property
    def revision(self) -> int:
        return int(self.header.value(2) or 0)

    @property
    def unmodelled(self) -> list[str]:
        """The sections that hold equipment which a case cannot."""
        harmless = {*_MODELLED, *_BOOKKEEPING}
        if not any(transformer.is_corrected(self.revision) for transformer in self.transformers):
            harmless.add("IMPEDANCE CORRECTION")
        return [name for name, lines in self.sections.items() if lines and name not in harmless]

    def line_with(self, field: str) -> int | None:
        lines = (line for name in _MODELLED for line in self.sections.get(name, []))
        return next((line.number for line in lines if field in line.fields), None)

    def plain_text(self) -> str:
        text, previous = [_plain("HEADER", self.header.fields), "title", "title"], _SYSTEM_WIDE
        for name in _MODELLED:
            if name != "BUS" or self.revision >= 34:
                text.append(f"0 / END OF {previous} DATA, BEGIN {name} DATA")
            text += [_plain(name, line.fields) for line in self.sections.get(name, [])]
            previous = name
        return "\n".join([*text, f"0 / END OF {previous} DATA", "Q\n"])


def _plain(section: str, fields: list[str]) -> str:
    def spelled(position: int, field: str) -> str:
        if section in ("BRANCH", _SWITCHES) and position == 1:
            return field.removeprefix("-")  # the sign only marks the metered end
        if not field or (to_number(field) is not None and position != _NAME_FIELD.get(section)):
            return field.lower().replace("d", "e")
        return "'" + field.replace("'", " ").replace('"', " ") + "'"

    return ",".join(spelled(*entry) for entry in enumerate(fields))


def _header(path: Path, lines: list[str]) -> list[str]:
    header = split_fields(lines[0])[0] if lines else []
    if len(header) < 2 or any(field and to_number(field) is None for field in header):
        raise InputError(f"{path}: not a PSS/E raw file: it must begin with IC, SBASE and REV.")
    if len(header) < 3 or not header[2]:
        # Files from before revision 31 have no such field, and some note it in their title.
        title = split_fields(lines[1])[0] if len(lines) > 1 else []
        noted = len(title) > 2 and title[2].isdigit()
        found = f"revision {title[2]}" if noted else "revision 30 or older (line 1 names none)"
    elif to_number(header[2]) not in REVISIONS:
        found = f"revision {header[2]}"
    else:
        return header
    supported = ", ".join(map(str, REVISIONS))
    raise InputError(f"{path}: PSS/E {found} cannot be read. Save it as one of {supported}.")


def _check_bus(path: Path, lines: list[Line]) -> None:
    # A name that was split in two shifts the fields, which powerio would fill with defaults.
    number, fields = lines[-1]
    numeric = all(to_number(field) is not None for field in fields[2:] if field)
    if not numeric or [*fields[3:4], ""][0] not in ("", "1", "2", "3", "4"):
        raise InputError(
            f"{path}, line {number}: a bus needs its number, a name in quotes, its kV, a type "
            "from 1 to 4, and then only numbers."
        )
    if len(lines) > MAX_BUSES:
        raise InputError(f"{path}: there are more buses than the limit of {MAX_BUSES}.")


def _completed(path: Path, header: Line, sections: dict[str, list[Line]]) -> Raw:
    header = header.filled({0: 0, 1: 100, 5: 60})
    mva, revision = header.value(1) or 0.0, int(header.value(2) or 0)
    if not 0 < mva < math.inf:
        raise InputError(f"{path}: the system base SBASE is {mva:g}, but must be positive.")
    units = [unit_of(path, line, revision, mva) for line in sections.get("GENERATOR", [])]
    kv = {line.value(0): line.value(2) or 0.0 for line in sections.get("BUS", [])}
    records = list(transformers(path, sections.get("TRANSFORMER", []), kv, mva))
    lines = [line for head, z, windings in records for line in (head, z, *windings)]
    return Raw(header, sections | {"TRANSFORMER": lines}, units, records)


def read_raw(path: Path) -> Raw:
    numbered = [
        (k, s) for k, s in enumerate(read_lines(path), 1) if not s.lstrip().startswith("@!")
    ]
    del numbered[: next((k for k, (_, text) in enumerate(numbered) if text.strip()), 0)]
    header = Line(1, _header(path, [text for _, text in numbered[:2]]))
    modern = (header.value(2) or 0) >= 34
    waiting = [name for name in _SECTIONS if modern or name not in (_SYSTEM_WIDE, _SWITCHES)]
    sections: dict[str, list[Line]] = {}
    lines: list[Line] = []
    for number, text in numbered[3:]:
        fields = split_fields(text)[0]
        if not any(fields):
            if waiting[:1] == ["TRANSFORMER"] and lines:  # perhaps a winding, all at its defaults
                lines.append(Line(number, []))
            continue
        alone = "" if any(fields[1:]) else fields[0].upper()
        if not waiting or (alone == "Q" and not lines):
            return _completed(path, header, sections)
        if waiting[0] == _SYSTEM_WIDE and fields[0].isdigit() and not alone:
            waiting.pop(0)
        if alone != "0":
            lines.append(Line(number, fields))
            if waiting[0] == "BUS":
                _check_bus(path, lines)
            continue
        # Position decides the section. A comment that disagrees shows that a line of 0 is lost.
        if (label := _END.search(text.upper())) and label[1] != waiting[0]:
            raise InputError(
                f"{path}, line {number}: this ends the {label[1].lower()} data, but the end of "
                f"the {waiting[0].lower()} data is due. Each section ends with a line of 0."
            )
        sections[waiting.pop(0)], lines = lines, []
        if waiting[:1] == [_SWITCHES] and "BEGIN TRANSFORMER" in text.upper():
            waiting.pop(0)
    if lines or "SWITCHED SHUNT" in waiting:
        last = next(number for number, text in reversed(numbered) if text.strip())
        raise InputError(
            f"{path}, line {last}: the file is cut short: it ends in the {waiting[0].lower()} data."
        )
    return _completed(path, header, sections)
