"""PSS/E dyr files: records of machines and controls, joined to the generators of a case."""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxdse._errors import InputError, notify
from jaxdse.grid.devices.exciters import DC1A, DC2A, DC4B, EXST1, SEXS, ST1A
from jaxdse.grid.devices.governors import TGOV1
from jaxdse.grid.devices.machines import Classical, Machine, Subtransient
from jaxdse.grid.devices.stabilisers import IEEEST, INPUTS
from jaxdse.grid.network.case import Case, listed
from jaxdse.io.cases.fields import read_lines, split_fields, to_number
from jaxdse.io.cases.schedule import Nameplate


class Layout(NamedTuple):
    """A record's values in order. One in lower case is no parameter of the device."""

    role: str
    device: Any
    names: str
    implied: Mapping[str, float] = {}  # parameters that the model's name decides


_DC = "TR KA TA TB TC VRMAX VRMIN KE TE KF TF switch E1 SE1 E2 SE2"
_PID = "oel uel TR KP KI KD TD VRMAX VRMIN KA TA KE TE KF TF VEMIN E1 SE1 E2 SE2"
_STATIC = "uel vos TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR"
_STABILISER = "MODE remote A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL"
MODELS = {
    "GENCLS": Layout("machine", Classical, "H D"),
    "GENROU": Layout(
        "machine", Subtransient, "Td01 Td02 Tq01 Tq02 H D Xd Xq Xd1 Xq1 Xd2 Xl S10 S12"
    ),
    "SEXS": Layout("exciter", SEXS, "TA_TB TB K TE EMIN EMAX"),
    "IEEET1": Layout("exciter", DC1A, _DC.replace(" TB TC", "")),
    "IEEEX1": Layout("exciter", DC1A, _DC),
    "EXDC1": Layout("exciter", DC1A, _DC),
    "ESDC1A": Layout("exciter", DC1A, _DC, {"VEMIN": 0.0}),
    "EXDC2": Layout("exciter", DC2A, _DC),
    "ESDC2A": Layout("exciter", DC2A, _DC, {"VEMIN": 0.0}),
    "DC4B": Layout("exciter", DC4B, _PID),
    "ESST1A": Layout("exciter", ST1A, _STATIC),
    "EXST1": Layout("exciter", EXST1, "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF"),
    "TGOV1": Layout("governor", TGOV1, "R T1 VMAX VMIN T2 T3 Dt"),
    "IEEEST": Layout("stabiliser", IEEEST, _STABILISER),
}
# PSS/E's other sources: machines, converters and static compensators.
_SOURCE = re.compile(
    r"GEN|CGEN|CIMTR|CSVGN|CSTATT|CBEST|CDSMS|CSMES|FRECHG|REGC|REGFM|PVG|WT\dG|DERA"
)


@dataclasses.dataclass(frozen=True)
class Record:
    place: str
    bus: int | str
    model: str
    id: str
    fields: list[str]
    is_machine: bool

    def values(self) -> dict[str, float]:
        names = MODELS[self.model].names.split()
        numbers = [to_number(field) for field in self.fields]
        if None in numbers:
            position = numbers.index(None)
            hint = " Is a closing / missing?" if position >= len(names) else ""
            raise InputError(f"{self.place}: {self.fields[position]!r} is not a number.{hint}")
        if len(numbers) != len(names):
            raise InputError(
                f"{self.place}: {len(numbers)} values, where {len(names)} are needed: "
                f"{', '.join(names)}."
            )
        return {name: value or 0.0 for name, value in zip(names, numbers, strict=True)}


def _record(place: str, fields: list[str]) -> Record:
    if len(fields) < 2 or to_number(fields[1]) is not None or not fields[1]:
        raise InputError(f"{place}: a record must begin with a bus number and a model's name.")
    first, model, id, *rest = [*fields, ""] if len(fields) == 2 else fields
    bus: int | str = int(first) if re.fullmatch(r"\d{1,9}", first) else first
    model, is_machine = model.upper(), bool(_SOURCE.match(model.upper()))
    if model == "USRMDL" and len(rest) > 1:
        model, is_machine = f"{rest[0].upper()} (USRMDL)", rest[1] == "1"
    if model in MODELS and isinstance(bus, str):
        raise InputError(f"{place}: {first!r} is not a bus number.")
    return Record(f"{place}: {model} at bus {bus}", bus, model, id.upper() or "1", rest, is_machine)


def _is_model(name: str) -> bool:
    return name in MODELS or bool(_SOURCE.match(name))


def read_dyr(path: Path) -> Iterator[Record]:
    pending: list[str] = []
    for number, line in enumerate(read_lines(path), 1):
        if line.lstrip().startswith(("#", "!")):
            continue
        fields, closed = split_fields(line)
        if not pending:
            place = f"{path}, line {number}"
        elif len(fields) > 2 and fields[0].isdigit() and _is_model(fields[1].upper()):
            raise InputError(f"{place}: this record has no closing / before line {number}.")
        pending += fields if any(fields) else []
        if closed and pending:
            yield _record(place, pending)
            pending = []
    if pending:
        raise InputError(f"{place}: the file is cut short: this record has no closing /.")


def _leakage(record: Record, values: dict[str, float]) -> float:
    """Xl, or where published data has it too high for any machine, just less than Xd2."""
    Xl, Xd2 = values["Xl"], values["Xd2"]
    is_possible = Xl <= Xd2 and Xl < min(values["Xd1"], values["Xq1"])
    if is_possible or not 0 < Xd2 <= Xl < math.inf:
        return Xl
    lowered = 0.99 * Xd2
    notify(f"{record.place}: Xl is {Xl:g}, but must be below Xd2, so it is moved to {lowered:g}.")
    return lowered


def machine_of(record: Record, plate: Nameplate, kv: float, frequency: float) -> Machine:
    if record.model not in MODELS:
        known = " and ".join(name for name, layout in MODELS.items() if layout.role == "machine")
        raise InputError(f"{record.place}: this machine model is not supported, only {known} are.")
    values = record.values()
    if record.model == "GENROU":
        values["Xq2"] = values["Xd2"]
        values["Xl"] = _leakage(record, values)
    elif plate.x is None:
        raise InputError(f"{record.place}: its reactance is in a raw file, and there is none.")
    else:
        values |= {"Xd1": plate.x, "H": values["H"] or math.inf}
    machine = MODELS[record.model].device(
        mva=plate.mva, kv=kv, frequency=frequency, Rs=plate.r, **values
    )
    machine.check(record.place)
    return machine


def _control_of(record: Record, machine: Machine) -> Any:
    """The control, or the reason why it is left out."""
    if record.model not in MODELS:
        return "not supported"
    layout, values = MODELS[record.model], record.values()
    if layout.role == "exciter" and isinstance(machine, Classical):
        return "a classical machine has no field winding"
    if values.get("MODE", 1) not in INPUTS or values.get("remote", 0) not in (0, record.bus):
        return "its input is not supported"
    if values.get("vos") == 2:
        return "VOS = 2 is not supported"
    parameters = {name: value for name, value in values.items() if name[0].isupper()}
    control = layout.device(**parameters, **layout.implied)
    control.check(record.place)
    return control


def _machine_first(records: list[Record]) -> list[Record]:
    strangers = [record for record in records if record.model not in MODELS]
    if not any(r.is_machine for r in records) and 0 < len(strangers) < len(records):
        # Controls need a machine, so it must be a model whose name does not give it away.
        return [dataclasses.replace(strangers[0], is_machine=True)]
    return sorted(records, key=lambda record: not record.is_machine)


def with_dynamics(case: Case, nameplates: Mapping[tuple[int, str], Nameplate], path: Path) -> Case:
    """The case with the file's machines and controls in place of any that it had."""
    records = collections.defaultdict(list)
    for record in read_dyr(path):
        records[record.bus, record.id].append(record)
    left_out = collections.defaultdict(list)
    generators = []
    for g in case.generators:
        key = g.bus, g.id.upper()
        devices: dict[str, Any] = {}
        kv = case.buses[case.index(g.bus)].kv
        for record in _machine_first(records.pop(key, [])):
            if record.is_machine:
                device: Any = machine_of(record, nameplates[key], kv, case.frequency)
            elif "machine" in devices:
                device = _control_of(record, devices["machine"])
            else:
                device = "its generator has no machine record"
            if isinstance(device, str):
                left_out[record.model, device].append(record.bus)
            elif devices.setdefault(role := MODELS[record.model].role, device) is not device:
                raise InputError(f"{record.place}: generator {g.id!r} already has a {role}.")
        generators.append(dataclasses.replace(g.bare(), **devices))
    if not any(generator.machine for generator in generators):
        raise InputError(f"{path}: no machine record matches a generator of {case.name}.")
    for stray in (key for key in records if key not in nameplates):
        for record in records[stray]:
            reason = "no such generator" if record.model in MODELS else "not supported"
            left_out[record.model, reason].append(record.bus)
    for (model, reason), buses in left_out.items():
        numbered = [bus for bus in buses if isinstance(bus, int)]
        held = f" at bus {listed(numbered, len(numbered))}. What it controls is held constant"
        notify(f"{path}: {model} is left out ({reason}){held if numbered else ''}.")
    if bare := [generator.bus for generator in generators if generator.machine is None]:
        notify(
            f"{path}: no machine record for the generator at bus {listed(bare, len(bare))}. "
            "It becomes a negative load."
        )
    return dataclasses.replace(case, generators=tuple(generators))
