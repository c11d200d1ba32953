"""One plant from a dyr file, a case or a machine file, and that file with other parameters."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxdse._errors import InputError, listed, notify
from jaxdse._files import read_bytes, staged
from jaxdse.grid.dynamics.plant import Plant, role_and_field
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.case_format import parse_toml
from jaxdse.grid.network.elements import Generator
from jaxdse.grid.systems import SYSTEMS
from jaxdse.io.cases.adapter import import_raw
from jaxdse.io.cases.dyr import equipped, report_left_out
from jaxdse.io.cases.dyr_models import MODELS, convention_named
from jaxdse.io.cases.dyr_records import Record, read_dyr
from jaxdse.io.cases.fields import MAX_BYTES, field_spans
from jaxdse.io.cases.loading import beside, load_case, save_case
from jaxdse.io.cases.machine_file import load_machine, ratings_for, save_machine, source_record
from jaxdse.io.text import exact_encoding, read_text


def load_plant(
    path: str | Path,
    generator: int | str | None = None,
    *,
    transformer: tuple[float, float] = (0.0, 0.0),
    mva: float | None = None,
    kv: float | None = None,
    frequency: float | None = None,
    convention: str = "psse",
) -> Plant:
    """A unit with its controls, from a dyr file, a case file, a bundled system or a machine file.

    Args:
        path: The file, or the system's name. A raw file named like a dyr file gives the ratings.
        generator: BUS or BUS_ID, where there are several units.
        transformer: The resistance and reactance between the unit and its PMU, in pu on its base.
        mva: The rating in MVA, which takes the place of the files'.
        kv: The rated voltage at the PMU, for records in volts. The default is the network's.
        frequency: The nominal frequency in Hz, which takes the place of the files'.
        convention: Whose reading of a dyr file holds where tools differ: "psse" or "andes".
    """
    reading, label = convention_named(convention), None if generator is None else str(generator)
    ratings = {"mva": mva, "frequency": frequency}
    given = {name: value for name, value in ratings.items() if value is not None}
    case: Case | None = None
    if dyr := _dyr_file(path):
        source, records = _own_records(dyr, label)
        bare = Generator(int(source.bus), source.id)
        unit, left_out = equipped(bare, records, ratings_for(source, dyr, given), reading)
        report_left_out(dyr, {omission: [source.bus] for omission in left_out})
        if any(transformer) and kv is None and (raw := beside(dyr, ".raw")):
            case = import_raw(raw).case
    elif _is_case(path):
        case = load_case(path)
        label = _label(case, label)
        role = "machine" if label in case.dynamic else "converter"
        unit = case.with_device(label, role, **given).unit(label)
    else:
        unit = Generator(1, machine=load_machine(path, None, **given), turbine=reading.turbine)
    if case is not None and kv is None:
        kv = _kv_at_the_pmu(case, unit.bus, any(transformer))
    return Plant(unit, transformer, kv)


def _dyr_file(path: str | Path) -> Path | None:
    path = Path(path)
    if path.suffix.lower() != ".raw":
        return path if path.suffix.lower() == ".dyr" else None
    if not (dyr := beside(path, ".dyr")):
        raise InputError(f"{path}: a plant's model is in a dyr file, and none is beside it.")
    return dyr


def _is_case(path: str | Path) -> bool:
    if str(path).lower() in SYSTEMS:
        return True
    return "buses" in parse_toml(read_text(path, MAX_BYTES), Path(path))


def _own_records(dyr: Path, label: str | None) -> tuple[Record, list[Record]]:
    source = source_record(dyr, label)
    if isinstance(source.bus, str):
        raise InputError(f"{source.place}: {source.bus!r} is not a bus number.")
    return source, [r for r in read_dyr(dyr) if (r.bus, r.id) == (source.bus, source.id)]


def _label(case: Case, label: str | None) -> str:
    if label is None and len(case.units) != 1:
        raise InputError(f"{case.name}: name one unit. It has: {listed(list(case.units))}.")
    label = label or next(iter(case.units))
    case.unit(label)
    return label


def _kv_at_the_pmu(case: Case, bus: int, is_beyond: bool) -> float | None:
    ends = [{branch.from_bus, branch.to_bus} for branch in case.branches]
    buses = {far for pair in ends if bus in pair for far in pair - {bus}} if is_beyond else {bus}
    levels = {case.buses[case.index(number)].kv for number in buses}
    return levels.pop() or None if len(levels) == 1 else None


@dataclasses.dataclass(frozen=True)
class PlantFile:
    """Where a plant came from."""

    path: str | Path
    generator: str | None = None

    @property
    def revised_name(self) -> str:
        return "calibrated.dyr" if _dyr_file(self.path) else "calibrated.toml"

    def save_revised(self, given: Plant, revised: Plant, path: Path) -> None:
        """Write the same file with the parameters in which `revised` differs from `given`."""
        old, new = given.values(), revised.values()
        changed = [name for name in old if old[name] != new[name]]
        homeless = [name for name in changed if name.startswith("transformer.")]
        if dyr := _dyr_file(self.path):
            factors = {name: float(new[name] / old[name]) for name in changed if old[name]}
            if revised.has_one_subtransient_reactance:
                factors.pop("Xq2", None)
            homeless = [*{*homeless, *_rewrite(dyr, self.generator, factors, path)}]
        elif _is_case(self.path):
            case = load_case(self.path)
            for name in sorted(set(changed) - set(homeless)):
                label, role = _label(case, self.generator), role_and_field(name)[0]
                case = case.with_device(label, revised.devices[role])
            save_case(case, path)
        else:
            save_machine(revised.source, path)
        for name in sorted(homeless):
            notify(f"{path.name} has no place for {name}. Its fitted value is {new[name]:.6g}.")


def _rewrite(dyr: Path, label: str | None, factors: Mapping[str, float], path: Path) -> list[str]:
    """Every other byte stays. Returns the parameters that no record holds."""
    content = read_bytes(dyr, MAX_BYTES)
    encoding = exact_encoding(content, dyr)
    # The marks before the text, and then each line and its end in turn.
    marks, text = re.split(r"(?!\ufeff)", content.decode(encoding), maxsplit=1)
    pieces = re.split(r"(\r\n|\r|\n)", text)
    records = {MODELS[r.model].role: r for r in _own_records(dyr, label)[1] if r.model in MODELS}
    edits: list[Any] = []
    homeless = []
    for name, factor in factors.items():
        role, field = role_and_field(name)
        if role not in records or field not in (values := records[role].values()):
            homeless.append(name)
            continue
        fields = MODELS[records[role].model].names.split()
        own = [2 * (number - 1) for number in records[role].lines]
        spots = [(k, *span) for k in own for span in field_spans(pieces[k])][-len(fields) :]
        edits.append((*spots[fields.index(field)], f"{values[field] * factor:.6g}"))
    for k, start, end, number in sorted(edits, reverse=True):
        pieces[k] = pieces[k][:start] + number + pieces[k][end:]
    with staged(path.parent) as scratch:
        (scratch / path.name).write_bytes((marks + "".join(pieces)).encode(encoding))
    return homeless
