"""A record of several PMUs: bus voltages and branch currents, in polar or rectangular form."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from jaxdse._errors import InputError
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.pmus import Channel
from jaxdse.io.records.channel_names import Part, parse_part
from jaxdse.io.records.per_unit import CONNECTIONS, in_radians, near_nominal
from jaxdse.io.records.rectangular import join_parts
from jaxdse.io.tables.frames import find_grid, on_grid
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.mapping import Columns
from jaxdse.io.tables.table import Table, listed

Signal = Float[np.ndarray, " frames"]
_FORMS = ("magnitude", "angle"), ("real", "imag")
_ROLES = "a part of a phasor such as V_5, angle_5 or I_4_5_real, V, I, angle, status"


@dataclasses.dataclass(frozen=True)
class PhasorRecord:
    """One row a frame and one column a phasor, in pu on the system base, and NaN where missing.

    Attributes:
        time: In seconds, at a constant rate.
        channels: Each has the PMU's `bus`, and for a current the bus that it flows `to` and the
            `circuit`. A name such as "V_5" or "I_4_5" may stand for one.
        values: The complex phasors.
        name: What messages call the record.
        account: How the file was read, a line at a time.
    """

    time: Float[np.ndarray, " frames"]
    channels: Sequence[Channel]
    values: Complex[np.ndarray, "frames channels"]
    name: str = "The record"
    account: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        time, values = np.asarray(self.time, float), np.asarray(self.values, complex)
        channels = tuple(map(_as_channel, self.channels))
        if time.ndim != 1 or values.shape != (len(time), len(channels)):
            raise InputError(
                f"{self.name}: the values have shape {values.shape}, for {time.size} frames and "
                f"{len(channels)} channels."
            )
        steps = np.diff(time)
        if not len(steps) or not np.abs(steps - steps.mean()).max() < 0.1 * steps.mean():
            raise InputError(f"{self.name}: two or more frames at a constant rate are needed.")
        values = np.where(np.isfinite(values), values, complex(np.nan, np.nan))
        for name, value in {"time": time, "channels": channels, "values": values}.items():
            object.__setattr__(self, name, value)

    @property
    def dt(self) -> float:
        return float(self.time[-1] - self.time[0]) / (len(self.time) - 1)


def _as_channel(channel: Channel | str) -> Channel:
    if isinstance(channel, Channel):
        return channel
    if (part := parse_part(str(channel))) is None:
        raise InputError(f"{channel!r} is no name of a phasor, such as V_5 or I_4_5.")
    return part.channel


def read_phasor_record(path: str | Path, case: Case, *, columns: Columns = None) -> PhasorRecord:
    """Read a CSV or Excel record with columns such as `V_5 [kV]` and `angle_4_5 [deg]`.

    The case gives the bases. A current flows from the bus that is named first into the branch.
    """
    table = Table(path, columns, _role_of, _ROLES)
    pairs = _pairs(table)
    used = [column for pair in pairs.values() for column in pair.values()]
    series = table.read(used, table.statuses(used, one_device=False))
    if (grid := find_grid(series.time)) is None:
        raise InputError(
            f"{path}: the times are not those of frames at a constant rate. If the stamps are "
            "coarse, give the rate, as in --columns rate=60."
        )
    time, values = on_grid(table.path, series, grid, table.notes)
    parts = dict(zip(pairs, values.T.reshape(len(pairs), 2, -1), strict=True))
    if empty := [channel for channel in pairs if np.isnan(parts[channel].sum(axis=0)).all()]:
        table.notes.append(f"Left out for having no values: {listed(empty)}.")
    scaler = _Scaler(table, case)
    phasors = {c: scaler.phasor(c, pairs[c], parts[c]) for c in pairs if c not in empty}
    if not phasors:
        raise InputError(f"{path}: the phasors' columns hold no values.")
    table.notes += [f"In {unit}: {listed(names, 8)}." for unit, names in scaler.units.items()]
    stacked = np.column_stack(list(phasors.values()))
    return PhasorRecord(time, tuple(phasors), stacked, str(path), table.account(used))


def _role_of(name: str) -> str | None:
    general = {"v": "V", "i": "I", "angle": "angle", "status": "status"}
    part = parse_part(name)
    return general.get(name.lower()) or (str(part) if part else None)


def _pairs(table: Table) -> dict[Channel, dict[str, Column]]:
    """The two columns of each phasor. The voltages come first, whatever the file's order."""
    found: dict[Part, list[Column]] = defaultdict(list)
    for column in table.free:
        if part := parse_part(column.name, column.unit):
            found[part].append(column)
    for role in table.named.keys() - {"time", "date", "status"}:
        if (part := parse_part(role)) is None:
            raise InputError(f"--columns: {role} takes only a unit, as in {role}=[pu].")
        found.setdefault(part, [])
    if not found:
        raise table.lacking("V_5", "a phasor's part, such as V_5, angle_5 or I_4_5_real")
    channels = sorted(
        {part.channel for part in found}, key=lambda c: (c.to is not None, c.bus, c.to, str(c))
    )
    return {channel: _pair(table, channel, found) for channel in channels}


def _pair(table: Table, channel: Channel, found: dict[Part, list[Column]]) -> dict[str, Column]:
    forms = [[Part(channel, name) for name in form] for form in _FORMS]
    form = max(forms, key=lambda form: sum(part in found for part in form))
    pair = {}
    for part in form:
        if (column := table.choose(str(part), found.get(part, []))) is None:
            raise table.lacking(str(part), f"the {part.name} part of {channel}")
        general = "angle" if part.name == "angle" else str(channel)[0]
        pair[part.name] = dataclasses.replace(
            column, unit=column.unit or table.units.get(general, "")
        )
    return pair


@dataclasses.dataclass
class _Scaler:
    """`units` collects the channels that were read in each unit."""

    table: Table
    case: Case
    units: dict[str, list[Channel]] = dataclasses.field(default_factory=lambda: defaultdict(list))

    def phasor(self, channel: Channel, pair: dict[str, Column], parts: np.ndarray) -> np.ndarray:
        try:
            self.case.index(channel.bus)
            channel.branch(self.case)
        except InputError as error:
            raise InputError(f"{self.table.path}, {channel}: {error}") from None
        first, second = pair.values()
        if "angle" in pair:
            angle = parts[1] * self._radians(second, parts[1])
            column, phasor = first, parts[0] * np.exp(1j * angle)
        else:
            column, phasor = join_parts(self.table, first, second, parts)
        base = self._voltage_base if channel.to is None else self._current_base
        unit, size = base(channel, column, float(np.nanmedian(np.abs(phasor))))
        self.units[unit].append(channel)
        return phasor / size

    def _radians(self, column: Column, angles: Signal) -> float:
        if unit := self.table.unit("angle", column, "angle"):
            return unit.scale
        if (scale := in_radians(angles)) is None:
            raise self.table.unit_needed("angle", column, "deg", "rad")
        return scale

    def _volts(self, channel: Channel, column: Column) -> float:
        if not (kv := self.case.buses[self.case.index(channel.bus)].kv):
            raise InputError(
                f"{self.table.path}, column {column}: {self.case.name} gives no base voltage for "
                f"bus {channel.bus}. Give the phasor in pu."
            )
        return 1e3 * kv

    def _voltage_base(self, channel: Channel, column: Column, typical: float) -> tuple[str, float]:
        unit = self.table.unit("V", column, "voltage", "per unit")
        if unit and unit.kind == "per unit":
            return column.unit, 1 / unit.scale
        if unit is None:
            if near_nominal(typical) or not typical:
                return "pu", 1.0
            raise self.table.unit_needed("V", column, "kV", "V", "pu")
        for connection, share in CONNECTIONS.items():
            base = share * self._volts(channel, column) / unit.scale
            if near_nominal(typical / base) or not typical:
                return f"{column.unit} {connection}", base
        raise InputError(
            f"{self.table.path}, column {column}: the voltage is typically {typical:.6g} "
            f"{column.unit}, far from the base of bus {channel.bus}. Check the unit and the bus."
        )

    def _current_base(self, channel: Channel, column: Column, typical: float) -> tuple[str, float]:
        unit = self.table.unit("I", column, "current", "per unit")
        if unit and unit.kind == "current":
            amperes = 1e6 * self.case.mva / (math.sqrt(3) * self._volts(channel, column))
            return column.unit, amperes / unit.scale
        if unit is None and any("line to" in name for name in self.units):
            raise self.table.unit_needed("I", column, "A", "kA", "pu")
        return f"{column.unit or 'pu'} of {self.case.mva:g} MVA", 1 / unit.scale if unit else 1.0
