"""One machine's parameters: a flat TOML file, or a record of a dyr file."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxdse._errors import InputError, notify, unknown
from jaxdse._files import check_format, write_text
from jaxdse.grid.devices.machines import Classical, Machine, Subtransient, TwoAxis
from jaxdse.grid.network.case import listed
from jaxdse.grid.network.case_format import number, parse_toml, toml_value
from jaxdse.io.cases.adapter import import_raw
from jaxdse.io.cases.dyr import machine_of, read_dyr
from jaxdse.io.cases.loading import beside
from jaxdse.io.cases.schedule import Nameplate
from jaxdse.io.text import read_text

FORMAT = 1
MAX_BYTES = 2**20


def _from_toml(path: Path, given: dict[str, float]) -> Machine:
    document = parse_toml(read_text(path, MAX_BYTES), path)
    if document.pop("kind", "machine") != "machine":
        raise InputError(f'{path}: not a machine file: its kind is not "machine".')
    check_format(path, document.pop("format", FORMAT), FORMAT)
    names = {field.name.lower(): field.name for field in dataclasses.fields(Subtransient)}
    values: dict[str, float] = {}
    for key, value in document.items():
        if (name := names.get(key.lower())) is None:
            raise InputError(f"{path}: {unknown('parameter', key, names.values())}")
        if name in values:
            raise InputError(f"{path}: {name} is given twice.")
        values[name] = number(value, f"{path}: {name}")
    values |= given
    models: tuple[Any, ...] = Classical, TwoAxis, Subtransient
    model = next(model for model in models if values.keys() <= model.__dataclass_fields__.keys())
    needed = [f.name for f in dataclasses.fields(model) if f.default is dataclasses.MISSING]
    if missing := [name for name in needed if name not in values]:
        raise InputError(f"{path}: a {model.__name__} machine also needs {', '.join(missing)}.")
    machine = model(**values)
    machine.check(str(path))
    return machine


def _from_dyr(path: Path, label: str | None, given: dict[str, float]) -> Machine:
    records = [record for record in read_dyr(path) if record.is_machine]
    chosen = [
        r for r in records if label is None or label.upper() in (str(r.bus), f"{r.bus}_{r.id}")
    ]
    if len(chosen) != 1:
        wanted = "name one machine" if label is None else f"{label!r} is not one machine"
        choices = listed([f"{record.bus}_{record.id}" for record in records]) or "none"
        raise InputError(f"{path}: {wanted}, as BUS or BUS_ID. The file has: {choices}.")
    (record,) = chosen
    if raw := beside(path, ".raw"):
        case, nameplates = import_raw(raw)
        bus = next((bus for bus in case.buses if bus.number == record.bus), None)
        if bus is None or (bus.number, record.id) not in nameplates:
            raise InputError(f"{record.place}: {raw} has no generator {record.id!r} at that bus.")
        machine = machine_of(record, nameplates[bus.number, record.id], bus.kv, case.frequency)
    elif "mva" not in given:
        raise InputError(
            f"{path}: a dyr record does not hold the machine's base. Give its MVA, or put "
            f"{path.with_suffix('.raw').name} beside it."
        )
    else:
        machine = machine_of(record, Nameplate(1.0), 0.0, 60.0)
        if "frequency" not in given:
            notify(f"{path}: a dyr record does not hold the frequency, so 60 Hz is assumed.")
    machine = machine.replace(**given)
    machine.check(record.place)
    return machine


def load_machine(
    path: str | Path,
    generator: int | str | None = None,
    *,
    mva: float | None = None,
    kv: float | None = None,
    frequency: float | None = None,
) -> Machine:
    """A machine from a TOML file, whose parameters decide its model, or from a .dyr file.

    Args:
        path: The file. A raw file named like a dyr file supplies the ratings and Rs.
        generator: BUS or BUS_ID, where a dyr file holds several machines.
        mva: The rating in MVA, which takes the place of the files'.
        kv: Likewise the rated voltage, line to line, in kV.
        frequency: Likewise the nominal frequency, in Hz.
    """
    ratings = {"mva": mva, "kv": kv, "frequency": frequency}
    given = {name: value for name, value in ratings.items() if value is not None}
    if (path := Path(path)).suffix.lower() == ".dyr":
        return _from_dyr(path, None if generator is None else str(generator), given)
    return _from_toml(path, given)


def save_machine(machine: Machine, path: str | Path) -> None:
    """Write a machine as a TOML file that `load_machine` reads."""
    machine.check(str(path))
    lines = [f"format = {FORMAT}", 'kind = "machine"']
    for field in dataclasses.fields(machine):
        value = float(getattr(machine, field.name))
        if value or field.name != "kv":
            lines.append(f"{field.name} = {toml_value(value)}  # {field.metadata['unit']}")
    write_text(path, "\n".join(lines) + "\n")
