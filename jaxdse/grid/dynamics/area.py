"""An area's equations, when its loads, its surroundings and perhaps its data are not known.

Each load is in the admittance matrix as it was at the start, and each boundary is a stiff source.
Whatever departs from that is a current into a bus, so the network's equations hold exactly. These
currents turn with the machines, and are otherwise constant.
"""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Scalar

from jaxdse.grid.devices.groups import take
from jaxdse.grid.devices.machines import Axes, Machine, Stator, inertia_shares
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.assembly import assemble_on
from jaxdse.grid.dynamics.banks import State
from jaxdse.grid.dynamics.events import Trip
from jaxdse.grid.dynamics.grid import Feeders, Grid
from jaxdse.grid.dynamics.multimachine import source_admittances
from jaxdse.grid.dynamics.ports import product, real_form
from jaxdse.grid.dynamics.system import Outside, Response, Solution, System
from jaxdse.grid.network.admittance import bus_admittance, bus_impedance
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch
from jaxdse.grid.network.pmus import LineErrors, Lines

_BOUNDARY_REACTANCE = 0.02  # pu
# The machines' data that may be wrong, and the parameters that each error scales.
MACHINE_DATA = {
    "H": ("H",),
    "Xd": ("Xd",),
    "Xq": ("Xq",),
    "Xd1": ("Xd1", "Xl"),
    "Xq1": ("Xq1",),
    "X2": ("Xd2", "Xq2"),
    "Td01": ("Td01",),
    "Tq01": ("Tq01",),
}
MachineErrors = Float[Array, "data machines"]  # logarithms. With no rows, the data are exact.
Opened = Sequence[Collection[Branch]]  # in each topology. The first has none.


class Snapshot(NamedTuple):
    """An operating point in pu on the system base, and the errors of the data."""

    v: Float[Array, " buses"]
    theta: Float[Array, " buses"]
    p: Float[Array, " units"]
    q: Float[Array, " units"]
    slip: Scalar
    machine_errors: MachineErrors
    line_errors: LineErrors

    @property
    def voltage(self) -> Complex[Array, " buses"]:
        return self.v * jnp.exp(1j * self.theta)

    def from_outside(self, lines: Lines, at: Any) -> Complex[Array, " buses"]:
        """The current that each bus gets from anything but its units, which are `at` these."""
        from_units = jnp.conj((self.p + 1j * self.q) / self.voltage[at])
        return lines.outflow(self.voltage, self.line_errors).at[at].add(-from_units)


class AreaState(NamedTuple):
    """The set-points are those of power, and then of voltage, of each unit."""

    devices: State
    set_points: Float[Array, "2 units"]
    turn: Scalar  # of the injections since the start, in rad
    injections: Float[Array, "2 fed"]  # real and imaginary parts
    machine_errors: MachineErrors
    line_errors: LineErrors


class Flow(NamedTuple):
    """The network at one instant, and the system with the state's set-points and data."""

    system: System
    solution: Solution
    voltage: Complex[Array, " buses"]


def misjudged(machine: Machine, errors: Any) -> Machine:
    values, changes = machine.values(), {}
    for names, error in zip(MACHINE_DATA.values(), errors, strict=False):
        for name in values.keys() & set(names):
            finite = jnp.nan_to_num(values[name], posinf=0)  # or its slope would be NaN
            changes[name] = jnp.where(jnp.isinf(values[name]), jnp.inf, finite * jnp.exp(error))
    return machine.replace(**changes)


def _with_errors(case: Case, errors: MachineErrors) -> Case:
    for (label, machine), own in zip(case.machines.items(), errors.T, strict=True):
        case = case.with_device(label, misjudged(machine, own)) if len(own) else case
    return case


def shunts(area: Area) -> Complex[np.ndarray, " buses"]:
    """The admittance that stands for each bus's load, or for the grid beyond it."""
    loads = area.load.conj() / area.v**2
    return np.where(area.is_boundary, 1 / (1j * _BOUNDARY_REACTANCE), loads)


def _grid(area: Area, point: Any, opened: Opened) -> Grid:
    def feeders(units: slice) -> Feeders:
        at, power = area.at[units], (point.p + 1j * point.q)[units]
        online: Any = np.ones((len(opened), len(at)))
        return Feeders(point.v[at], point.theta[at], power, online, tuple(at.tolist()))

    count = len(area.case.machines)
    load = jnp.tile(shunts(area).conj() * point.v**2, (len(opened), 1))
    Y = [bus_admittance(area.case, [b for b in area.case.branches if b not in x]) for x in opened]
    arrays: Any = {"Y": np.stack(Y), "mva": np.asarray(area.case.mva, float)}
    machines, inverters = feeders(slice(count)), feeders(slice(count, None))
    return Grid(**arrays, voltage=point.voltage, load=load, machines=machines, inverters=inverters)


def _set_points(
    system: System, commanded: Bool[np.ndarray, " inverters"]
) -> Float[Array, "2 units"]:
    rows = jnp.stack([system.controls.governors.setpoint, system.controls.exciters.setpoint])
    if (inverters := system.inverters) is None:
        return rows
    orders, commands = jnp.stack(inverters.plants.setpoint), jnp.stack(inverters.commands)
    return jnp.hstack([rows, jnp.where(commanded, commands, orders)])


def _with_set_points(system: System, set_points: Float[Array, "2 units"]) -> System:
    (power, voltage), others = jnp.split(set_points, [len(system.machines.labels)], 1)

    def places(system: System) -> tuple:
        governors, _, exciters = system.controls.banks
        own = [governors.setpoint, exciters.setpoint, system.machines.efd]
        inverters = system.inverters
        return (*own, *inverters.plants.setpoint, *inverters.commands) if inverters else (*own,)

    # Only a classical machine reads `efd`, and only an inverter without controls its commands.
    values = power, voltage, voltage, *others, *others
    return eqx.tree_at(places, system, values[: len(places(system))])


def at_rest(area: Area, fed: Bool[np.ndarray, " buses"], point: Snapshot) -> AreaState:
    """The state that keeps up this operating point."""
    case = _with_errors(area.case, point.machine_errors)
    system, _ = assemble_on(case, _grid(area, point, [()]), slip=point.slip)
    commanded = np.array([g.electrical is None for g in case.inverters.values()])
    current = point.from_outside(Lines.of(area.case), area.at) + shunts(area) * point.voltage
    injections = jnp.stack([current.real, current.imag])[:, fed]
    set_points, errors = _set_points(system, commanded), (point.machine_errors, point.line_errors)
    return AreaState(system.x0, set_points, jnp.zeros(()), injections, *errors)


class AreaSystem(eqx.Module):
    """The matrices take the currents into the buses, as real parts and then imaginary parts.

    Attributes:
        to_machines: Gives what they add to the machines' currents.
        to_ports: Gives what they add to the voltages at the system's ports, and `to_buses` at all.
        feeds: Puts the injections at their buses, and `terminals` the machines' currents.
        turning: How fast the injections turn for each pu of each machine's speed, in rad/s.
    """

    system: System
    lines: Lines
    to_machines: Float[Array, "topologies 2*machines 2*buses"]
    to_ports: Float[Array, "topologies 2*ports 2*buses"]
    to_buses: Float[Array, "topologies 2*buses 2*buses"]
    is_closed: Float[Array, "topologies branches"]
    feeds: Float[Array, "buses fed"]
    terminals: Float[Array, "buses machines"]
    turning: Float[Array, " machines"]

    @classmethod
    def of(
        cls, area: Area, fed: Bool[np.ndarray, " buses"], point: Snapshot, opened: Opened
    ) -> Self:
        # As events, the topologies are stages of the simulator's system, which ends with the first.
        trips = [
            Trip(b.from_bus, b.to_bus, k, k + 1, b.circuit) for k, x in enumerate(opened) for b in x
        ]
        opened = [*opened, ()] if trips else opened
        grid, every = _grid(area, point, opened), list(range(len(fed)))
        system, _ = assemble_on(area.case, grid, trips, point.slip)
        y, at = source_admittances(system.machines.groups, grid)[0], np.array(grid.machines.at)
        Z = jax.lax.map(lambda Y: bus_impedance(Y, grid.machines.at, y, every), grid.loaded())
        ports = np.array(system.ports.buses if system.ports else (), int)
        shares = inertia_shares(area.case.machines.values())
        return cls(
            system,
            Lines.of(area.case),
            to_machines=real_form(-y[:, None] * Z[:, at]),
            to_ports=real_form(Z[:, ports]),
            to_buses=real_form(Z),
            is_closed=jnp.array([[b not in x for b in area.case.branches] for x in opened], float),
            feeds=jnp.eye(len(fed))[:, fed],
            terminals=jnp.eye(len(fed))[:, at],
            turning=jnp.asarray(2 * math.pi * area.case.frequency * shares),
        )

    def under(self, topology: int | Int[Array, ""]) -> Self:
        """With that topology in the first place, which is the one that the equations read."""

        def places(area: Self) -> tuple:
            return (
                area.system.stages,
                area.to_machines,
                area.to_ports,
                area.to_buses,
                area.is_closed,
            )

        if len(self.is_closed) == 1:
            return self
        return eqx.tree_at(places, self, jax.tree.map(lambda x: x[topology][None], places(self)))

    def _flow(self, system: System, x: State, current: Phasor) -> Flow:
        stage = system.stage(0)
        pushed, at_ports, at_buses = (
            product(matrix[0], current)
            for matrix in (self.to_machines, self.to_ports, self.to_buses)
        )
        solution = system.solve(x, stage, system.injections0, Outside(pushed, at_ports))
        return Flow(system, solution, solution.bus_voltage(stage) + jax.lax.complex(*at_buses))

    def flow(self, x: AreaState) -> Flow:
        system = _with_set_points(self.system, x.set_points)
        current = Phasor(*x.injections @ self.feeds.T).times(Phasor.polar(1.0, x.turn))
        flow = self._flow(system, x.devices, current)
        has_errors = x.machine_errors.size + x.line_errors.size
        return self._with_wrong_data(x, flow, current) if has_errors else flow

    def _with_wrong_data(self, x: AreaState, flow: Flow, current: Phasor) -> Flow:
        """They draw further currents. Those are small, so the voltages without them will do."""
        machines = flow.system.machines
        groups = tuple(
            dataclasses.replace(g, device=misjudged(g.device, map(g.own, x.machine_errors)))
            for g in machines.groups
        )
        revised, (vd, vq, id, iq) = (
            dataclasses.replace(machines, groups=groups),
            flow.solution.stator,
        )
        true_id, true_iq = revised.each(_currents, x.devices, vd, vq, machines.efd)
        more_d, more_q = true_id - id, true_iq - iq
        more = jnp.stack(Axes.at(x.devices[: len(vd)]).to_network(more_d, more_q)) * machines.rating
        current = current.plus(Phasor(*more @ self.terminals.T))
        line_errors = x.line_errors * self.is_closed[0]
        current = current.plus(Phasor.of(-self.lines.unforeseen(flow.voltage, line_errors)))

        system, solution, voltage = self._flow(flow.system, x.devices, current)
        vd, vq, id, iq = solution.stator
        solution = solution._replace(stator=Stator(vd, vq, id + more_d, iq + more_q))
        return Flow(dataclasses.replace(system, machines=revised), solution, voltage)

    def respond(self, x: AreaState, flow: Flow) -> Response:
        return flow.system.respond(x.devices, flow.solution, flow.system.stage(0))

    def rates(self, x: AreaState) -> tuple[State, Scalar]:
        """Those of `devices` and of `turn`. The others are zero."""
        speeds = take(x.devices, self.system.machines.indices("omega"))
        return self.respond(x, self.flow(x)).rates, self.turning @ (speeds - 1)


def _currents(machine: Machine, *arguments: Any) -> tuple[Array, Array]:
    return machine.currents(*arguments)
