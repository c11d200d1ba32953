"""The machines' governors, stabilisers and exciters, in the order in which signals flow."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdse.accelerate.joining import joined
from jaxdse.grid.devices.blocks import Signals
from jaxdse.grid.devices.groups import Group
from jaxdse.grid.devices.machines import Machine, Stator
from jaxdse.grid.devices.parameters import Real, States, magnitude
from jaxdse.grid.dynamics.banks import Bank, State, split, start_bank

PerMachine = Float[Array, " machines"]


class Offsets(NamedTuple):
    """Additions to the torques, the governors' set-points and the voltage references."""

    torque: Float[Array, "*stages machines"]
    power: Float[Array, "*stages machines"]
    voltage: Float[Array, "*stages machines"]


class Drive(NamedTuple):
    """The torques and the field voltages, and the rates of the controls' states."""

    tm: PerMachine
    efd: PerMachine
    rates: State


def measured(machine: Machine, x: States, stator: Stator) -> Signals:
    """What a machine's controls see, before any of them has put anything out."""
    v, ifd = magnitude(stator.vd, stator.vq), machine.field_current(x, stator)
    nothing = jnp.zeros_like(v)
    return Signals(v, x[1] - 1, stator.p, ifd, nothing, nothing, stator, machine.mva + nothing)


class Controls(eqx.Module):
    """The state is the governors', then the stabilisers' and the exciters'."""

    governors: Bank
    stabilisers: Bank
    exciters: Bank
    gives_power: PerMachine  # 1 where the turbine's output is a power, and 0 where it is a torque

    @property
    def banks(self) -> tuple[Bank, Bank, Bank]:
        return self.governors, self.stabilisers, self.exciters

    def __call__(self, x: State, signals: Signals, offsets: Offsets) -> Drive:
        governor_x, stabiliser_x, exciter_x = split(x, [bank.size for bank in self.banks])
        setpoint = self.governors.setpoint + offsets.power
        output, governor_rates = self.governors(governor_x, setpoint, signals)
        signals = signals._replace(tm=output + offsets.torque)
        vs, stabiliser_rates = self.stabilisers(stabiliser_x, self.stabilisers.setpoint, signals)
        setpoint = self.exciters.setpoint + offsets.voltage
        efd, exciter_rates = self.exciters(exciter_x, setpoint, signals._replace(vs=vs))
        tm = output / _speed_factor(self.gives_power, signals) + offsets.torque
        return Drive(tm, efd, joined([governor_rates, stabiliser_rates, exciter_rates]))


def _speed_factor(gives_power: PerMachine, signals: Signals) -> Real:
    return 1 + gives_power * signals.slip


def start_controls(
    roles: Sequence[Sequence[Group]],
    gives_power: PerMachine,
    signals: Signals,
    tm: PerMachine,
    efd: PerMachine,
) -> tuple[Controls, State]:
    """The governors, stabilisers and exciters in `roles`, at rest with these outputs."""
    signals = signals._replace(tm=tm * _speed_factor(gives_power, signals))
    outputs = signals.tm, signals.vs, efd
    governors, stabilisers, exciters = (
        start_bank(groups, output, signals) for groups, output in zip(roles, outputs, strict=True)
    )
    controls = Controls(governors.bank, stabilisers.bank, exciters.bank, gives_power)
    return controls, jnp.concatenate([governors.x, stabilisers.x, exciters.x])
