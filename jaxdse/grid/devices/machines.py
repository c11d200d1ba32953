"""Synchronous machines, per unit on their own base, in real arithmetic.

Signs follow Sauer and Pai, "Power System Dynamics and Stability" (1998): q leads d, delta is the
angle of the q axis, and id is positive in a machine that delivers reactive power. A 1 in a name
marks a transient quantity and a 2 a subtransient one. Stator transients are neglected.
"""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdse.grid.devices.parameters import Device, Real, States, parameter


class Axes(NamedTuple):
    """A rotor's axes, by the sine and cosine of its angle."""

    sin: Real
    cos: Real

    @classmethod
    def at(cls, delta: Real) -> "Axes":
        return cls(jnp.sin(delta), jnp.cos(delta))

    def to_rotor(self, real: Real, imaginary: Real) -> tuple[Real, Real]:
        return real * self.sin - imaginary * self.cos, real * self.cos + imaginary * self.sin

    def to_network(self, d: Real, q: Real) -> tuple[Real, Real]:
        return d * self.sin + q * self.cos, q * self.sin - d * self.cos


def to_rotor(real: Real, imaginary: Real, delta: Real) -> tuple[Real, Real]:
    """The d and q parts of a phasor."""
    return Axes.at(delta).to_rotor(real, imaginary)


def to_network(d: Real, q: Real, delta: Real) -> tuple[Real, Real]:
    """The real and imaginary parts of a phasor."""
    return Axes.at(delta).to_network(d, q)


class Stator(NamedTuple):
    """Terminal voltage and outgoing current on the rotor's axes."""

    vd: Real
    vq: Real
    id: Real
    iq: Real

    @property
    def p(self) -> Real:
        return self.vd * self.id + self.vq * self.iq

    @property
    def q(self) -> Real:
        return self.vq * self.id - self.vd * self.iq


class SteadyState(NamedTuple):
    x: States
    tm: Real
    efd: Real


class Machine(Device):
    """What all machines share: a rotor, and an emf behind the stator's impedance.

        d delta/dt = 2 pi frequency (omega - 1)      vd = ed - Rs id + Xq iq
        2H d omega/dt = tm - te - D (omega - 1)      vq = eq - Rs iq - Xd id

    `delta` is in radians, and the other states are per unit on the machine's base. The state `x`
    has the entries named in `states` along its first axis. Only a classical machine needs `efd` in
    the stator's equations, where it is the emf.

    Attributes:
        mva: The rating, in MVA, which is the base of every per-unit value.
        kv: The rated voltage, line to line, in kV. Zero means unknown.
        frequency: The nominal frequency, in Hz.
        H: The inertia constant, in seconds.
        D: The damping, in pu of torque for each pu of speed.
        Rs: The stator's resistance, in pu.
    """

    mva: Real = parameter("MVA", "positive")
    kv: Real = parameter("kV", "not negative", 0.0)
    frequency: Real = parameter("Hz", "positive")
    H: Real = parameter("s", "positive or inf")
    D: Real = parameter("pu", "finite", 0.0)
    Rs: Real = parameter("pu", "not negative", 0.0)

    @property
    @abc.abstractmethod
    def reactances(self) -> tuple[Real, Real]:
        """The d and q reactances between the emf and the terminal."""

    @abc.abstractmethod
    def emf(self, x: States, efd: Real | None = None) -> tuple[Real, Real]:
        """The d and q parts of the internal voltage."""

    @abc.abstractmethod
    def field_current(self, x: States, stator: Stator) -> Real:
        """Xad ifd, which equals efd at rest."""

    @abc.abstractmethod
    def _flux_rates(self, x: States, stator: Stator, efd: Real) -> list[Real]: ...

    @abc.abstractmethod
    def _rest(self, v: Real, p: Real, q: Real) -> tuple[Real, Stator, list[Real]]:
        """The angle from the terminal voltage to the q axis, the stator and the fluxes."""

    def at_current(self, x: States, ir: Real, ii: Real, efd: Real | None = None) -> Stator:
        """The stator, when the terminal current is ir + j ii."""
        return self.carrying(x, *to_rotor(ir, ii, x[0]), efd)

    def carrying(self, x: States, id: Real, iq: Real, efd: Real | None = None) -> Stator:
        """The stator, when its currents on the rotor's axes are id and iq."""
        (ed, eq), (Xd, Xq) = self.emf(x, efd), self.reactances
        return Stator(ed - self.Rs * id + Xq * iq, eq - self.Rs * iq - Xd * id, id, iq)

    def at_voltage(self, x: States, v: Real, theta: Real, efd: Real | None = None) -> Stator:
        """The stator, when the terminal voltage has magnitude v and angle theta."""
        vd, vq = v * jnp.sin(x[0] - theta), v * jnp.cos(x[0] - theta)
        return Stator(vd, vq, *self.currents(x, vd, vq, efd))

    def currents(
        self, x: States, vd: Real, vq: Real, efd: Real | None, R: Any = 0.0, X: Any = 0.0
    ) -> tuple[Real, Real]:
        # id and iq, when vd and vq are the voltage beyond a further impedance R + jX.
        (ed, eq), (Xd, Xq) = self.emf(x, efd), self.reactances
        R, Xd, Xq = self.Rs + R, Xd + X, Xq + X
        scale = 1 / (R**2 + Xd * Xq)
        return scale * (R * (ed - vd) + Xq * (eq - vq)), scale * (R * (eq - vq) - Xd * (ed - vd))

    def torque(self, stator: Stator) -> Real:
        """The electrical torque: the power that crosses the air gap."""
        return stator.p + self.Rs * (stator.id**2 + stator.iq**2)

    def rates(self, x: States, stator: Stator, tm: Real, efd: Real) -> States:
        """dx/dt, under mechanical torque tm and field voltage efd."""
        slip = x[1] - 1
        acceleration = (tm - self.torque(stator) - self.D * slip) / (2 * self.H)
        fluxes = self._flux_rates(x, stator, efd)
        return jnp.stack([2 * np.pi * self.frequency * slip, acceleration, *fluxes])

    def steady_state(self, v: Real, theta: Real, p: Real, q: Real) -> SteadyState:
        """The state and the inputs that deliver p + jq at the voltage v∠theta, at rest."""
        angle, stator, fluxes = self._rest(v, p, q)
        x = jnp.stack([theta + angle, jnp.ones_like(angle), *fluxes])
        return SteadyState(x, self.torque(stator), self.field_current(x, stator))

    def _behind(self, stator: Stator, Xd: Real, Xq: Real) -> tuple[Real, Real]:
        """The q and d parts of the voltage behind these reactances."""
        vd, vq, id, iq = stator
        return vq + self.Rs * iq + Xd * id, vd + self.Rs * id - Xq * iq

    def _aligned(self, v: Real, p: Real, q: Real, X: Real) -> tuple[Real, Stator]:
        """The load angle and the stator, if the q axis lies along V + (Rs + jX) I."""
        ir, ii = p / v, -q / v
        angle = jnp.arctan2(X * ir + self.Rs * ii, v + self.Rs * ir - X * ii)
        return angle, Stator(v * jnp.sin(angle), v * jnp.cos(angle), *to_rotor(ir, ii, angle))


class Classical(Machine):
    """A constant emf, `efd`, behind the transient reactance Xd1, in pu.

        vd = -Rs id + Xd1 iq        vq = efd - Rs iq - Xd1 id

    With an infinite H it is an infinite bus.
    """

    Xd1: Real = parameter("pu", "positive")

    states: ClassVar = ("delta", "omega")

    @property
    def reactances(self) -> tuple[Real, Real]:
        return self.Xd1, self.Xd1

    def emf(self, x: States, efd: Real | None = None) -> tuple[Real, Real]:
        if efd is None:
            raise TypeError("The emf of a classical machine is its efd, which was not given.")
        return jnp.zeros_like(efd), efd

    def field_current(self, x: States, stator: Stator) -> Real:
        return stator.vq + self.Rs * stator.iq + self.Xd1 * stator.id

    def _flux_rates(self, x: States, stator: Stator, efd: Real) -> list[Real]:
        return []

    def _rest(self, v: Real, p: Real, q: Real) -> tuple[Real, Stator, list[Real]]:
        return *self._aligned(v, p, q, self.Xd1), []


class TwoAxis(Machine):
    """A field winding, and one damper winding on the q axis.

        Td01 d eq1/dt = efd - eq1 - (Xd - Xd1) id
        Tq01 d ed1/dt = -ed1 + (Xq - Xq1) iq

    A 1 in a name stands for a prime. Xd and Xq are the synchronous reactances and Xd1 and Xq1 the
    transient ones, in pu. Td01 and Tq01 are the open-circuit time constants, in seconds.
    """

    Xd: Real = parameter("pu", "positive")
    Xq: Real = parameter("pu", "positive")
    Xd1: Real = parameter("pu", "positive")
    Xq1: Real = parameter("pu", "positive")
    Td01: Real = parameter("s", "positive")
    Tq01: Real = parameter("s", "positive")

    states: ClassVar[tuple[str, ...]] = ("delta", "omega", "eq1", "ed1")
    ordered: ClassVar[tuple[tuple[str, ...], ...]] = (("Xd", "Xd1"), ("Xq", "Xq1"))

    @property
    def reactances(self) -> tuple[Real, Real]:
        return self.Xd1, self.Xq1

    def emf(self, x: States, efd: Real | None = None) -> tuple[Real, Real]:
        return x[3], x[2]

    def field_current(self, x: States, stator: Stator) -> Real:
        return x[2] + (self.Xd - self.Xd1) * stator.id

    def _damper_current(self, x: States, stator: Stator) -> Real:
        return x[3] - (self.Xq - self.Xq1) * stator.iq

    def _flux_rates(self, x: States, stator: Stator, efd: Real) -> list[Real]:
        field, damper = self.field_current(x, stator), self._damper_current(x, stator)
        return [(efd - field) / self.Td01, -damper / self.Tq01]

    def _rest(self, v: Real, p: Real, q: Real) -> tuple[Real, Stator, list[Real]]:
        angle, stator = self._aligned(v, p, q, self.Xq)
        return angle, stator, [*self._behind(stator, self.Xd1, self.Xq1)]


def simplified(machine: Machine, model: type[Machine]) -> Machine:
    """The machine as a simpler model, or itself if it is as simple already."""
    if len(machine.states) <= len(model.states):
        return machine
    values = machine.values()
    # A salient-pole rotor has no slow winding on its q axis.
    values = {"Xq1": values.get("Xq"), "Tq01": values.get("Tq02")} | values
    return model(**{name: values[name] for name in values if name in model.__dataclass_fields__})


def inertia_shares(machines: Iterable[Machine]) -> Float[np.ndarray, " machines"]:
    """Each one's weight in the centre of inertia. Infinite buses have all of it."""
    inertia = np.array([float(machine.H) * float(machine.mva) for machine in machines])
    weights = np.isinf(inertia) if np.isinf(inertia).any() else inertia
    return weights / weights.sum()
