"""Some buses of a case, cut out at their operating point."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxdse._errors import InputError
from jaxdse.grid.network.admittance import bus_admittance
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch, Bus, Generator
from jaxdse.grid.network.power_flow import generation, power_flow

_NO_LOAD = 1e-6  # pu


@dataclasses.dataclass(frozen=True)
class Area:
    """All is per unit on the system base. The units are the machines, and then the inverters.

    Attributes:
        case: The area alone, with its loads as impedances. Its power flow means nothing.
        v: Of each bus, and `theta` its angle, which is not wrapped.
        power: What each unit delivers.
        is_boundary: The buses at which a branch leaves the area.
        is_loaded: Those with a load, or with a generator that has no model.
    """

    case: Case
    v: Float[np.ndarray, " buses"]
    theta: Float[np.ndarray, " buses"]
    power: Complex[np.ndarray, " units"]
    is_boundary: Bool[np.ndarray, " buses"]
    is_loaded: Bool[np.ndarray, " buses"]

    @property
    def units(self) -> dict[str, Generator]:
        return self.case.dynamic | self.case.inverters

    @property
    def at(self) -> Int[np.ndarray, " units"]:
        return np.array([self.case.index(g.bus) for g in self.units.values()], int)

    @property
    def numbers(self) -> Int[np.ndarray, " buses"]:
        return np.array([bus.number for bus in self.case.buses])

    @property
    def voltage(self) -> Complex[np.ndarray, " buses"]:
        return self.v * np.exp(1j * self.theta)

    @property
    def load(self) -> Complex[np.ndarray, " buses"]:
        """What each bus draws. At a boundary that includes what leaves the area."""
        load = -self.voltage * np.conj(bus_admittance(self.case) @ self.voltage)
        np.add.at(load, self.at, self.power)
        return load * (self.is_loaded | self.is_boundary)

    def moved_to(self, v: Any, theta: Any, power: Any) -> Self:
        return dataclasses.replace(self, v=v, theta=theta, power=power)


def chosen_buses(case: Case, buses: Iterable[int] | None) -> set[int]:
    if buses is None:
        return {bus.number for bus in case.buses}
    return {case.buses[case.index(bus)].number for bus in buses}


def _standing_alone(bus: Bus) -> Bus:
    return Bus(bus.number, "slack", bus.kv, bus.v, bus.angle, bus.pd, bus.qd, bus.gs, bus.bs)


def cut_out(case: Case, inside: set[int]) -> Case:
    """These buses, with their generators and the branches between them."""
    if not any(g.bus in inside for g in case.dynamic.values()):
        hint = "Choose buses that have one" if case.dynamic else "Give its dyr file"
        raise InputError(f"{case.name}: the area has no machine. {hint}.")
    return dataclasses.replace(
        case,
        buses=tuple(_standing_alone(bus) for bus in case.buses if bus.number in inside),
        branches=tuple(b for b in case.branches if {b.from_bus, b.to_bus} <= inside),
        generators=tuple(g for g in case.generators if g.bus in inside),
    )


def area_of(case: Case, buses: Iterable[int] | None = None) -> Area:
    """A slack bus that has no unit stands for the rest of a grid, and so is a boundary too."""
    inside = chosen_buses(case, buses)
    own, point = cut_out(case, inside), power_flow(case)
    generated = dict(zip(map(id, case.generators), generation(case, point), strict=True))
    units = (own.dynamic | own.inverters).values()
    ties = [{b.from_bus, b.to_bus} for b in case.branches]
    edge = {bus for ends in ties if len(ends & inside) == 1 for bus in ends}
    edge |= {bus.number for bus in case.buses if bus.type == "slack"} - {g.bus for g in units}
    kept = [case.index(bus.number) for bus in own.buses]
    area = Area(
        own,
        v=np.asarray(point.v)[kept],
        theta=np.asarray(point.theta)[kept],
        power=np.array([generated[id(g)] for g in units]),
        is_boundary=np.array([bus.number in edge for bus in own.buses]),
        is_loaded=np.ones(len(kept), bool),
    )
    return dataclasses.replace(area, is_loaded=(abs(area.load) > _NO_LOAD) & ~area.is_boundary)


def cut_off(area: Area, branch: Branch) -> Bool[np.ndarray, " buses"]:
    """The smaller part of the area, if the branch's opening splits it."""
    islands = area.case.islands([other for other in area.case.branches if other is not branch])
    sides = [islands == islands[area.case.index(bus)] for bus in (branch.from_bus, branch.to_bus)]
    return min(sides, key=np.sum) & (sides[0] != sides[1])
