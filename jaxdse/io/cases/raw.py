"""The sections of a PSS/E raw file: checked for completeness, and written out in a plain form.

powerio finds sections by the comments between them, takes a file that is cut short for a smaller
system, and misreads a name with an apostrophe. It is therefore shown only the plain form.
"""

import dataclasses
import math
import re
from pathlib import Path

from jaxdse._errors import InputError, notify
from jaxdse.grid.network.case import MAX_BUSES
from jaxdse.io.cases.fields import read_lines, split_fields, to_number
from jaxdse.io.cases.old_raw import EARLY_SECTIONS, OLD_REVISIONS, upgraded
from jaxdse.io.cases.raw_records import Line, Transformer, transformers, unit_of
from jaxdse.io.cases.schedule import Unit

REVISIONS = (*OLD_REVISIONS, 32, 33, 34, 35)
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
_WRITER = re.compile(r"PSS\S{0,4}E[- ]*(\d\d)\b")  # as in the comment PSS(tm)E-30.3
_HEADER_AS_TITLE = re.compile(r"\s*[01][\s,]+[\d.]+[\s,]+([23]\d)\s*(?:[,/]|$)")
_OLD_BUS_FIELDS = (10, 11)  # in revisions 29 and 30, without an owner or with one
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


def _unnamed_revision(path: Path, lines: list[str]) -> str:
    """Files from before revision 31 have no field for it. Most note it in a comment or a title."""
    if len(lines) > 1 and (repeated := _HEADER_AS_TITLE.match(lines[1])):
        return repeated[1]
    if writer := _WRITER.search(lines[0].upper()):
        return str(min(int(writer[1]), 30))  # a later PSS/E can still write the old form
    bus = Line(4, split_fields(lines[3])[0] if len(lines) > 3 else [])
    if len(bus.fields) > 10 and bus.value(9) is None:  # the bus's name, which later comes second
        return "23 or older (line 1 names none)"
    if len(bus.fields) not in _OLD_BUS_FIELDS:
        raise InputError(
            f"{path}: line 1 names no revision, and the first bus does not show it. Write the "
            "revision as the third value of line 1."
        )
    notify(f"{path}: line 1 names no revision, so the file is read as one of 29 or 30.")
    return "30"


def _header(path: Path, lines: list[str]) -> Line:
    header = Line(1, split_fields(lines[0])[0] if lines else [])
    if len(header.fields) < 2 or any(text and to_number(text) is None for text in header.fields):
        raise InputError(f"{path}: not a PSS/E raw file: it must begin with IC, SBASE and REV.")
    revision = header.text(2) or _unnamed_revision(path, lines)
    if to_number(revision) not in REVISIONS:
        raise InputError(
            f"{path}: PSS/E revision {revision} cannot be read. Save it as one of "
            f"{', '.join(map(str, REVISIONS))}."
        )
    header = header.filled({2: to_number(revision) or 0})
    if (header.value(2) or 0) <= 30 and not header.text(5):
        notify(
            f"{path}: this revision holds no frequency, so 60 Hz is assumed. For 50 Hz, begin the "
            f"file with 0, {header.text(1)}, {revision}, 0, 0, 50."
        )
    return header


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
    if (old := header.value(2)) in OLD_REVISIONS:
        sections = upgraded(sections, int(old or 0))
        header = Line(header.number, [*header.fields[:2], "33", *header.fields[3:]])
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
    header = _header(path, [text for _, text in numbered[:4]])
    modern = (header.value(2) or 0) >= 34
    waiting = [name for name in _SECTIONS if modern or name not in (_SYSTEM_WIDE, _SWITCHES)]
    if (header.value(2) or 0) <= 30:
        waiting = list(EARLY_SECTIONS)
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
