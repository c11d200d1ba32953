"""A network's record: voltage magnitudes, injections and flows, named by bus."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.records.meter_names import Meter, labelled_bus, parse_meter, spelled_out
from jaxdse.io.records.per_unit import CONNECTIONS, near_nominal
from jaxdse.io.records.rectangular import join_parts
from jaxdse.io.tables.frames import find_grid, on_grid
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.mapping import Columns
from jaxdse.io.tables.table import Table, listed
from jaxdse.io.tables.units import parse_unit


@dataclasses.dataclass(frozen=True)
class NetworkRecord:
    """One row a scan and one column a meter, NaN where missing.

    `time` is in seconds: the file's own, or from the first scan if it has calendar times. Each of
    `units` is pu, kV, MW or Mvar. Meters are sorted, so the file's column order does not matter.
    `account` says, a line at a time, how the file was read.
    """

    path: Path
    time: Float[np.ndarray, " scans"]
    meters: tuple[Meter, ...]
    values: Float[np.ndarray, "scans meters"]
    units: tuple[str, ...]
    account: tuple[str, ...]

    def per_unit(self, mva: float, kv: Mapping[int, float]) -> Float[np.ndarray, "scans meters"]:
        """The values on the system's `mva` base and each bus's line-to-line `kv`."""
        bases = np.array([1.0 if unit == "pu" else mva for unit in self.units])
        in_kv = [k for k, unit in enumerate(self.units) if unit == "kV"]
        for k in in_kv:
            bases[k] = kv.get(self.meters[k].bus, 0.0)
            if not bases[k] > 0:
                raise InputError(
                    f"{self.path}: {self.meters[k]} is in kV, but the system gives no base voltage "
                    f"for bus {self.meters[k].bus}. Give the voltage in pu."
                )
        if in_kv:
            typical = np.nanmedian(self.values[:, in_kv] / bases[in_kv])
            shares = [share for share in CONNECTIONS.values() if near_nominal(typical / share)]
            if not shares:
                raise InputError(
                    f"{self.path}: the voltages are typically {typical:.3g} times their buses' "
                    "base voltages. Check their unit, and that the record is of this system."
                )
            bases[in_kv] *= shares[0]
        return self.values / bases


def read_network_record(path: str | Path, *, columns: Columns = None) -> NetworkRecord:
    """Read a CSV or Excel record with columns such as `time`, `V_5 [kV]` and `P_4_5 [MW]`."""
    table = Table(path, columns, _role_of, "a meter such as V_5 or P_4_5, V, P, Q, status")
    chosen, imaginary = _choose(table)
    used = [*chosen.values(), *imaginary.values()]
    series = table.read(used, table.statuses(used, one_device=False))
    grid = find_grid(series.time)
    if grid and not grid.too_sparse:
        time, values = on_grid(table.path, series, grid, table.notes)
    else:
        time, values = series.time, series.values
        table.notes.append(f"Scans: {len(time):,}, at the file's own times.")
    values, parts = values[:, : len(chosen)], values[:, len(chosen) :]
    for (meter, column), part in zip(imaginary.items(), parts.T, strict=True):
        k = list(chosen).index(meter)
        chosen[meter], phasor = join_parts(
            table, chosen[meter], column, np.array([values[:, k], part])
        )
        values[:, k] = np.abs(phasor)
    filled = ~np.isnan(values).all(axis=0)
    if not filled.any():
        raise InputError(f"{path}: the meters' columns hold no values.")
    if empty := [str(meter) for meter, kept in zip(chosen, filled, strict=True) if not kept]:
        table.notes.append(f"Left out for having no values: {listed(empty)}.")
    meters = tuple(meter for meter, kept in zip(chosen, filled, strict=True) if kept)
    values = values[:, filled]
    units, scales = zip(
        *(_unit(table, meter, chosen[meter], values[:, k]) for k, meter in enumerate(meters)),
        strict=True,
    )
    for unit in dict.fromkeys(units):
        names = [meter for meter, its in zip(meters, units, strict=True) if its == unit]
        table.notes.append(f"In {unit}: {listed(names, 8)}.")
    account = table.account(used)
    return NetworkRecord(table.path, time, meters, values * scales, units, account)


def _role_of(name: str) -> str | None:
    if name.upper() in ("V", "P", "Q"):
        return name.upper()
    if name.lower() == "status":
        return "status"
    meter = parse_meter(name)
    return str(meter) if meter else None


def _choose(table: Table) -> tuple[dict[Meter, Column], dict[Meter, Column]]:
    """Each meter's column, and the imaginary part for the voltages whose column is the real one."""
    found: dict[Meter, list[Column]] = defaultdict(list)
    for column in table.free:
        if meter := parse_meter(column.name):
            found[meter].append(column)
    for role in table.named.keys() - {"time", "date", "status"}:
        if (meter := parse_meter(role)) is None:
            raise InputError(f"--columns: {role} takes only a unit, as in {role}=[pu].")
        found.setdefault(meter, [])
    spelled = _spelled_out(table)
    found = spelled[""] | found
    pairs = (spelled["real"].keys() & spelled["imag"].keys()) - found.keys()
    found |= {meter: spelled["real"][meter] for meter in pairs}
    found = found or _labelled_buses(table)
    return _one_each(table, found), _one_each(table, {m: spelled["imag"][m] for m in pairs})


def _spelled_out(table: Table) -> dict[str, dict[Meter, list[Column]]]:
    """The columns with headings of other forms, by the part of the meter that they hold."""
    found: dict[str, dict[Meter, list[Column]]] = {"": {}, "real": {}, "imag": {}}
    for column in table.free:
        if not parse_meter(column.name) and (reading := spelled_out(column)):
            candidates = found[reading.part].setdefault(reading.meter, [])
            candidates.append(dataclasses.replace(column, unit=reading.unit))
    return found


def _labelled_buses(table: Table) -> dict[Meter, list[Column]]:
    """Headings that name only a bus are voltages, once the user gives a unit of voltage."""
    found: dict[Meter, list[Column]] = defaultdict(list)
    for column in table.free:
        if (bus := labelled_bus(column)) is not None:
            unit = column.unit if parse_unit(column.unit) else ""
            found[Meter("V", bus)].append(dataclasses.replace(column, unit=unit))
    if not found:
        raise table.lacking("V_5", "a meter, such as V_5, P_5, Q_5, P_4_5 or Q_4_5")
    if "V" not in table.units:
        raise InputError(
            f"{table.path}: the headings name buses, but no quantity. {table.choices} If they hold "
            'voltages, give their unit, as in --columns "V=[pu]".'
        )
    return found


def _one_each(table: Table, found: dict[Meter, list[Column]]) -> dict[Meter, Column]:
    ordered = sorted(found, key=lambda m: ("VPQ".index(m.kind), m.to is not None, m[1:3], str(m)))
    chosen = {meter: table.choose(str(meter), found[meter]) for meter in ordered}
    return {
        meter: dataclasses.replace(column, unit=column.unit or table.units.get(meter.kind, ""))
        for meter, column in chosen.items()
        if column
    }


def _unit(table: Table, meter: Meter, column: Column, values: np.ndarray) -> tuple[str, float]:
    """The unit in which the record holds this meter, and the factor that takes it there."""
    kind, name, size = {
        "V": ("voltage", "kV", 1e3),
        "P": ("power", "MW", 1e6),
        "Q": ("power", "Mvar", 1e6),
    }[meter.kind]
    unit = table.unit(str(meter), column, kind, "per unit")
    if unit is None:
        if meter.kind == "V" and near_nominal(np.nanmedian(values)):
            return "pu", 1.0
        raise table.unit_needed(meter.kind, column, name, "pu")
    return ("pu", unit.scale) if unit.kind == "per unit" else (name, unit.scale / size)
