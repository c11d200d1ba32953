"""A whole case as one differential equation: the network solved, and then every device's rates."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxdse.accelerate.joining import joined
from jaxdse.grid.devices.groups import Group, size
from jaxdse.grid.devices.inverters.signals import Orders
from jaxdse.grid.devices.machines import Axes, Stator
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.banks import State, split
from jaxdse.grid.dynamics.controls import Controls, Offsets, PerMachine, measured
from jaxdse.grid.dynamics.inverters import Inverters
from jaxdse.grid.dynamics.multimachine import MultiMachine, Network
from jaxdse.grid.dynamics.ports import Ports, Transfer, product
from jaxdse.numerics.fixed_points import fixed_point

Injections = Float[Array, " 2*ports"]  # the real parts, then the imaginary parts


class Stage(NamedTuple):
    """What events change, in one stage or in each."""

    network: Network
    to_buses: Complex[Array, "*stages buses machines"]
    transfer: Transfer | None
    offsets: Offsets
    orders: Orders  # additions to the inverters' references
    online: Bool[Array, "*stages machines+inverters"]
    moving: Bool[Array, "*stages n"] | None  # false for the states of units that are tripped


class Outside(NamedTuple):
    """What currents from further sources add to the machines' currents and the ports' voltages."""

    pushed: Phasor
    voltage: Phasor


class Solution(NamedTuple):
    """The network at one instant."""

    stator: Stator
    emf: Phasor
    voltage: Phasor  # at the ports
    injections: Injections
    converged: Bool[Array, ""]

    def bus_voltage(self, stage: Stage) -> Complex[Array, " buses"]:
        voltage = stage.to_buses @ jax.lax.complex(*self.emf)
        if stage.transfer is None:
            return voltage
        return voltage + stage.transfer.to_buses @ jax.lax.complex(*jnp.split(self.injections, 2))


class Response(NamedTuple):
    rates: State
    tm: PerMachine
    efd: PerMachine
    inverter_voltage: Phasor
    inverter_current: Phasor


class System(eqx.Module):
    """The state is the machines', then their controls' and the inverters'."""

    machines: MultiMachine
    controls: Controls
    inverters: Inverters | None
    ports: Ports | None
    stages: Stage
    x0: State
    injections0: Injections
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def groups(self) -> list[Sequence[Group]]:
        """Those of each role, in the order of the state."""
        roles: list[Sequence[Group]] = [self.machines.groups]
        roles += [bank.groups for bank in self.controls.banks]
        if (inverters := self.inverters) is not None:
            roles += [inverters.converters, inverters.plants.groups, inverters.electricals.groups]
        return roles

    def stage(self, number: int | Int[Array, ""]) -> Stage:
        return jax.tree.map(lambda rows: rows[number], self.stages)

    def _split(self, x: State) -> list[State]:
        controls = sum(bank.size for bank in self.controls.banks)
        return split(x, [size(self.machines.groups), controls, 0])

    def solve(
        self, x: State, stage: Stage, guess: Injections, outside: Outside | None = None
    ) -> Solution:
        """The network, from a guess at the currents that depend on their own voltage."""
        machine_x, _, inverter_x = self._split(x)
        ports, transfer = self.ports, stage.transfer
        # XLA would repeat a sine or a cosine at each of its uses, but not an exponential.
        turn = jnp.exp(1j * machine_x[: len(self.machines.labels)])
        machines_on = machine_x, stage.network, Axes(turn.imag, turn.real)
        if ports is None or transfer is None:
            emf = self.machines.emf(*machines_on, outside and outside.pushed)
            stator = self.machines.stator_on(*machines_on, outside and outside.pushed)
            return Solution(stator, emf, Phasor(guess, guess), guess, jnp.array(True))

        def pushed(injections: Injections) -> Phasor:
            own = Phasor(*jnp.split(transfer.to_machines @ injections, 2))
            return own.plus(outside.pushed) if outside else own

        def emf_under(injections: Injections) -> Phasor:
            return self.machines.emf(*machines_on, pushed(injections))

        def voltage_under(injections: Injections) -> Phasor:
            own = Phasor(*jnp.split(transfer.from_ports @ injections, 2))
            own = own.plus(outside.voltage) if outside else own
            return product(transfer.from_emfs, emf_under(injections)).plus(own)

        # The voltages are linear in the injections, so the machines' part is worked out once.
        unfed, rise = jax.linearize(voltage_under, jnp.zeros_like(guess))

        def drawn(injections: Injections) -> Injections:
            voltage = unfed.plus(rise(injections))
            current = ports.from_loads(voltage, transfer) if ports.has_loads else voltage.scaled(0)
            if self.inverters is not None:
                delivered = self.inverters.current(inverter_x, ports.terminal(voltage))
                current = current.plus(ports.from_inverters(delivered, transfer))
            return jnp.concatenate(current)

        injections, converged = fixed_point(drawn, jax.lax.stop_gradient(guess))
        stator = self.machines.stator_on(*machines_on, pushed(injections))
        voltage = unfed.plus(rise(injections))
        return Solution(stator, emf_under(injections), voltage, injections, converged)

    def respond(self, x: State, solution: Solution, stage: Stage) -> Response:
        machine_x, control_x, inverter_x = self._split(x)
        signals = self.machines.each(measured, machine_x, solution.stator)
        tm, efd, control_rates = self.controls(control_x, signals, stage.offsets)
        rates = [self.machines.driven(machine_x, solution.stator, tm, efd), control_rates]
        voltage = current = Phasor(jnp.zeros(0), jnp.zeros(0))
        if self.inverters is not None:
            assert self.ports is not None and stage.transfer is not None
            voltage = self.ports.terminal(solution.voltage)
            current = self.inverters.current(inverter_x, voltage).scaled(stage.transfer.rating > 0)
            meter = self.ports.metered(solution.voltage, current, stage.transfer)
            rates.append(self.inverters.rates(inverter_x, voltage, current, meter, stage.orders))
        whole = joined(rates)
        if stage.moving is not None:
            whole = jnp.where(stage.moving, whole, 0)
        return Response(whole, tm, efd, voltage, current)

    def undisturbed_rates(self, x: State) -> State:
        stage = self.stage(0)
        return self.respond(x, self.solve(x, stage, self.injections0), stage).rates
