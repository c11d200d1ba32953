"""A generator record's columns in per unit and radians.

A unit that the file does not state is inferred only where the values leave a single choice.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.table import Table
from jaxdse.io.tables.units import parse_unit

Signal = Float[np.ndarray, " frames"]
# A voltage's share of its line-to-line rating.
CONNECTIONS = {"line to line": 1.0, "line to neutral": 1 / math.sqrt(3)}
_SIDES = "On the high side, give --transformer R,X, and that side's rated voltage as --kv."


def near_nominal(per_unit: float) -> bool:
    """Whether a voltage is near its rating. The band is narrower than a factor of √3."""
    return 0.77 < per_unit < 1.3


def in_radians(angles: Signal) -> float | None:
    """The factor that takes these angles to radians, if they wrap and so show their unit."""
    known = angles[~np.isnan(angles)]
    for turn in (360.0, 2 * math.pi):
        inside = np.ptp(known) <= 1.001 * turn and np.abs(known).max() <= 1.001 * turn
        if inside and (np.abs(np.diff(known)) > 0.95 * turn).any():
            return 2 * math.pi / turn
    return None


@dataclasses.dataclass
class Scaler:
    table: Table
    columns: dict[str, Column]
    values: dict[str, Signal]
    mva: float
    kv: float | None
    of_plant: bool = False
    in_volts: bool = False

    def magnitudes(self, quantity: str) -> list[str]:
        return [role for role in self.columns if role[0] == quantity and "angle" not in role]

    def voltage(self, role: str) -> Signal:
        unit = self.table.unit(role, self.columns[role], "voltage", "per unit")
        bases = {"pu": 1.0} if unit is None else {}
        if unit and unit.kind == "per unit":
            bases[self.columns[role].unit] = 1 / unit.scale
        elif unit or self.kv:
            scales = {self.columns[role].unit: unit.scale} if unit else {"kV": 1e3, "V": 1.0}
            for name, scale in scales.items():
                for connection, share in CONNECTIONS.items():
                    bases[f"{name} {connection}"] = share * self._rated_volts(role) / scale
        typical = self._typical(role)
        # The first frames count too: a record may be mostly of a fault.
        first = float(np.median(self._known(role)[:10]))
        fits = [name for name, base in bases.items() if near_nominal(typical / base)]
        fits = fits or [name for name, base in bases.items() if near_nominal(first / base)]
        if len(fits) == 1:
            self.in_volts = fits[0].startswith("V ")
            return self._scaled(role, 1 / bases[fits[0]], fits[0])
        if unit is None:
            raise self.table.unit_needed(role, self.columns[role], "kV", "V", "pu")
        rating = "1 pu" if unit.kind == "per unit" else f"the machine's {self.kv:g} kV"
        advice = (
            "Check the unit and the rating, and that the record is from the machine's terminals."
        )
        if self.of_plant:
            rating = rating.replace("the machine's", "the rated")
            advice = f"Check the unit, and which side of the transformer the PMU is on. {_SIDES}"
        raise InputError(
            f"{self.table.path}, column {self.columns[role]}: the voltage is typically "
            f"{typical:.6g} {self.columns[role].unit}, far from {rating}. {advice}"
        )

    def current(self, role: str) -> Signal:
        column = self.columns[role]
        unit = self.table.unit(role, column, "current", "per unit")
        if unit and unit.kind == "per unit":
            return self._scaled(role, unit.scale, column.unit)
        if unit is None and not self.in_volts:
            raise self.table.unit_needed(role, column, "A", "kA", "pu")
        rated = 1e6 * self.mva / (math.sqrt(3) * self._rated_volts(role))
        # Beside volts, a current too large to be kiloamperes or per unit is amperes.
        if unit is None and self._typical(role) < 20 * max(1.0, rated / 1e3):
            raise self.table.unit_needed(role, column, "A", "kA", "pu")
        return self._scaled(role, (unit.scale if unit else 1.0) / rated, column.unit or "A")

    def power(self, role: str) -> Signal:
        column = self.columns[role]
        if not column.unit and parse_unit(column.name):
            column = self.columns[role] = dataclasses.replace(column, unit=column.name)
        unit = self.table.unit(role, column, "power", "per unit")
        if unit is None:
            units = ("MW", "kW") if role == "P" else ("Mvar", "kvar")
            raise self.table.unit_needed(role, column, *units, "pu")
        if unit.kind == "per unit":
            return self._scaled(role, unit.scale, f"{column.unit} of {self.mva:g} MVA")
        return self._scaled(role, unit.scale / (1e6 * self.mva), column.unit)

    def angle(self, role: str) -> Signal:
        if unit := self.table.unit(role, self.columns[role], "angle"):
            return self._scaled(role, unit.scale, self.columns[role].unit)
        if scale := in_radians(self._known(role)):
            return self._scaled(role, scale, "rad" if scale == 1 else "deg")
        raise self.table.unit_needed(role, self.columns[role], "deg", "rad")

    def speed(self, nominal: float | None) -> Signal | None:
        scales = {"pu": 1.0, "%": 0.01}
        if nominal:
            scales |= {"Hz": 1 / nominal, "rad/s": 1 / (2 * math.pi * nominal)}
        return self._optional("speed", scales, 0.9, 1.1)

    def frequency(self) -> Signal | None:
        return self._optional("frequency", {"Hz": 1.0, "rad/s": 1 / (2 * math.pi)}, 45, 65)

    def _optional(
        self, role: str, scales: dict[str, float], low: float, high: float
    ) -> Signal | None:
        """The column in the one unit that puts it between `low` and `high`, if there is one."""
        if role not in self.columns:
            return None
        column = self.columns[role]
        if not np.isnan(self.values[role]).all():
            for name, scale in scales.items():
                stated = not column.unit or parse_unit(column.unit) == parse_unit(name)
                if stated and low < self._typical(role) * scale < high:
                    return self._scaled(role, scale, name)
        cause = f"is not a {role} near nominal in {' or '.join(scales)}"
        if role in self.table.named:
            raise InputError(f"{self.table.path}, column {column}: this {cause}.")
        self.table.notes.append(f"Column {column} {cause}, and was left out.")
        return None

    def _rated_volts(self, role: str) -> float:
        if self.kv is None:
            whose, advice = ("its bus's", f" {_SIDES}") if self.of_plant else ("the machine's", "")
            raise InputError(
                f"{self.table.path}, column {self.columns[role]}: {whose} rated kV is needed to "
                f"put this in per unit.{advice}"
            )
        return 1e3 * self.kv

    def _known(self, role: str) -> Signal:
        known = self.values[role][~np.isnan(self.values[role])]
        if not len(known):
            raise InputError(f"{self.table.path}, column {self.columns[role]}: holds no values.")
        return known

    def _typical(self, role: str) -> float:
        return float(np.median(self._known(role)))

    def _scaled(self, role: str, scale: float, unit: str) -> Signal:
        column = self.columns[role]
        self._known(role)
        why = "" if column.unit else " (not stated: no other unit fits its values)"
        self.table.notes.append(f"{role}: column {column}, in {unit}{why}.")
        return self.values[role] * scale
