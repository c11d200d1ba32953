"""A network's record: voltage magnitudes, injections and flows, named by bus."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.records.frames import find_grid, on_grid
from jaxdse.io.records.layout import Column
from jaxdse.io.records.mapping import Columns
from jaxdse.io.records.per_unit import CONNECTIONS, near_nominal
from jaxdse.io.records.table import Table, listed

_METER = re.compile(
    r"([vpq])[_ -]?(\d{1,9})(?:[_ -]+(\d{1,9})(?:[_ #:-]+([a-z0-9]{1,3}))?)?",
    re.IGNORECASE | re.ASCII,
)


class Meter(NamedTuple):
    """V, P or Q at `bus`. With `to`, the flow that leaves `bus` toward it, on `circuit`."""

    kind: str
    bus: int
    to: int | None = None
    circuit: str | None = None

    def __str__(self) -> str:
        return "_".join(str(part) for part in self if part is not None)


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


def parse_meter(name: str) -> Meter | None:
    """The meter in a name such as V_5, P_4_5, or P_4_5_2 for the second circuit."""
    if (match := _METER.fullmatch(name)) is None or (match[1] in "vV" and match[3]):
        return None
    kind, bus, to, circuit = match.groups()
    return Meter(kind.upper(), int(bus), int(to) if to else None, circuit and circuit.upper())


def read_network_record(path: str | Path, *, columns: Columns = None) -> NetworkRecord:
    """Read a CSV or Excel record with columns such as `time`, `V_5 [kV]` and `P_4_5 [MW]`."""
    table = Table(path, columns, _role_of, "a meter such as V_5 or P_4_5, V, P, Q")
    chosen = _choose(table)
    series = table.read(list(chosen.values()))
    grid = find_grid(series.time)
    if grid and not grid.too_sparse:
        time, values = on_grid(table.path, series, grid, table.notes)
    else:
        time, values = series.time, series.values
        table.notes.append(f"Scans: {len(time):,}, at the file's own times.")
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
    account = table.account(list(chosen.values()))
    return NetworkRecord(table.path, time, meters, values * scales, units, account)


def _role_of(name: str) -> str | None:
    if name.upper() in ("V", "P", "Q"):
        return name.upper()
    meter = parse_meter(name)
    return str(meter) if meter else None


def _choose(table: Table) -> dict[Meter, Column]:
    found: dict[Meter, list[Column]] = defaultdict(list)
    for column in table.free:
        if meter := parse_meter(column.name):
            found[meter].append(column)
    for role in table.named.keys() - {"time", "date"}:
        if (meter := parse_meter(role)) is None:
            raise InputError(f"--columns: {role} takes only a unit, as in {role}=[pu].")
        found.setdefault(meter, [])
    if not found:
        raise table.lacking("V_5", "a meter, such as V_5, P_5, Q_5, P_4_5 or Q_4_5")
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
