"""A file's generating units, and the voltages that they are scheduled to hold."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jaxdse._errors import listed, notify
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator
from jaxdse.grid.network.power_flow import stored_excess


class Nameplate(NamedTuple):
    """What a dyr record leaves to the network's file: the base, and the source impedance on it."""

    mva: float
    r: float = 0.0
    x: float | None = None


class Unit(NamedTuple):
    """A generator as a MATPOWER or raw file has it, in MW, Mvar and pu."""

    bus: int
    id: str
    in_service: bool
    p: float
    q: float
    q_min: float
    q_max: float
    v_set: float
    nameplate: Nameplate
    regulates: int = 0
    share: float = 100.0
    has_transformer: bool = False

    def generator(self) -> Generator:
        return Generator(self.bus, self.id, self.p, self.q, q_min=self.q_min, q_max=self.q_max)


def targets(case: Case, units: Sequence[Unit]) -> dict[int, int]:
    """The bus that each plant regulates, by the plant's own. Its last unit decides."""
    kind = {bus.number: bus.type for bus in case.buses}
    island = dict(zip(kind, case.islands(), strict=True))

    def target(unit: Unit) -> int:
        if not unit.regulates or island.get(unit.regulates) != island[unit.bus]:
            return unit.bus
        # As in PSS/E, a slack bus neither regulates another nor is regulated.
        return unit.bus if "slack" in (kind[unit.regulates], kind[unit.bus]) else unit.regulates

    return {unit.bus: target(unit) for unit in units if kind[unit.bus] != "pq"}


def _spent(case: Case, units: Sequence[Unit]) -> set[int]:
    """The plants that the stored voltages show at a limit, short of a remote set-point."""
    target, excess = targets(case, units), stored_excess(case)

    def has_run_out(unit: Unit) -> bool:
        shortfall = unit.v_set - case.buses[case.index(target[unit.bus])].v
        is_balanced = abs(excess[case.index(unit.bus)]) < 0.02  # pu: q is no mere placeholder
        return is_balanced and unit.q == (unit.q_max if shortfall > 0 else unit.q_min)

    remote = [unit for unit in units if target.get(unit.bus, unit.bus) != unit.bus]
    return {unit.bus for unit in remote} - {unit.bus for unit in remote if not has_run_out(unit)}


def with_schedule(case: Case, units: Sequence[Unit]) -> Case:
    """The case with these units' set-points. Of several for one bus, the last holds."""
    if not case.reactive_limits and len({bus.angle for bus in case.buses}) > 1:
        # With no limit to stop them, these would go to absurd voltages. They keep their own.
        spent = _spent(case, units)
        units = [unit for unit in units if unit.bus not in spent]
    target = targets(case, units)
    regulating = [unit for unit in units if unit.bus in target]
    held = {target[unit.bus]: unit.v_set for unit in regulating}
    overruled = [unit for unit in regulating if abs(unit.v_set - held[target[unit.bus]]) > 1e-4]
    if overruled:
        torn = listed(sorted({target[unit.bus] for unit in overruled}))
        notify(f"{case.name}: generators differ on the voltage of bus {torn}. The last one holds.")
    buses = {bus.number: bus for bus in case.buses}
    for unit in regulating:
        remote = 0 if target[unit.bus] == unit.bus else target[unit.bus]
        buses[unit.bus] = dataclasses.replace(buses[unit.bus], regulates=remote, share=unit.share)
    for number, v_set in held.items():
        buses[number] = dataclasses.replace(buses[number], v=v_set)
    return dataclasses.replace(case, buses=tuple(buses.values()))
