"""Machines on a network that is reduced to their internal nodes. Loads are impedances."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxdse._internals import is_traced
from jaxdse.grid.devices.groups import Group, group, per_machine, state_vector
from jaxdse.grid.devices.machines import Axes, Machine, Stator, to_network
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.events import Event
from jaxdse.grid.dynamics.grid import Grid, grid_of
from jaxdse.grid.network.admittance import kron_reduce
from jaxdse.grid.network.case import Case

State = Float[Array, " n"]
PerMachine = Float[Array, " machines"]


class Network(NamedTuple):
    """I = (G + jB) E on the system base, where E is the voltage behind Rs and the d reactance."""

    G: Float[Array, "*stages machines machines"]
    B: Float[Array, "*stages machines machines"]


class Terminals(NamedTuple):
    """Real and imaginary parts of the voltages, and of the currents on the system base."""

    vr: PerMachine
    vi: PerMachine
    ir: PerMachine
    ii: PerMachine


class MultiMachine(eqx.Module):
    """Machines with constant torques `tm` and field voltages `efd`, at rest in the state `x0`.

    The state holds every delta (rad), every omega and each flux (pu) of the machines that have it;
    `names` lists them. `rating` is each machine's base over the system's. `networks` holds the
    reduced admittance in each stage of the disturbance.
    """

    groups: tuple[Group[Machine], ...]
    rating: PerMachine
    networks: Network
    x0: State
    tm: PerMachine
    efd: PerMachine
    labels: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    salient: bool = eqx.field(static=True)

    def network(self, stage: int | Int[Array, ""] = 0) -> Network:
        """The reduced admittance in one stage of the disturbance. Stage 0 is before it."""
        return Network(self.networks.G[stage], self.networks.B[stage])

    def indices(self, quantity: str) -> tuple[int, ...]:
        """Where the state holds a quantity, such as "omega"."""
        return tuple(k for k, name in enumerate(self.names) if name.startswith(f"{quantity}_"))

    def each(self, function: Callable, x: State, *values: Any) -> Any:
        """function(machine, its state, its share of `values`), as arrays over all machines."""
        results = [
            function(g.device, g.state(x), *jax.tree.map(g.own, values)) for g in self.groups
        ]
        return jax.tree.map(lambda *parts: per_machine(self.groups, parts), *results)

    def sources(self, x: State, network: Network) -> tuple[PerMachine, PerMachine]:
        """The real and imaginary parts of E."""
        return self.emf(x, network, Axes.at(x[: len(self.labels)]))

    def stator(self, x: State, network: Network) -> Stator:
        """Every machine's voltage and current, on its own axes and base."""
        return self.stator_on(x, network, Axes.at(x[: len(self.labels)]))

    def emf(self, x: State, network: Network, axes: Axes, pushed: Phasor | None = None) -> Phasor:
        # `pushed` is current that other sources add to I.
        ed, eq = self.each(lambda machine, *args: machine.emf(*args), x, self.efd)
        if self.salient:
            # The network knows only the d reactance. The rest of the q reactance, times iq, is
            # more emf on the d axis, and iq is linear in that emf.
            Xd, Xq = self.each(lambda machine, _: machine.reactances, x)

            def extra(er: PerMachine, ei: PerMachine, pushed: Phasor | None = None) -> PerMachine:
                return (Xq - Xd) * self._currents(axes, network, Phasor(er, ei), pushed)[1]

            unit_r, unit_i = axes.to_network(jnp.ones_like(ed), jnp.zeros_like(eq))
            coupling = jax.vmap(extra, out_axes=1)(jnp.diag(unit_r), jnp.diag(unit_i))
            uncoupled = extra(*axes.to_network(ed, eq), pushed)
            ed += jnp.linalg.solve(jnp.eye(len(ed)) - coupling, uncoupled)
        return Phasor(*axes.to_network(ed, eq))

    def _currents(
        self, axes: Axes, network: Network, emf: Phasor, pushed: Phasor | None
    ) -> tuple[PerMachine, PerMachine]:
        G, B = network
        current = Phasor(G @ emf.real - B @ emf.imag, G @ emf.imag + B @ emf.real)
        if pushed is not None:
            current = current.plus(pushed)
        return axes.to_rotor(current.real / self.rating, current.imag / self.rating)

    def stator_on(
        self, x: State, network: Network, axes: Axes, pushed: Phasor | None = None
    ) -> Stator:
        currents = self._currents(axes, network, self.emf(x, network, axes, pushed), pushed)
        return self.each(Machine.carrying, x, *currents, self.efd)

    def terminals(self, x: State, network: Network) -> Terminals:
        (vd, vq, id, iq), delta = self.stator(x, network), x[: len(self.labels)]
        currents = to_network(id * self.rating, iq * self.rating, delta)
        return Terminals(*to_network(vd, vq, delta), *currents)

    def rates(self, x: State, network: Network) -> State:
        """dx/dt."""
        return self.driven(x, self.stator(x, network), self.tm, self.efd)

    def driven(self, x: State, stator: Stator, tm: PerMachine, efd: PerMachine) -> State:
        """dx/dt under other torques and field voltages."""
        inputs = stator, tm, efd
        rates = [g.device.rates(g.state(x), *jax.tree.map(g.own, inputs)) for g in self.groups]
        return state_vector(self.groups, rates)


def source_admittances(
    groups: tuple[Group[Machine], ...], grid: Grid
) -> Complex[Array, "stages machines"]:
    """Between each emf and its bus, on the system base. A machine that is tripped has none."""
    admittances = [g.device.mva / (g.device.Rs + 1j * g.device.reactances[0]) for g in groups]
    return grid.machines.online * per_machine(groups, admittances) / grid.mva


@eqx.filter_jit
def _connect(
    groups: tuple[Group[Machine], ...], grid: Grid, **static: Any
) -> tuple[MultiMachine, Complex[Array, "stages buses machines"]]:
    def reduce(stage: tuple[Array, Array]) -> tuple[Array, Array]:
        Y, y = stage
        return kron_reduce(Y, grid.machines.at, y)

    Y, to_buses = jax.lax.map(reduce, (grid.loaded(), source_admittances(groups, grid)))
    rating = per_machine(groups, [g.device.mva for g in groups]) / grid.mva
    power = grid.machines.power / rating
    terminal = grid.machines.v, grid.machines.theta, power.real, power.imag
    x, tm, efd = zip(*(g.device.steady_state(*map(g.own, terminal)) for g in groups), strict=True)
    rest = state_vector(groups, x), per_machine(groups, tm), per_machine(groups, efd)
    return MultiMachine(groups, rating, Network(Y.real, Y.imag), *rest, **static), to_buses


def connect(case: Case, grid: Grid) -> tuple[MultiMachine, Complex[Array, "stages buses machines"]]:
    """The machines at rest on the grid, and the matrices that give bus voltages from E."""
    groups, names = group(case.machines)
    pairs = [g.device.reactances for g in groups]
    salient = any(
        Xd is not Xq and (is_traced((Xd, Xq)) or not np.array_equal(Xd, Xq)) for Xd, Xq in pairs
    )
    return _connect(groups, grid, labels=tuple(case.machines), names=names, salient=salient)


def multi_machine(case: Case, events: Sequence[Event] = ()) -> MultiMachine:
    """The case's machines without their controls, with a network for each stage of the events.

    Every load is an impedance here, and so is every inverter plant.
    """
    grid = grid_of(case, events).with_inverters_as_loads()
    return connect(case, grid)[0]
