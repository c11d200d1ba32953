"""From a case and its events to a `System` at rest."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import InputError, listed, notify
from jaxdse._internals import is_traced
from jaxdse.grid.devices.groups import Group, group, owners
from jaxdse.grid.devices.inverters.signals import Orders, Output
from jaxdse.grid.devices.machines import Machine, Stator
from jaxdse.grid.devices.parameters import Real
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.devices.roles import CONTROLS, INVERTER_ROLES
from jaxdse.grid.dynamics.banks import State, report_moved_limits
from jaxdse.grid.dynamics.controls import Offsets, measured, start_controls
from jaxdse.grid.dynamics.events import Event, PowerStep, Step, TorqueStep, VoltageStep, stages
from jaxdse.grid.dynamics.grid import Grid, grid_of, stacked
from jaxdse.grid.dynamics.inverters import Inverters, start_inverters
from jaxdse.grid.dynamics.multimachine import MultiMachine, connect, source_admittances
from jaxdse.grid.dynamics.ports import Ports, Transfer, ports_of
from jaxdse.grid.dynamics.system import Injections, Stage, System
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator

_NEEDS = {
    TorqueStep: ("machine",),
    PowerStep: ("governor", "electrical"),
    VoltageStep: ("exciter", "electrical"),
}


class Roles(NamedTuple):
    """The groups of each role, and the names of all their states."""

    groups: list[tuple[Group, ...]]
    names: tuple[str, ...]


def roles_of(units: Mapping[str, Generator], roles: Sequence[str]) -> Roles:
    grouped = [group({label: getattr(g, role) for label, g in units.items()}) for role in roles]
    names = tuple(name for _, names in grouped for name in names)
    return Roles([groups for groups, _ in grouped], names)


def _steps(
    case: Case, events: Sequence[Event], kind: type[Step], units: Mapping[str, Generator]
) -> Float[Array, "stages units"]:
    """The sum of the steps of one kind, on each of these units."""
    rows = []
    for active in stages(events):
        total = np.zeros(len(units))
        for step in (event for event in active if isinstance(event, kind)):
            if not case.unit(step.machine).devices.keys() & set(_NEEDS[kind]):
                raise InputError(f"{step}: that machine of {case.name} has no {_NEEDS[kind][0]}.")
            total = total + step.size * np.array([label == str(step.machine) for label in units])
        rows.append(total)
    return stacked(rows)


def _moving(grid: Grid, machine_roles: Sequence[Any], inverter_roles: Sequence[Any]) -> Any:
    if grid.machines.online.all() and grid.inverters.online.all():
        return None
    online = [grid.machines.online[:, owners(groups)] for groups in machine_roles]
    online += [grid.inverters.online[:, owners(groups)] for groups in inverter_roles]
    return np.concatenate(online, axis=1) > 0


def _start_inverters(
    roles: Sequence[Sequence[Group]], grid: Grid, ports: Ports, transfer: Transfer, slip: Real
) -> tuple[Inverters, State, Injections]:
    power = grid.inverters.power / transfer.rating
    voltage = grid.voltage[np.array(ports.buses)]
    current = Phasor.of((power / voltage[ports.meters.terminal]).conj())
    meter = ports.metered(Phasor.of(voltage), current, transfer)
    meter = meter._replace(slip=meter.slip + slip)
    output = Output(grid.inverters.v, power.real, power.imag)
    inverters, x = start_inverters(roles, output, grid.inverters.theta, meter)
    return inverters, x, jnp.concatenate(ports.from_inverters(current, transfer))


def _at_voltage(machine: Machine, *arguments: Any) -> Stator:
    return machine.at_voltage(*arguments)


@eqx.filter_jit
def _start(
    machines: MultiMachine,
    grid: Grid,
    ports: Ports | None,
    all_stages: Stage,
    controls: Roles,
    inverter_roles: Roles,
    gives_power: Float[Array, " machines"],
    slip: Real,
) -> tuple[System, State]:
    """The system, and its rates at the start."""
    inverters, inverter_x, injections = None, jnp.zeros(0), jnp.zeros(0)
    if ports is not None:
        admittances = source_admittances(machines.groups, grid)
        transfers = ports.transfers(grid, admittances, all_stages.to_buses)
        all_stages, injections = (
            all_stages._replace(transfer=transfers),
            jnp.zeros(2 * len(ports.buses)),
        )
        if grid.inverters.at:
            first = jax.tree.map(lambda rows: rows[0], transfers)
            inverters, inverter_x, injections = _start_inverters(
                inverter_roles.groups, grid, ports, first, slip
            )
    machine_x = machines.x0 + slip * np.isin(range(len(machines.x0)), machines.indices("omega"))
    tm = machines.tm + slip * machines.each(lambda machine, _: machine.D, machine_x)
    terminal = grid.machines.v, grid.machines.theta, machines.efd
    signals = machines.each(measured, machine_x, machines.each(_at_voltage, machine_x, *terminal))
    started, control_x = start_controls(controls.groups, gives_power, signals, tm, machines.efd)
    x0 = jnp.concatenate([machine_x, control_x, inverter_x])
    names = machines.names + controls.names + inverter_roles.names
    system = System(machines, started, inverters, ports, all_stages, x0, injections, names)
    return system, system.undisturbed_rates(x0)


def _roles(case: Case) -> tuple[Roles, Roles]:
    return roles_of(case.dynamic, CONTROLS), roles_of(case.inverters, INVERTER_ROLES)


def assemble_on(
    case: Case, grid: Grid, events: Sequence[Event] = (), slip: Any = 0.0
) -> tuple[System, State]:
    """Each device at rest at the grid's operating point and this frequency, and the rates then."""
    controls, inverters = _roles(case)
    offsets = Offsets._make(_steps(case, events, kind, case.dynamic) for kind in _NEEDS)
    orders = Orders._make(_steps(case, events, k, case.inverters) for k in (PowerStep, VoltageStep))
    machines, to_buses = connect(case, grid)
    _check_names(case, machines.names + controls.names + inverters.names)
    moving = _moving(grid, [machines.groups, *controls.groups], inverters.groups)
    online: Any = np.hstack([grid.machines.online, grid.inverters.online]) > 0
    all_stages = Stage(machines.networks, to_buses, None, offsets, orders, online, moving)
    gives_power: Any = np.array([g.turbine == "power" for g in case.dynamic.values()], float)
    ports = ports_of(case, grid, events)
    return _start(machines, grid, ports, all_stages, controls, inverters, gives_power, slip)


def assemble(case: Case, events: Sequence[Event] = ()) -> System:
    system, rates = assemble_on(case, grid_of(case, events), events)
    if not is_traced(system):
        controls, inverters = _roles(case)
        labels = [list(case.dynamic)] * len(CONTROLS) + [list(case.inverters)] * len(
            inverters.groups
        )
        roles = zip(labels, controls.groups + inverters.groups, system.groups[1:], strict=False)
        for own_labels, given, started in roles:
            for pair in zip(given, started, strict=True):
                report_moved_limits(case.name, own_labels, *pair)
        _report_unrest(case, system.names, np.asarray(rates))
    return system


def _check_names(case: Case, names: Sequence[str]) -> None:
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"{case.name}: two devices of one unit have a state {listed(twice)}.")


def _report_unrest(case: Case, names: Sequence[str], rates: Float[np.ndarray, " n"]) -> None:
    # An infinite bus behind a tiny reactance magnifies rounding.
    if restless := [name for name, rate in zip(names, rates, strict=True) if not abs(rate) < 1e-4]:
        notify(
            f"{case.name}: the start is not at rest, since {listed(restless)} would move. A device "
            "cannot hold the operating point, or its `start` does not match its equations."
        )
