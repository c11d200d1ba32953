"""The buses at which the network is not linear, and those that inverter plants meter.

Every load is in the admittance matrix as an impedance. What it draws beyond that, and what the
inverters deliver, is injected at the ports. The network is reduced once for each stage, so finding
the injections takes only products with small matrices.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxdse._errors import InputError
from jaxdse.grid.devices.inverters.signals import Metered
from jaxdse.grid.devices.loads import Mix
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.events import Event, LoadStep, Trip, stages
from jaxdse.grid.dynamics.grid import Grid, stacked
from jaxdse.grid.network.admittance import branch_admittance, bus_impedance
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator, branch_named

MAX_PORTS = 1000
PerPort = Float[Array, " ports"]
Indices = Int[Array, " inverters"]


class Meters(NamedTuple):
    """Ports for each inverter, and its branch's current: near V[start] + far V[end]."""

    terminal: Indices
    bus: Indices
    start: Indices
    end: Indices
    has_branch: Float[Array, " inverters"]


class Transfer(NamedTuple):
    """How the ports are joined to everything else, in one stage or in each.

    A real matrix acts on the real parts followed by the imaginary parts.
    """

    from_emfs: Float[Array, "*stages 2*ports 2*machines"]  # to the ports' voltages
    from_ports: Float[Array, "*stages 2*ports 2*ports"]  # likewise
    to_machines: Float[Array, "*stages 2*machines 2*ports"]  # to their currents
    to_buses: Complex[Array, "*stages buses ports"]
    load: Phasor  # as an admittance
    rating: Float[Array, "*stages inverters"]  # over the system's base, and zero once tripped
    near: Phasor
    far: Phasor


def product(matrix: Float[Array, "2*a 2*b"], phasor: Phasor) -> Phasor:
    return Phasor(*jnp.split(matrix @ jnp.concatenate(phasor), 2))


def real_form(M: Complex[Array, "*stages a b"]) -> Float[Array, "*stages 2*a 2*b"]:
    return jnp.block([[M.real, -M.imag], [M.imag, M.real]])


class Ports(eqx.Module):
    """`buses` holds the ports' positions in the case."""

    first_v: PerPort
    active: Mix
    reactive: Mix
    meters: Meters
    branches: Complex[Array, "2 stages inverters"]  # near and far, on the system base
    mva: Float[Array, " inverters"]
    frequency: Float[Array, " inverters"]
    buses: tuple[int, ...] = eqx.field(static=True)
    has_loads: bool = eqx.field(static=True)

    def transfers(
        self,
        grid: Grid,
        admittances: Complex[Array, "stages machines"],
        to_buses: Complex[Array, "stages buses machines"],
    ) -> Transfer:
        """`admittances` are the machines', and `to_buses` gives the voltages from their emfs."""
        at, ports = grid.machines.at, np.array(self.buses)
        Z = jax.lax.map(
            lambda stage: bus_impedance(stage[0], at, stage[1], self.buses),
            (grid.loaded(), admittances),
        )
        rating = self.mva / grid.mva
        return Transfer(
            from_emfs=real_form(to_buses[:, ports]),
            from_ports=real_form(Z[:, ports]),
            to_machines=real_form(-admittances[:, :, None] * Z[:, np.array(at)]),
            to_buses=Z,
            load=Phasor.of(grid.load_admittance[:, ports]),
            rating=grid.inverters.online * rating,
            near=Phasor.of(self.branches[0] / rating),
            far=Phasor.of(self.branches[1] / rating),
        )

    def from_loads(self, voltage: Phasor, transfer: Transfer) -> Phasor:
        """What the loads inject, by drawing less than their impedances would."""
        v = voltage.size
        conductance = transfer.load.real * (1 - self.active.admittance(v, self.first_v))
        susceptance = transfer.load.imag * (1 - self.reactive.admittance(v, self.first_v))
        return Phasor(conductance, susceptance).times(voltage)

    def from_inverters(self, current: Phasor, transfer: Transfer) -> Phasor:
        """Their currents, each on its own base, as injections."""
        incidence = jnp.arange(len(self.buses))[:, None] == self.meters.terminal
        return Phasor(*(incidence @ part for part in current.scaled(transfer.rating)))

    def terminal(self, voltage: Phasor) -> Phasor:
        """Each inverter's, from the ports' voltages."""
        return _at(voltage, self.meters.terminal)

    def metered(self, voltage: Phasor, own: Phasor, transfer: Transfer) -> Metered:
        """What the plant controls see, from the ports' voltages and the converters' currents."""
        start, end = _at(voltage, self.meters.start), _at(voltage, self.meters.end)
        flowing = transfer.near.times(start).plus(transfer.far.times(end))
        current = flowing.plus(own.scaled(1 - self.meters.has_branch))
        p, q = start.times(current.conjugate)
        return Metered(_at(voltage, self.meters.bus), current, p, q, self.frequency, 0 * p)


def _at(phasor: Phasor, ports: Indices) -> Phasor:
    return Phasor(phasor.real[ports], phasor.imag[ports])


def _metered_buses(g: Generator) -> tuple[int, int, int, int]:
    start, end, _ = branch_named(g.meter_branch) if g.meter_branch else (g.bus, g.bus, None)
    return g.bus, g.meter_bus or g.bus, start, end


def _metered_branch(case: Case, g: Generator, active: Sequence[Event]) -> tuple[complex, complex]:
    if not g.meter_branch:
        return 0j, 0j
    start, end, circuit = branch_named(g.meter_branch)
    branch = case.branch(start, end, circuit)
    if any(isinstance(event, Trip) and event.branch(case) == branch for event in active):
        return 0j, 0j
    y = branch_admittance(case, [branch])
    return (y.ff[0], y.ft[0]) if branch.from_bus == start else (y.tt[0], y.tf[0])


def _loaded_buses(case: Case, events: Sequence[Event]) -> set[int]:
    """Those whose load is not all impedance."""
    stepped = {event.bus for event in events if isinstance(event, LoadStep)}
    stepped |= {g.bus for g in case.generators if not g.devices}
    return {
        bus.number
        for bus in case.buses
        if (bus.pd or bus.qd or bus.number in stepped)
        and (bus.pd_current or bus.pd_power or bus.qd_current or bus.qd_power)
    }


def ports_of(case: Case, grid: Grid, events: Sequence[Event]) -> Ports | None:
    """None if the network is linear."""
    inverters, loaded = list(case.inverters.values()), _loaded_buses(case, events)
    metered = [_metered_buses(g) for g in inverters]
    numbers = sorted(loaded.union(*metered))
    if not numbers:
        return None
    if len(numbers) > MAX_PORTS:
        raise InputError(
            f"{case.name}: {len(numbers)} buses with inverters or with loads that are not "
            f"impedances are more than the limit of {MAX_PORTS}."
        )
    positions = tuple(map(case.index, numbers))

    def share(name: str) -> np.ndarray:
        return np.array([getattr(case.buses[k], name) for k in positions], float)

    indices = np.searchsorted(numbers, np.array(metered, int).reshape(-1, 4).T)
    branches = [[_metered_branch(case, g, active) for g in inverters] for active in stages(events)]
    sources: list[Any] = [g.converter for g in inverters]
    arrays: dict[str, Any] = {
        "first_v": abs(grid.voltage)[np.array(positions)],
        "meters": Meters._make(
            [*indices, np.array([bool(g.meter_branch) for g in inverters], float)]
        ),
        "branches": np.array(branches, complex).reshape(len(branches), -1, 2).transpose(2, 0, 1),
        "mva": stacked([source.mva for source in sources]) if sources else np.zeros(0),
        "frequency": np.full(len(inverters), float(case.frequency)),
    }
    return Ports(
        active=Mix(share("pd_current"), share("pd_power")),
        reactive=Mix(share("qd_current"), share("qd_power")),
        buses=positions,
        has_loads=bool(loaded),
        **arrays,
    )
