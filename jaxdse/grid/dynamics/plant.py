"""The machines together with their governors, stabilisers and exciters."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import notify
from jaxdse._internals import is_traced
from jaxdse.grid.devices.blocks import Control, Signals
from jaxdse.grid.devices.groups import Group, group, per_machine, state_vector
from jaxdse.grid.devices.machines import Stator
from jaxdse.grid.devices.parameters import magnitude
from jaxdse.grid.dynamics.multimachine import MultiMachine, PerMachine, State
from jaxdse.grid.network.case import CONTROLS, Case, listed


class Offsets(NamedTuple):
    """Additions to the torques, the governors' set-points and the voltage references."""

    torque: Float[Array, "*stages machines"]
    power: Float[Array, "*stages machines"]
    voltage: Float[Array, "*stages machines"]


class Bank(eqx.Module):
    """The controls of one role. A machine that has none keeps the output it has at `rest`."""

    groups: tuple[Group[Control], ...]
    setpoint: PerMachine
    rest: PerMachine

    def __call__(self, x: State, offset: PerMachine, signals: Signals) -> tuple[PerMachine, State]:
        inputs = self.setpoint + offset, signals
        results = [g.device(g.state(x), *jax.tree.map(g.own, inputs)) for g in self.groups]
        output = per_machine(self.groups, [output for output, _ in results], self.rest)
        return output, state_vector(self.groups, [jnp.stack(rates) for _, rates in results])


class Plant(eqx.Module):
    """The state is the machines', then the governors', the stabilisers' and the exciters'."""

    machines: MultiMachine
    banks: tuple[Bank, ...]
    x0: State
    names: tuple[str, ...] = eqx.field(static=True)

    def split(self, x: State) -> list[State]:
        parts: list[tuple[Group, ...]] = [
            self.machines.groups,
            *(bank.groups for bank in self.banks),
        ]
        sizes = [sum(len(g.slots) for g in groups) for groups in parts]
        return jnp.split(x, np.cumsum(sizes[:-1]))

    def respond(
        self, x: State, stator: Stator, offsets: Offsets
    ) -> tuple[State, PerMachine, PerMachine]:
        """dx/dt, and the torques and field voltages."""
        machine_x, governor_x, stabiliser_x, exciter_x = self.split(x)
        governors, stabilisers, exciters = self.banks
        signals = _measure(self.machines, machine_x, stator)
        tm, governor_rates = governors(governor_x, offsets.power, signals)
        signals = signals._replace(tm=tm + offsets.torque)
        vs, stabiliser_rates = stabilisers(stabiliser_x, jnp.zeros_like(tm), signals)
        efd, exciter_rates = exciters(exciter_x, offsets.voltage, signals._replace(vs=vs))
        rates = self.machines.driven(machine_x, stator, signals.tm, efd)
        rates = jnp.concatenate([rates, governor_rates, stabiliser_rates, exciter_rates])
        return rates, signals.tm, efd


def _measure(machines: MultiMachine, x: State, stator: Stator) -> Signals:
    ifd, omega = machines.each(lambda m, x, stator: (m.field_current(x, stator), x[1]), x, stator)
    v = magnitude(stator.vd, stator.vq)
    return Signals(v, omega - 1, stator.p, ifd, machines.tm, jnp.zeros_like(v))


@eqx.filter_jit
def _start(machines: MultiMachine, roles: list[tuple[Group, ...]], names: tuple[str, ...]) -> Plant:
    signals = _measure(machines, machines.x0, machines.stator(machines.x0, machines.network()))
    banks, states = [], [machines.x0]
    for groups, output in zip(roles, (machines.tm, signals.vs, machines.efd), strict=True):
        started = [g.device.start(*jax.tree.map(g.own, (output, signals))) for g in groups]
        controls, x, setpoints = zip(*started, strict=True) if started else ((), (), ())
        groups = tuple(Group(c, g.members, g.slots) for c, g in zip(controls, groups, strict=True))
        banks.append(Bank(groups, per_machine(groups, setpoints, jnp.zeros_like(output)), output))
        states.append(state_vector(groups, [jnp.stack(part) for part in x]))
    return Plant(machines, tuple(banks), jnp.concatenate(states), names)


def equip(case: Case, machines: MultiMachine) -> Plant:
    """Give the machines the case's controls, at rest."""
    roles = [group({k: getattr(g, role) for k, g in case.dynamic.items()}) for role in CONTROLS]
    names = machines.names + tuple(name for _, names in roles for name in names)
    plant = _start(machines, [groups for groups, _ in roles], names)
    if not is_traced(plant):
        for (groups, _), bank in zip(roles, plant.banks, strict=True):
            for given, started in zip(groups, bank.groups, strict=True):
                _report_widening(case, given, started.device)
    return plant


def _report_widening(case: Case, given: Group[Control], started: Control) -> None:
    labels = np.array(list(case.machines))[list(given.members)]
    values = given.device.values()
    automatic = np.asarray(values.get("VRMAX", 1.0)) == 0
    for name, value in values.items():
        moved = ~np.isclose(getattr(started, name), value, rtol=1e-6, atol=1e-9) & ~automatic
        if name.endswith(("MIN", "MAX")) and moved.any():
            notify(
                f"{case.name}: the operating point lies beyond {name} of {type(started).__name__} "
                f"at machine {listed(list(labels[moved]))}. The limit is moved to it."
            )
