"""Sources of current that follow the angle of their terminal voltage."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    lag,
    limit,
    per,
    without_windup,
)
from jaxdse.grid.devices.inverters.signals import (
    WEAK,
    Currents,
    Output,
    angle_error,
)
from jaxdse.grid.devices.loads import Mix
from jaxdse.grid.devices.parameters import Device, Real, States, flag, parameter
from jaxdse.grid.devices.phasors import Phasor

_MEMORY = 0.02  # s, over which the converter remembers the voltage's angle
_NO_LIMIT = 999.0


class Converter(Device):
    """What all converters share.

    Attributes:
        mva: The rating, in MVA, which is the base of every per-unit value of the plant.
        kv: The rated voltage, line to line, in kV. Zero means unknown.
        frequency: The nominal frequency, in Hz.
    """

    mva: Real = parameter("MVA", "positive")
    kv: Real = parameter("kV", "not negative", 0.0)
    frequency: Real = parameter("Hz", "positive")

    @abc.abstractmethod
    def start(self, output: Output, angle: Real) -> tuple[Self, list[Real], Currents]:
        """The converter (its limits widened if need be), its states and its commands, at rest."""

    @abc.abstractmethod
    def current(self, x: States, voltage: Phasor) -> Phasor:
        """What it delivers."""

    @abc.abstractmethod
    def rates(self, x: States, commands: Currents, voltage: Phasor) -> list[Real]: ...


class REGCA1(Converter):
    """A converter whose currents lag their commands, with WECC's logic for low and high voltage.

        ip = ipcmd / (1 + sTg),  rising no faster than Rrpwr
        iq = iqcmd / (1 + sTg),  rising no faster than Iqrmax if it started above zero, and
                                 falling no faster than Iqrmin if it started below
        active = ip · (0 at Lvpnt0, rising to 1 at Lvpnt1)
        reactive = max(iq - Khv max(v - Volim, 0), Iolim)

    With Lvplsw = 1, ip has a ceiling while v / (1 + sTfltr) is below Brkpt: it falls from Lvpl1
    there to 0 at Zerox. The current is aligned with the terminal voltage. Below 0.4 pu it leans
    more and more on that voltage's angle of the last 20 ms, since behind a bolted fault there is no
    angle to align with. Time constants are in seconds, rates in pu/s, and the rest is per unit.
    """

    Lvplsw: Real = flag(0.0)
    Tg: Real = parameter("s", "positive")
    Rrpwr: Real = parameter("pu/s", "positive")
    Brkpt: Real = parameter("pu")
    Zerox: Real = parameter("pu")
    Lvpl1: Real = parameter("pu")
    Volim: Real = parameter("pu")
    Lvpnt1: Real = parameter("pu")
    Lvpnt0: Real = parameter("pu")
    Iolim: Real = parameter("pu")
    Tfltr: Real = parameter("s", "not negative")
    Khv: Real = parameter("pu", "not negative")
    Iqrmax: Real = parameter("pu/s", "not negative", _NO_LIMIT)
    Iqrmin: Real = parameter("pu/s", "not positive", -_NO_LIMIT)

    states: ClassVar = tuple(
        f"converter_{name}" for name in ("active", "reactive", "sensor", "angle", "first_reactive")
    )
    ordered: ClassVar = (("Brkpt", "Zerox"), ("Lvpnt1", "Lvpnt0"))

    def _absorbed(self, v: Real) -> Real:
        return self.Khv * jnp.maximum(v - self.Volim, 0)

    def _is_capped(self, v: Real) -> Real:
        return (self.Lvplsw == 1) & (v < self.Brkpt)

    def start(self, output: Output, angle: Real) -> tuple[Self, list[Real], Currents]:
        v, p, q = output
        ip = per(p / v, _ramp(v, self.Lvpnt0, self.Lvpnt1))
        iq = q / v + self._absorbed(v)
        needed = per(ip, _ramp(v, self.Zerox, self.Brkpt))
        Lvpl1 = jnp.where(self._is_capped(v), jnp.maximum(self.Lvpl1, needed), self.Lvpl1)
        converter = self.replace(Iolim=jnp.minimum(self.Iolim, q / v), Lvpl1=Lvpl1)
        return converter, [ip, iq, v, angle, iq], Currents(ip, iq)

    def current(self, x: States, voltage: Phasor) -> Phasor:
        v = voltage.size
        active = x[0] * _ramp(v, self.Lvpnt0, self.Lvpnt1)
        reactive = limit(x[1] - self._absorbed(v), self.Iolim, jnp.inf)
        direction = voltage.plus(Phasor.polar(jnp.maximum(WEAK - v, 0), x[3]))
        return Phasor(active, -reactive).times(direction.scaled(1 / direction.size))

    def rates(self, x: States, commands: Currents, voltage: Phasor) -> list[Real]:
        sensed, sensor_rate = lag(x[2], voltage.size, self.Tfltr)
        ceiling = self.Lvpl1 * _ramp(sensed, self.Zerox, self.Brkpt)
        cap = jnp.where(self._is_capped(sensed), ceiling, _NO_LIMIT)
        active_rate = jnp.minimum((commands.active - x[0]) / self.Tg, self.Rrpwr)
        active_rate = without_windup(x[0], active_rate, -_NO_LIMIT, cap)
        fastest_fall = jnp.where(x[4] < 0, self.Iqrmin, -jnp.inf)
        fastest_rise = jnp.where(x[4] > 0, self.Iqrmax, jnp.inf)
        reactive_rate = limit((commands.reactive - x[1]) / self.Tg, fastest_fall, fastest_rise)
        angle_rate = angle_error(voltage, x[3]) / _MEMORY
        return [active_rate, reactive_rate, sensor_rate, angle_rate, jnp.zeros_like(sensed)]


def _ramp(v: Real, low: Real, high: Real) -> Real:
    """0 up to `low`, and 1 from `high` on."""
    return jnp.where(v >= high, 1, jnp.maximum(per(v - low, high - low), 0))


class ConstantPower(Converter):
    """A source that keeps its first P and Q, and gives way below 0.7 pu as a load does.

        I = conj((p + jq) / V)

    It stands in for a source whose model is lacking.
    """

    states: ClassVar = ("held_p", "held_q", "held_v")

    def start(self, output: Output, angle: Real) -> tuple[Self, list[Real], Currents]:
        v, p, q = output
        return self, [p, q, v], Currents(p / v, q / v)

    def current(self, x: States, voltage: Phasor) -> Phasor:
        p, q, first_v = x
        admittance = Mix(current=0, power=1).admittance(voltage.size, first_v) / first_v**2
        return Phasor(p, -q).times(voltage).scaled(admittance)

    def rates(self, x: States, commands: Currents, voltage: Phasor) -> list[Real]:
        return list(jnp.zeros_like(x))
