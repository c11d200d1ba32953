"""The controls that have one role, on all units at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import listed, notify
from jaxdse.grid.devices.groups import Group, per_machine, size, state_vector

State = Float[Array, " n"]
PerUnit = Any  # an array with an entry for each unit, or a record of such arrays


class Bank(eqx.Module):
    """A unit that has no control in this role puts out its set-point."""

    groups: tuple[Group, ...]
    setpoint: PerUnit

    @property
    def size(self) -> int:
        return size(self.groups)

    def __call__(
        self, x: State, setpoint: PerUnit, signals: PerUnit, rest: PerUnit = None
    ) -> tuple[PerUnit, State]:
        """The outputs and dx/dt. The other units put out `rest`, or else their set-point."""
        outputs, rates = [], []
        for g in self.groups:
            output, own_rates = g.device(g.state(x), *jax.tree.map(g.own, (setpoint, signals)))
            outputs.append(output)
            rates.append(g.stacked(own_rates, "rates"))
        merged = gathered(self.groups, outputs, setpoint if rest is None else rest)
        return merged, state_vector(self.groups, rates)


class Started(NamedTuple):
    bank: Bank
    x: State


def gathered(groups: Sequence[Group], parts: Sequence[PerUnit], rest: PerUnit) -> PerUnit:
    """Each group's values at its own units, and `rest` at the others."""

    def merge(rest: Array, *values: Any) -> Array:
        whole = [jnp.broadcast_to(v, len(g.members)) for g, v in zip(groups, values, strict=True)]
        return per_machine(groups, whole, rest)

    return jax.tree.map(merge, rest, *parts)


def start_bank(
    groups: Sequence[Group], output: PerUnit, signals: PerUnit, idle: Any = None
) -> Started:
    """At rest with this output. The other units' set-point is `idle`, or else the output."""
    started, states, setpoints = [], [], []
    for g in groups:
        device, x, setpoint = g.device.start(*jax.tree.map(g.own, (output, signals)))
        started.append(Group(device, g.members, g.slots))
        states.append(g.stacked(x, "starting values"))
        setpoints.append(setpoint)
    setpoint = gathered(groups, setpoints, output if idle is None else idle)
    return Started(Bank(tuple(started), setpoint), state_vector(groups, states))


def split(x: State, sizes: Sequence[int]) -> list[State]:
    return jnp.split(x, np.cumsum(sizes[:-1]))


def report_moved_limits(name: str, labels: Sequence[str], given: Group, started: Group) -> None:
    """Notify of the limits that had to be widened to admit the operating point."""
    members = np.array(labels)[list(given.members)]
    left_open = given.device.left_open()
    for parameter, value in given.device.values().items():
        moved = ~np.isclose(getattr(started.device, parameter), value, rtol=1e-6, atol=1e-9)
        moved &= ~np.asarray(left_open.get(parameter, False))
        if moved.any():
            notify(
                f"{name}: the operating point lies beyond {parameter} of "
                f"{type(given.device).__name__} at machine {listed(list(members[moved]))}. The "
                "limit is moved to it."
            )
