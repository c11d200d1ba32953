"""A plant's equations when the voltage beyond its transformer is given.

The state is that of the simulator's devices, and then the set-points of power and of voltage.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxdse.grid.devices.groups import Group, group
from jaxdse.grid.devices.inverters.signals import Metered, Orders
from jaxdse.grid.devices.machines import Axes, Machine, Stator
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.devices.roles import CONTROLS, INVERTER_ROLES
from jaxdse.grid.dynamics.banks import State
from jaxdse.grid.dynamics.controls import Controls, Offsets, measured, start_controls
from jaxdse.grid.dynamics.inverters import Inverters, output_of, start_inverters
from jaxdse.grid.dynamics.plant import Plant

SET_POINTS = ("power_set_point", "voltage_set_point")
_PASSES = 4  # for a converter's voltage. Each divides the error by about 1 / |Z I|, or 7 or more.


class Flow(NamedTuple):
    """A steady flow out of the transformer, and the frequency's deviation in pu."""

    v: Scalar
    angle: Scalar
    p: Scalar
    q: Scalar
    slip: Scalar

    @property
    def current(self) -> Phasor:
        """Against the voltage's angle."""
        return Phasor(self.p / self.v, -self.q / self.v)


def _groups(plant: Plant, roles: Sequence[str]) -> list[tuple[Group, ...]]:
    return [group({"": plant.devices.get(role)})[0] for role in roles]


def _as_one(tree: Any) -> Any:
    """Scalars as those of a system with one unit."""
    return jax.tree.map(lambda value: jnp.reshape(value, 1), tree)


def _terminal_voltage(plant: Plant, voltage: Phasor, current: Phasor) -> Phasor:
    return voltage.plus(Phasor(plant.transformer.R, plant.transformer.X).times(current))


class DrivenMachine(eqx.Module):
    """The transformer joins the stator, so there is no algebraic loop."""

    plant: Plant
    controls: Controls

    @classmethod
    def at_rest(cls, plant: Plant, flow: Flow) -> tuple["DrivenMachine", State]:
        machine: Machine = plant.source
        voltage = _terminal_voltage(plant, Phasor(flow.v, 0 * flow.v), flow.current)
        v, p, q = output_of(voltage, flow.current)
        x, tm, efd = machine.steady_state(v, flow.angle + voltage.angle, p, q)
        x = jnp.concatenate([x[:1], x[1:2] + flow.slip, x[2:]])
        stator = machine.at_voltage(x, v, flow.angle + voltage.angle, efd)
        inputs = plant.gives_power * 1.0, measured(machine, x, stator), tm + machine.D * flow.slip
        controls, control_x = start_controls(_groups(plant, CONTROLS), *_as_one((*inputs, efd)))
        set_points = controls.governors.setpoint, controls.exciters.setpoint
        return cls(plant, controls), jnp.concatenate([x, control_x, *set_points])

    def _stator(self, x: State, v: Scalar, angle: Scalar) -> tuple[Stator, Axes]:
        machine, transformer = self.plant.source, self.plant.transformer
        own, efd = x[: len(machine.states)], x[-1]  # only a machine without an exciter reads efd
        axes = Axes.at(x[0] - angle)
        currents = machine.currents(
            own, v * axes.sin, v * axes.cos, efd, transformer.R, transformer.X
        )
        return machine.carrying(own, *currents, efd), axes

    def current(self, x: State, v: Scalar, angle: Scalar) -> Phasor:
        """Against the voltage's angle."""
        stator, axes = self._stator(x, v, angle)
        return Phasor(*axes.to_network(stator.id, stator.iq))

    def rates(self, x: State, v: Scalar, angle: Scalar) -> State:
        machine, controls = self.plant.source, self.controls
        own, control_x, set_points = jnp.split(x, [len(machine.states), len(x) - 2])
        stator, _ = self._stator(x, v, angle)
        offsets = Offsets(
            torque=jnp.zeros(1),
            power=set_points[0] - controls.governors.setpoint,
            voltage=set_points[1] - controls.exciters.setpoint,
        )
        tm, efd, rates = controls(control_x, _as_one(measured(machine, own, stator)), offsets)
        return jnp.concatenate([machine.rates(own, stator, tm[0], efd[0]), rates, jnp.zeros(2)])


class DrivenInverter(eqx.Module):
    plant: Plant
    inverters: Inverters

    @classmethod
    def at_rest(cls, plant: Plant, flow: Flow) -> tuple["DrivenInverter", State]:
        flow = _as_one(flow)
        far = Phasor.polar(flow.v, flow.angle)
        current = flow.current.times(Phasor.polar(1.0, flow.angle))
        near = _terminal_voltage(plant, far, current)
        meter = _metered(plant, near, far, current)._replace(slip=flow.slip)
        roles = _groups(plant, INVERTER_ROLES)
        inverters, x = start_inverters(roles, output_of(near, current), near.angle, meter)
        return cls(plant, inverters), jnp.concatenate([x, *inverters.plants.setpoint])

    def _solved(self, x: State, far: Phasor) -> tuple[Phasor, Phasor]:
        """The converter's voltage and current, each of which depends on the other."""

        def again(_: int, near: Phasor) -> Phasor:
            return _terminal_voltage(self.plant, far, self.inverters.current(x[:-2], near))

        # Written out, the passes would be fused, and each would repeat those before it.
        near = jax.lax.fori_loop(0, _PASSES, again, far)
        return near, self.inverters.current(x[:-2], near)

    def current(self, x: State, v: Scalar, angle: Scalar) -> Phasor:
        """Against the voltage's angle."""
        _, current = self._solved(x, _as_one(Phasor.polar(v, angle)))
        return Phasor(current.real[0], current.imag[0]).times(Phasor.polar(1.0, -angle))

    def rates(self, x: State, v: Scalar, angle: Scalar) -> State:
        far = _as_one(Phasor.polar(v, angle))
        near, current = self._solved(x, far)
        first = self.inverters.plants.setpoint
        offsets = Orders(x[-2] - first.p, x[-1] - first.q)
        meter = _metered(self.plant, near, far, current)
        rates = self.inverters.rates(x[:-2], near, current, meter, offsets)
        return jnp.concatenate([rates, jnp.zeros(2)])


Driven = DrivenMachine | DrivenInverter


def _metered(plant: Plant, near: Phasor, far: Phasor, current: Phasor) -> Metered:
    _, p, q = output_of(far if plant.meters_far_flow else near, current)
    frequency: Float[Array, " 1"] = _as_one(plant.source.frequency)
    return Metered(far if plant.meters_far_voltage else near, current, p, q, frequency, 0 * p)


def at_rest(plant: Plant, flow: Flow) -> tuple[Driven, State]:
    """The plant's equations, and the state in which it keeps up this flow."""
    return (DrivenMachine if "machine" in plant.devices else DrivenInverter).at_rest(plant, flow)


def state_names(plant: Plant) -> tuple[str, ...]:
    roles = ("machine", *CONTROLS, *INVERTER_ROLES)
    devices = [plant.devices[role] for role in roles if role in plant.devices]
    return (*(name for device in devices for name in device.states), *SET_POINTS)
