"""A power system as plain data, checked when it is made."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxdse._errors import InputError, listed, unknown
from jaxdse.grid.devices.machines import Classical, Machine, TwoAxis, simplified
from jaxdse.grid.devices.parameters import Device
from jaxdse.grid.devices.roles import CONTROLS, INVERTER_CONTROLS, ROLES, role_of
from jaxdse.grid.network.elements import Branch, Bus, Generator, branch_named

MAX_BUSES = 2500  # the matrices are dense
_LARGEST = 1e30  # beyond it, and below its inverse, products of values can overflow
BUS_TYPES = ("pq", "pv", "slack")
_POSITIVE = ("v", "tap", "share")
TURBINES = ("torque", "power")


@dataclasses.dataclass(frozen=True, repr=False)
class Case:
    """A network and its generators. `mva` is the system base, and `frequency` is in hertz.

    With `reactive_limits`, generators that reach their limit let go of the voltage in every
    power flow of the case, and so in the state that a simulation starts from.
    """

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    mva: float = 100.0
    frequency: float = 60.0
    source: str = ""
    reactive_limits: bool = False

    def __post_init__(self) -> None:
        for problem in self._problems():
            raise InputError(f"{self.name}: {problem}.")
        for generator in self.generators:
            for role, device in generator.devices.items():
                device.check(f"{self.name}: the {role} at bus {generator.bus}")

    def __repr__(self) -> str:
        sizes = f"{len(self.buses)} buses, {len(self.branches)} branches"
        inverters = f", {len(self.inverters)} inverters" if self.inverters else ""
        return f"Case({self.name!r}: {sizes}, {len(self.machines)} machines{inverters})"

    @functools.cached_property
    def _positions(self) -> dict[int, int]:
        return {bus.number: position for position, bus in enumerate(self.buses)}

    def index(self, bus: int) -> int:
        """The position of a bus number in `buses`, and so in every array over buses."""
        if bus not in self._positions:
            raise InputError(f"{self.name} has no bus {bus}.")
        return self._positions[bus]

    def ends(self, branches: Sequence[Branch] | None = None) -> Int[np.ndarray, "2 branches"]:
        """The positions of the from buses and of the to buses."""
        chosen = self.branches if branches is None else branches
        pairs = [(self.index(branch.from_bus), self.index(branch.to_bus)) for branch in chosen]
        return np.array(pairs, int).reshape(-1, 2).T

    def branch(self, from_bus: int, to_bus: int, circuit: str | None = None) -> Branch:
        """The one between these buses, whichever way it runs."""
        ends, name = {from_bus, to_bus}, f"{from_bus}-{to_bus}"
        parallel = [branch for branch in self.branches if {branch.from_bus, branch.to_bus} == ends]
        if not parallel:
            raise InputError(f"{self.name} has no branch {name}.")
        chosen = [b for b in parallel if circuit is None or b.circuit == str(circuit)]
        if len(chosen) != 1:
            circuits = listed([branch.circuit for branch in parallel])
            raise InputError(f"{self.name}: name one of the circuits of branch {name}: {circuits}.")
        return chosen[0]

    def best_connected(self) -> int:
        """The bus with the most branches."""
        return self.buses[np.bincount(self.ends().ravel(), minlength=1).argmax()].number

    def islands(self, branches: Sequence[Branch] | None = None) -> Int[np.ndarray, " buses"]:
        """A number for each bus, the same for buses that the branches join."""
        start, end = self.ends(branches)
        links = coo_array((np.ones(len(start)), (start, end)), shape=(len(self.buses),) * 2)
        return connected_components(links, directed=False)[1]

    @functools.cached_property
    def units(self) -> dict[str, Generator]:
        """The generators that have a source, by label: "37", or "23_2" where a bus has several."""
        generators = [g for g in self.generators if g.devices]
        count = collections.Counter(g.bus for g in generators)

        def label(g: Generator) -> str:
            safe_id = re.sub(r"[^A-Za-z0-9]", lambda odd: f"x{ord(odd[0]):x}", g.id)
            return f"{g.bus}_{safe_id}" if count[g.bus] > 1 else str(g.bus)

        return {label(g): g for g in generators}

    @functools.cached_property
    def dynamic(self) -> dict[str, Generator]:
        """The units that have a machine."""
        return {label: g for label, g in self.units.items() if g.machine is not None}

    @functools.cached_property
    def inverters(self) -> dict[str, Generator]:
        """The units that have a converter, in the order of every array over inverters."""
        return {label: g for label, g in self.units.items() if g.converter is not None}

    def unit(self, label: int | str) -> Generator:
        if str(label) not in self.units:
            raise unknown(f"machine of {self.name}", str(label), self.units)
        return self.units[str(label)]

    @property
    def machines(self) -> dict[str, Machine]:
        """The machines by label, in the order of every array over machines."""
        return {label: g.machine for label, g in self.dynamic.items() if g.machine is not None}

    def machine_index(self, label: int | str) -> int:
        if str(label) not in self.dynamic:
            raise unknown(f"machine of {self.name}", str(label), self.dynamic)
        return list(self.dynamic).index(str(label))

    def with_machine(self, label: int | str, **parameters: Any) -> Self:
        """The case with other parameters for one machine. They may be traced by JAX."""
        self.machine_index(label)
        return self.with_device(label, "machine", **parameters)

    def with_device(self, label: int | str, device: Device | str, **parameters: Any) -> Self:
        """The case with another device on one unit, or with other parameters for one that it has.

        Args:
            label: The unit's, such as 37 or "23_2".
            device: A new one, which takes the place that its class decides. Or the role of one that
                is there: "machine", "exciter", "governor", "stabiliser", "converter", "electrical"
                or "plant".
            parameters: New values, which may be traced by JAX.
        """
        chosen = self.unit(label)
        if isinstance(device, str):
            if device not in chosen.devices:
                raise unknown(f"device of unit {label}", device, chosen.devices)
            device = chosen.devices[device]
        if (role := role_of(type(device))) is None:
            raise InputError(
                f"{device!r} is not a device. Give an instance of a class that derives from "
                "Exciter, Governor, Stabiliser or Machine."
            )
        changes: dict[str, Any] = {role: device.replace(**parameters)}
        changed = dataclasses.replace(chosen, **changes)
        return self._with([changed if g is chosen else g for g in self.generators])

    def with_loads(self, active: Sequence[float], reactive: Sequence[float] | None = None) -> Self:
        """The case with every load a mix of constant impedance, current and power.

        Args:
            active: The three shares of the active power. They add up to 1, or to 100.
            reactive: Those of the reactive power, if they differ.
        """
        _, pd_current, pd_power = _fractions(active)
        _, qd_current, qd_power = _fractions(active if reactive is None else reactive)
        mix: dict[str, Any] = {"pd_current": pd_current, "pd_power": pd_power}
        mix |= {"qd_current": qd_current, "qd_power": qd_power}
        buses = tuple(dataclasses.replace(bus, **mix) for bus in self.buses)
        return dataclasses.replace(self, buses=buses)

    def without_controls(self) -> Self:
        """The case with constant torques and field voltages. Inverters keep their controls."""
        return self._with(
            [
                dataclasses.replace(g.bare(), machine=g.machine) if g.machine else g
                for g in self.generators
            ]
        )

    def classical(self) -> Self:
        """The case with classical machines and no controls."""
        return self.without_controls()._simplified(Classical)

    def two_axis(self) -> Self:
        """The case with its subtransient machines made two-axis."""
        return self._simplified(TwoAxis)

    def _simplified(self, model: type[Machine]) -> Self:
        return self._with(
            [
                dataclasses.replace(g, machine=g.machine and simplified(g.machine, model))
                for g in self.generators
            ]
        )

    def _with(self, generators: list[Generator]) -> Self:
        return dataclasses.replace(self, generators=tuple(generators))

    def _problems(self) -> Iterator[str]:
        if not 0 < len(self.buses) <= MAX_BUSES:
            yield f"there are {len(self.buses)} buses, and a case holds 1 to {MAX_BUSES}"
        for name in ("mva", "frequency"):
            if not 0 < getattr(self, name) < math.inf:
                yield f"{name} is {getattr(self, name):g}, but must be positive"
            elif not 1 / _LARGEST < getattr(self, name) < _LARGEST:
                yield f"{name} is {getattr(self, name):g}, which is out of range"
        seen = set()
        for row in (*self.buses, *self.branches, *self.generators):
            if (place := _describe(row)) in seen:
                yield f"{place} appears twice"
            seen.add(place)
            yield from (f"{place}: {problem}" for problem in self._row_problems(row))
        islands = self.islands()
        powered = islands[[bus.type == "slack" for bus in self.buses]]
        if stranded := [self.buses[k].number for k in np.flatnonzero(~np.isin(islands, powered))]:
            yield f"no branches lead to a slack bus from bus {listed(stranded)}"
        for bus, island in zip(self.buses, islands, strict=True):
            if bus.regulates and islands[self.index(bus.regulates)] != island:
                yield f"bus {bus.number} regulates bus {bus.regulates}, which no branches lead to"

    def _row_problems(self, row: Any) -> Iterator[str]:
        for name, value in vars(row).items():
            if (name == "q_min" and value < 0) or (name == "q_max" and value > 0):
                continue  # any size may stand for no limit
            if isinstance(value, float) and not math.isfinite(value):
                yield f"{name} is {value}"
            elif name in _POSITIVE and value <= 0:
                yield f"{name} is {value:g}, but must be positive"
            elif isinstance(value, float) and _is_out_of_range(name, value):
                yield f"{name} is {value:g}, which is out of range"
            elif name in ("bus", "from_bus", "to_bus") and value not in self._positions:
                yield f"there is no bus {value}"
        match row:
            case Bus() if row.type not in BUS_TYPES:
                yield f"the type is {row.type!r}, not one of {', '.join(BUS_TYPES)}"
            case Bus() if row.regulates and row.regulates not in self._positions:
                yield f"there is no bus {row.regulates} for it to regulate"
            case Bus() if row.regulates and row.type != "pv":
                yield "only a pv bus can regulate another"
            case Branch() if max(abs(row.r), abs(row.x)) < 1 / _LARGEST:
                yield "r and x are both zero"
            case Branch() if row.from_bus == row.to_bus:
                yield "both ends are at one bus"
            case Generator():
                yield from self._generator_problems(row)

    def _generator_problems(self, g: Generator) -> Iterator[str]:
        if self.reactive_limits and g.q_min > g.q_max:
            yield f"q_min is {g.q_min:g}, but cannot exceed q_max, which is {g.q_max:g}"
        for role, device in g.devices.items():
            if not isinstance(device, ROLES[role]):
                yield f"its {role} is a {type(device).__name__}, which is no {ROLES[role].__name__}"
        if g.machine is not None and g.converter is not None:
            yield "it has both a machine and a converter"
        for source, controls in {"machine": CONTROLS, "converter": INVERTER_CONTROLS}.items():
            if source not in g.devices and g.devices.keys() & set(controls):
                yield f"it has a control but no {source}"
        if g.plant is not None and g.electrical is None:
            yield "its plant control has no electrical control to act through"
        if isinstance(g.machine, Classical) and g.exciter is not None:
            yield "a classical machine has no field winding for its exciter"
        if g.turbine not in TURBINES:
            yield f"the turbine is {g.turbine!r}, not one of {', '.join(TURBINES)}"
        if g.meter_bus and g.meter_bus not in self._positions:
            yield f"there is no bus {g.meter_bus} for its meter"
        if g.meter_branch:
            self.branch(*branch_named(g.meter_branch))


def _fractions(shares: Sequence[float]) -> list[float]:
    total = sum(shares)
    if len(shares) != 3 or not any(math.isclose(total, whole, rel_tol=0.011) for whole in (1, 100)):
        raise InputError(
            "A load needs three shares, of impedance, current and power, that add up to 1 or to "
            f"100, not {', '.join(f'{share:g}' for share in shares)}."
        )
    return [float(share / total) for share in shares]


def _is_out_of_range(name: str, value: float) -> bool:
    return abs(value) > _LARGEST or (name in _POSITIVE and value < 1 / _LARGEST)


def _describe(row: Any) -> str:
    if isinstance(row, Bus):
        return f"bus {row.number}"
    if isinstance(row, Branch):
        return f"branch {row.from_bus}-{row.to_bus}, circuit {row.circuit!r}"
    return f"generator {row.id!r} at bus {row.bus}"
