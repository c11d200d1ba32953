"""Machines on a network that is reduced to their internal nodes. Loads are impedances."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxdse._errors import InputError
from jaxdse._internals import is_traced
from jaxdse.grid.devices.groups import Group, group, per_machine, state_vector
from jaxdse.grid.devices.machines import Machine, Stator, to_network, to_rotor
from jaxdse.grid.dynamics.events import Event, instants, stages, switched_admittance
from jaxdse.grid.network.admittance import kron_reduce
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.power_flow import generation, power_flow

MAX_MACHINES = 500
MAX_INSTANTS = 64
MAX_ADMITTANCES = 50_000_000  # each switching instant brings a dense matrix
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
        delta = x[: len(self.labels)]
        ed, eq = self.each(lambda machine, *args: machine.emf(*args), x, self.efd)
        if self.salient:
            # The network knows only the d reactance. The rest of the q reactance, times iq, is
            # more emf on the d axis, and iq is linear in that emf.
            Xd, Xq = self.each(lambda machine, _: machine.reactances, x)

            def extra(er: PerMachine, ei: PerMachine) -> PerMachine:
                return (Xq - Xd) * self._currents(delta, network, er, ei)[1]

            unit_sources = map(jnp.diag, to_network(jnp.ones_like(ed), jnp.zeros_like(eq), delta))
            coupling = jax.vmap(extra, out_axes=1)(*unit_sources)
            ed += jnp.linalg.solve(jnp.eye(len(ed)) - coupling, extra(*to_network(ed, eq, delta)))
        return to_network(ed, eq, delta)

    def _currents(
        self, delta: PerMachine, network: Network, er: PerMachine, ei: PerMachine
    ) -> tuple[PerMachine, PerMachine]:
        G, B = network
        return to_rotor((G @ er - B @ ei) / self.rating, (G @ ei + B @ er) / self.rating, delta)

    def stator(self, x: State, network: Network) -> Stator:
        """Every machine's voltage and current, on its own axes and base."""
        currents = self._currents(x[: len(self.labels)], network, *self.sources(x, network))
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


class Grid(NamedTuple):
    """What the machines are connected to, at the operating point, on the system base."""

    Y: Complex[Array, "stages buses buses"]  # with the loads
    voltage: Complex[Array, " buses"]
    load: Complex[Array, " buses"]  # net of generators that have no machine
    power: Complex[Array, " machines"]
    theta: PerMachine  # not wrapped, so that no rotor starts a whole turn from its neighbours
    mva: Float[Array, ""]


def terminal_buses(case: Case) -> tuple[int, ...]:
    return tuple(case.index(generator.bus) for generator in case.dynamic.values())


def grid_of(case: Case, events: Sequence[Event]) -> Grid:
    if not case.machines:
        raise InputError(
            f"{case.name} has no machine data, so it has no dynamics. Put a dyr file of the same "
            "name beside it, or choose wscc9, ne39, nets68 or npcc140."
        )
    most_instants = min(MAX_INSTANTS, MAX_ADMITTANCES // len(case.buses) ** 2)
    for count, limit, things in [
        (len(case.machines), MAX_MACHINES, "machines"),
        (len(instants(events)), most_instants, "switching instants"),
    ]:
        if count > limit:
            raise InputError(f"{case.name}: {count} {things} are more than the limit of {limit}.")
    point, at = power_flow(case), list(terminal_buses(case))
    v, theta, p, q, _ = map(np.asarray, point)
    power = generation(case, point)[[g.machine is not None for g in case.generators]]
    # Whatever the machines do not account for is load, so that the start is at rest to rounding.
    load = -(p + 1j * q)
    np.add.at(load, at, power)
    Y = np.stack([switched_admittance(case, active) for active in stages(events)])
    arrays: Any = Y + np.diag(load.conj() / v**2), v * np.exp(1j * theta), load, power, theta[at]
    return Grid._make([*arrays, np.float64(case.mva)])


@eqx.filter_jit
def _connect(
    groups: tuple[Group[Machine], ...], grid: Grid, at: tuple[int, ...], **static: Any
) -> tuple[MultiMachine, Complex[Array, "stages buses machines"]]:
    rating = per_machine(groups, [g.device.mva for g in groups]) / grid.mva
    impedance = per_machine(groups, [g.device.Rs + 1j * g.device.reactances[0] for g in groups])
    Y, to_buses = jax.lax.map(lambda Y: kron_reduce(Y, at, rating / impedance), grid.Y)
    v, power = jnp.abs(grid.voltage[np.array(at)]), grid.power / rating
    terminal = v, grid.theta, power.real, power.imag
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
    labels = tuple(case.machines)
    return _connect(groups, grid, terminal_buses(case), labels=labels, names=names, salient=salient)


def multi_machine(case: Case, events: Sequence[Event] = ()) -> MultiMachine:
    """The case's machines without their controls, with a network for each stage of the events."""
    return connect(case, grid_of(case, events))[0]
