"""The records of a dyr file as devices, joined to the generators of a case."""

import collections
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxdse._errors import InputError, listed, notify
from jaxdse.grid.devices.inverters import ConstantPower
from jaxdse.grid.devices.machines import Classical
from jaxdse.grid.devices.parameters import Device
from jaxdse.grid.devices.roles import CONTROLS
from jaxdse.grid.devices.stabilisers import INPUTS
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator, branch_named
from jaxdse.io.cases.dyr_models import MODELS, Convention, convention_named
from jaxdse.io.cases.dyr_records import Record, read_dyr
from jaxdse.io.cases.schedule import Nameplate

_SOURCES = [name for name, layout in MODELS.items() if layout.role in ("machine", "converter")]
_HELD = "held"
_REMEDY = (
    " To hold such a source as a constant injection, give --hold-unknown, or hold_unknown=True in "
    "Python."
)


class Ratings(NamedTuple):
    """What a source's record leaves to the network's file."""

    plate: Nameplate
    kv: float
    frequency: float
    system_mva: float = 100.0

    def values(self) -> dict[str, Any]:
        return {"mva": self.plate.mva, "kv": self.kv, "frequency": self.frequency}


class LeftOut(NamedTuple):
    model: str
    reason: str


class Equipped(NamedTuple):
    generator: Generator
    left_out: list[LeftOut]


def _leakage(record: Record, values: dict[str, float]) -> float:
    """Xl, or where published data has it too high for any machine, just less than Xd2."""
    Xl, Xd2 = values["Xl"], values["Xd2"]
    is_possible = Xl <= Xd2 and Xl < min(values["Xd1"], values.get("Xq1", math.inf))
    if is_possible or not 0 < Xd2 <= Xl < math.inf:
        return Xl
    lowered = 0.99 * Xd2
    notify(f"{record.place}: Xl is {Xl:g}, but must be below Xd2, so it is moved to {lowered:g}.")
    return lowered


def _device(
    record: Record, values: dict[str, Any], ratings: Ratings, convention: Convention
) -> Any:
    layout = convention.models[record.model]
    values = convention.amended(record.model, values, ratings.plate.mva / ratings.system_mva or 1)
    own = {name: x for name, x in values.items() if name in layout.device.__dataclass_fields__}
    device = layout.device(**{**own, **layout.implied})
    device.check(record.place)
    return device


def source_of(record: Record, ratings: Ratings, convention: Convention, remedy: str = "") -> Any:
    """The machine or the converter."""
    if record.model not in MODELS:
        known = f"{', '.join(_SOURCES[:-1])} and {_SOURCES[-1]}"
        raise InputError(
            f"{record.place}: this machine model is not supported, only {known} are.{remedy}"
        )
    values = record.values() | ratings.values() | {"Rs": ratings.plate.r}
    if "Xd2" in values:
        values |= {"Xq2": values["Xd2"], "Xl": _leakage(record, values)}
    elif record.model == "GENCLS":
        if ratings.plate.x is None:
            raise InputError(f"{record.place}: its reactance is in a raw file, and there is none.")
        values |= {"Xd1": ratings.plate.x, "H": values["H"] or math.inf}
    return _device(record, values, ratings, convention)


def _objection(record: Record, devices: Mapping[str, Device]) -> str | None:
    """Why a control is left out."""
    if not devices:
        return "its generator has no machine record"
    if isinstance(devices.get("converter"), ConstantPower):
        return "its source is held"
    if record.model not in MODELS:
        return "not supported"
    role, values = MODELS[record.model].role, record.values()
    if (source := "machine" if role in CONTROLS else "converter") not in devices:
        return f"its generator has no {source}"
    if role == "plant" and "electrical" not in devices:
        return "it has no electrical control to act through"
    if role == "exciter" and isinstance(devices["machine"], Classical):
        return "a classical machine has no field winding"
    for mode, remote in (("MODE", "remote"), ("MODE2", "remote2")):
        if values.get(mode, 1) not in INPUTS or values.get(remote, 0) not in (0, record.bus):
            return "its input is not supported"
    if values.get("vos") == 2:
        return "VOS = 2 is not supported"
    if values.get("second_bus"):
        return "a turbine on two shafts is not supported"
    return None


def _control_of(record: Record, ratings: Ratings, convention: Convention) -> Any:
    values = record.values()
    if values.get("held_bus", 0) not in (0, record.bus) and values["QFlag"] > values["VFlag"]:
        notify(f"{record.place}: it holds its own voltage, not that of bus {values['held_bus']:g}.")
    return _device(record, values, ratings, convention)


def _meter_of(record: Record) -> dict[str, Any]:
    values = record.values()
    start, end = (abs(int(values[name])) for name in ("from_bus", "to_bus"))
    branch = f"{start}-{end}:{record.text('circuit').upper() or 1}" if start and end else ""
    return {"meter_bus": int(values["meter_bus"]), "meter_branch": branch}


def _source_first(records: list[Record]) -> list[Record]:
    strangers = [record for record in records if record.model not in MODELS]
    if not any(r.is_source for r in records) and 0 < len(strangers) < len(records):
        # Controls need a machine, so it must be a model whose name does not give it away.
        others = [record for record in records if record is not strangers[0]]
        return [dataclasses.replace(strangers[0], is_source=True), *others]
    return sorted(records, key=lambda record: (not record.is_source, record.model == "REPCA1"))


def equipped(
    bare: Generator,
    records: list[Record],
    ratings: Ratings,
    convention: Convention,
    hold_unknown: bool | None = None,
) -> Equipped:
    """A generator with the devices of its records. `hold_unknown` is None where it is no option."""
    devices: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    left_out = []
    for record in _source_first(records):
        if record.is_source and devices:
            raise InputError(f"{record.place}: generator {bare.id!r} already has a machine.")
        if record.is_source and hold_unknown and record.model not in MODELS:
            devices["converter"] = ConstantPower(**ratings.values())
            left_out.append(LeftOut(record.model, _HELD))
        elif record.is_source:
            source = source_of(record, ratings, convention, "" if hold_unknown is None else _REMEDY)
            devices[MODELS[record.model].role] = source
        elif reason := _objection(record, devices):
            left_out.append(LeftOut(record.model, reason))
        elif (role := MODELS[record.model].role) in devices:
            raise InputError(f"{record.place}: generator {bare.id!r} already has a {role}.")
        else:
            devices[role] = _control_of(record, ratings, convention)
            settings |= _meter_of(record) if role == "plant" else {}
    if "machine" in devices:
        settings["turbine"] = convention.turbine
    return Equipped(dataclasses.replace(bare, **devices, **settings), left_out)


def _with_meter_found(case: Case, g: Generator, path: Path) -> Generator:
    try:
        case.index(g.meter_bus or g.bus)
        if g.meter_branch:
            case.branch(*branch_named(g.meter_branch))
    except InputError as error:
        notify(f"{path}: REPCA1 at bus {g.bus} reads its own terminal instead: {error}")
        return dataclasses.replace(g, meter_bus=0, meter_branch="")
    return g


def report_left_out(path: Path, left_out: Mapping[LeftOut, list[int | str]]) -> None:
    for (model, reason), buses in left_out.items():
        numbered = [bus for bus in dict.fromkeys(buses) if isinstance(bus, int)]
        where = f" at bus {listed(numbered, len(numbered))}" if numbered else ""
        if reason == _HELD:
            notify(f"{path}: {model}{where} is not supported, and is held at its first P and Q.")
        else:
            effect = " What it controls is held constant." if numbered else ""
            notify(f"{path}: {model} is left out ({reason}){where}.{effect}")


def with_dynamics(
    case: Case,
    nameplates: Mapping[tuple[int, str], Nameplate],
    path: Path,
    convention: str = "psse",
    hold_unknown: bool = False,
) -> Case:
    """The case with the file's sources and controls in place of any that it had."""
    reading = convention_named(convention)
    records = collections.defaultdict(list)
    for record in read_dyr(path):
        records[record.bus, record.id].append(record)
    left_out: dict[LeftOut, list[int | str]] = collections.defaultdict(list)
    generators = []
    for g in case.generators:
        key = g.bus, g.id.upper()
        ratings = Ratings(
            nameplates[key], case.buses[case.index(g.bus)].kv, case.frequency, case.mva
        )
        unit = equipped(g.bare(), records.pop(key, []), ratings, reading, hold_unknown)
        generators.append(_with_meter_found(case, unit.generator, path))
        for omission in unit.left_out:
            left_out[omission].append(g.bus)
    if not any(generator.devices for generator in generators):
        raise InputError(f"{path}: no machine record matches a generator of {case.name}.")
    for stray in (key for key in records if key not in nameplates):
        for record in records[stray]:
            reason = "no such generator" if record.model in MODELS else "not supported"
            left_out[LeftOut(record.model, reason)].append(record.bus)
    report_left_out(path, left_out)
    if bare := [generator.bus for generator in generators if not generator.devices]:
        notify(
            f"{path}: no machine record for the generator at bus {listed(bare, len(bare))}. "
            "It becomes a negative load."
        )
    return dataclasses.replace(case, generators=tuple(generators))
