"""The inverter plants: each one's converter, behind its plant and electrical controls."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdse.grid.devices.groups import Group, size, state_vector
from jaxdse.grid.devices.inverters import Converter
from jaxdse.grid.devices.inverters.signals import Currents, Metered, Orders, Output
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.banks import Bank, State, gathered, split, start_bank

PerInverter = Float[Array, " inverters"]


def output_of(voltage: Phasor, current: Phasor) -> Output:
    return Output(voltage.size, *voltage.times(current.conjugate))


class Inverters(eqx.Module):
    """The state is the converters', then the plant controls' and the electrical controls'.

    All is per unit on each plant's base. A plant without controls keeps its first `commands`.
    """

    converters: tuple[Group[Converter], ...]
    plants: Bank
    electricals: Bank
    commands: Currents

    def _split(self, x: State) -> list[State]:
        return split(x, [size(self.converters), self.plants.size, self.electricals.size])

    def current(self, x: State, voltage: Phasor) -> Phasor:
        own = self._split(x)[0]
        parts = [
            g.device.current(g.state(own), jax.tree.map(g.own, voltage)) for g in self.converters
        ]
        return gathered(self.converters, parts, voltage)

    def rates(
        self, x: State, voltage: Phasor, current: Phasor, meter: Metered, offsets: Orders
    ) -> State:
        converter_x, plant_x, electrical_x = self._split(x)
        reference = jax.tree.map(jnp.add, self.plants.setpoint, offsets)
        orders, plant_rates = self.plants(plant_x, reference, meter)
        output = output_of(voltage, current)
        commands, electrical_rates = self.electricals(electrical_x, orders, output, self.commands)
        rates = []
        for g in self.converters:
            inputs = jax.tree.map(g.own, (commands, voltage))
            rates.append(g.stacked(g.device.rates(g.state(converter_x), *inputs), "rates"))
        return jnp.concatenate(
            [state_vector(self.converters, rates), plant_rates, electrical_rates]
        )


def start_inverters(
    roles: Sequence[Sequence[Group]], output: Output, angle: PerInverter, meter: Metered
) -> tuple[Inverters, State]:
    """The converters, plant controls and electrical controls in `roles`, at rest."""
    converters, states, parts = [], [], []
    for g in roles[0]:
        device, x, commands = g.device.start(*jax.tree.map(g.own, (output, angle)))
        converters.append(Group(device, g.members, g.slots))
        states.append(g.stacked(x, "starting values"))
        parts.append(commands)
    commands = gathered(converters, parts, Currents(output.p, output.q))
    electricals = start_bank(roles[2], commands, output, idle=Orders(output.p, output.q))
    plants = start_bank(roles[1], electricals.bank.setpoint, meter)
    inverters = Inverters(tuple(converters), plants.bank, electricals.bank, commands)
    return inverters, jnp.concatenate([state_vector(converters, states), plants.x, electricals.x])
