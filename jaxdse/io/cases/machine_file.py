"""One machine's parameters: a flat TOML file, or a record of a dyr file."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxdse._errors import InputError, listed, notify, unknown
from jaxdse._files import check_format, write_text
from jaxdse.grid.devices.machines import Classical, Machine, TwoAxis
from jaxdse.grid.devices.roles import MODELS
from jaxdse.grid.devices.subtransient import Subtransient
from jaxdse.grid.network.case_format import number, parse_toml, toml_value
from jaxdse.io.cases.adapter import import_raw
from jaxdse.io.cases.dyr import Ratings, source_of
from jaxdse.io.cases.dyr_models import CONVENTIONS
from jaxdse.io.cases.dyr_records import Record, read_dyr
from jaxdse.io.cases.loading import beside
from jaxdse.io.cases.schedule import Nameplate
from jaxdse.io.text import read_text

FORMAT = 2  # format 1 has no `model`
MAX_BYTES = 2**20
_TOLD_BY_PARAMETERS: tuple[Any, ...] = Classical, TwoAxis, Subtransient


def _model_named(path: Path, name: Any) -> Any:
    models = {word.lower(): model for word, model in MODELS["machine"].items()}
    models["genrou"] = Subtransient
    if str(name).lower() not in models:
        raise InputError(f"{path}: {unknown('model', str(name), MODELS['machine'])}")
    return models[str(name).lower()]


def _from_toml(path: Path, given: dict[str, float]) -> Machine:
    document = parse_toml(read_text(path, MAX_BYTES), path)
    if document.pop("kind", "machine") != "machine":
        raise InputError(f'{path}: not a machine file: its kind is not "machine".')
    check_format(path, document.pop("format", FORMAT), FORMAT)
    named = document.pop("model", None)
    models = _TOLD_BY_PARAMETERS if named is None else [_model_named(path, named)]
    names = {field.name.lower(): field.name for field in dataclasses.fields(models[-1])}
    values: dict[str, float] = {}
    for key, value in document.items():
        if (name := names.get(key.lower())) is None:
            raise InputError(f"{path}: {unknown('parameter', key, names.values())}")
        if name in values:
            raise InputError(f"{path}: {name} is given twice.")
        values[name] = number(value, f"{path}: {name}")
    values |= given
    model = next(model for model in models if values.keys() <= model.__dataclass_fields__.keys())
    needed = [f.name for f in dataclasses.fields(model) if f.default is dataclasses.MISSING]
    if missing := [name for name in needed if name not in values]:
        is_salient = named is None and set(missing) == {"Xq1", "Tq01"} and model is Subtransient
        hint = ' For salient poles, add the line model = "GENSAL".' if is_salient else ""
        needs = f"a {model.__name__} machine also needs {', '.join(missing)}"
        raise InputError(f"{path}: {needs}.{hint}")
    machine = model(**values)
    machine.check(str(path))
    return machine


def source_record(path: Path, label: str | None) -> Record:
    """That of the machine or converter called BUS or BUS_ID, or of the file's only one."""
    records = [record for record in read_dyr(path) if record.is_source]
    chosen = [
        r for r in records if label is None or label.upper() in (str(r.bus), f"{r.bus}_{r.id}")
    ]
    if len(chosen) != 1:
        wanted = "name one machine" if label is None else f"{label!r} is not one machine"
        choices = listed([f"{record.bus}_{record.id}" for record in records]) or "none"
        raise InputError(f"{path}: {wanted}, as BUS or BUS_ID. The file has: {choices}.")
    return chosen[0]


def ratings_for(record: Record, path: Path, given: dict[str, float]) -> Ratings:
    """Those that are given, and the rest from the raw file beside the dyr file."""
    if raw := beside(path, ".raw"):
        case, nameplates = import_raw(raw)
        bus = next((bus for bus in case.buses if bus.number == record.bus), None)
        if bus is None or (bus.number, record.id) not in nameplates:
            raise InputError(f"{record.place}: {raw} has no generator {record.id!r} at that bus.")
        plate, kv, frequency = nameplates[bus.number, record.id], bus.kv, case.frequency
    elif "mva" not in given:
        raise InputError(
            f"{path}: a dyr record does not hold the machine's base. Give its MVA, or put "
            f"{path.with_suffix('.raw').name} beside it."
        )
    else:
        plate, kv, frequency = Nameplate(1.0), 0.0, 60.0
        if "frequency" not in given:
            notify(f"{path}: a dyr record does not hold the frequency, so 60 Hz is assumed.")
    plate = plate._replace(mva=given.get("mva", plate.mva))
    return Ratings(plate, given.get("kv", kv), given.get("frequency", frequency))


def _from_dyr(path: Path, label: str | None, given: dict[str, float]) -> Machine:
    record = source_record(path, label)
    machine = source_of(record, ratings_for(record, path, given), CONVENTIONS["psse"])
    if not isinstance(machine, Machine):
        raise InputError(f"{record.place}: this is an inverter, which has no rotor.")
    return machine


def load_machine(
    path: str | Path,
    generator: int | str | None = None,
    *,
    mva: float | None = None,
    kv: float | None = None,
    frequency: float | None = None,
) -> Machine:
    """A machine from a TOML file, whose `model` or parameters decide its kind, or from a .dyr file.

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
    words = {model: word for word, model in MODELS["machine"].items()}
    if type(machine) not in words:
        raise InputError(
            f"{path}: a file holds only jaxdse's own models, not {type(machine).__name__}."
        )
    if type(machine) in _TOLD_BY_PARAMETERS:  # the older format will do, and more readers know it
        lines = ["format = 1", 'kind = "machine"']
    else:
        lines = [f"format = {FORMAT}", 'kind = "machine"', f'model = "{words[type(machine)]}"']
    for field in dataclasses.fields(machine):
        value = float(getattr(machine, field.name))
        if value or field.name != "kv":
            lines.append(f"{field.name} = {toml_value(value)}  # {field.metadata['unit']}")
    write_text(path, "\n".join(lines) + "\n")
