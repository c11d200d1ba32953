"""The control of a whole inverter plant, at its point of connection."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxdse.grid.devices.blocks import (
    deadband,
    lag,
    lead_lag,
    limit,
    limited_pi,
)
from jaxdse.grid.devices.inverters.signals import (
    Metered,
    Orders,
    angle_error,
)
from jaxdse.grid.devices.parameters import Device, Real, States, flag, parameter
from jaxdse.grid.devices.phasors import Phasor


class _States(NamedTuple):
    sensor: Real
    reactive_integral: Real
    lead: Real
    angle: Real
    frequency: Real
    power_sensor: Real
    active_integral: Real
    order: Real


class REPCA1(Device):
    """Holds a reactive power or a voltage, and lets the active power droop with frequency.

        held = q if RefFlag is 0; else v + Kc q if VCFlag is 0; else |V - (Rc + jXc) I|
        error = reference - held / (1 + sTfltr),  beyond dbd1 and dbd2, within emin and emax
        qorder = (1 + sTft) / (1 + sTfv) · (Kp + Ki / s) · error,  within Qmin and Qmax

        droop = -df beyond fdbd1 and fdbd2,  times Dup at low frequency and Ddn at high
        error = pref - p / (1 + sTp) + droop,  within femin and femax
        porder = (Kpg + Kig / s) / (1 + sTg) · error,  within Pmin and Pmax

    With FFlag = 0 the active order is pref itself. The reactive integral is frozen while v is below
    Vfrz. `Generator` says at which bus and on which branch the plant is metered. The frequency df
    is the rate of that bus's angle, through the lags Tfreq and Tfreq2, which no dyr record holds.
    Time constants are in seconds, and the rest is per unit.
    """

    VCFlag: Real = flag(0.0)
    RefFlag: Real = flag(0.0)
    FFlag: Real = flag(0.0)
    Tfltr: Real = parameter("s", "not negative")
    Kp: Real = parameter("pu")
    Ki: Real = parameter("1/s")
    Tft: Real = parameter("s", "finite", 0.0)
    Tfv: Real = parameter("s", "not negative")
    Vfrz: Real = parameter("pu", "finite", 0.0)
    Rc: Real = parameter("pu", "finite", 0.0)
    Xc: Real = parameter("pu", "finite", 0.0)
    Kc: Real = parameter("pu", "finite", 0.0)
    emax: Real = parameter("pu", "not negative")
    emin: Real = parameter("pu", "not positive")
    dbd1: Real = parameter("pu", "not positive", 0.0)
    dbd2: Real = parameter("pu", "not negative", 0.0)
    Qmax: Real = parameter("pu")
    Qmin: Real = parameter("pu")
    Kpg: Real = parameter("pu")
    Kig: Real = parameter("1/s")
    Tp: Real = parameter("s", "not negative")
    fdbd1: Real = parameter("pu", "not positive", 0.0)
    fdbd2: Real = parameter("pu", "not negative", 0.0)
    femax: Real = parameter("pu", "not negative")
    femin: Real = parameter("pu", "not positive")
    Pmax: Real = parameter("pu")
    Pmin: Real = parameter("pu")
    Tg: Real = parameter("s", "not negative")
    Ddn: Real = parameter("pu")
    Dup: Real = parameter("pu")
    Tfreq: Real = parameter("s", "positive", 0.04)
    Tfreq2: Real = parameter("s", "not negative", 0.0)

    states: ClassVar = tuple(f"plant_{name}" for name in _States._fields)
    ordered: ClassVar = (("Qmax", "Qmin"), ("Pmax", "Pmin"))

    def _held(self, meter: Metered) -> Real:
        drop = meter.current.times(Phasor(-self.Rc, -self.Xc))
        compensated = meter.voltage.plus(drop).size
        voltage = jnp.where(self.VCFlag == 1, compensated, meter.voltage.size + self.Kc * meter.q)
        return jnp.where(self.RefFlag == 1, voltage, meter.q)

    def _droop(self, slip: Real) -> Real:
        shortfall = deadband(-slip, self.fdbd1, self.fdbd2)
        return jnp.where(shortfall > 0, self.Dup, self.Ddn) * shortfall

    def start(self, orders: Orders, meter: Metered) -> tuple[Self, list[Real], Orders]:
        follows = self.FFlag == 1
        control = self._admitting("Qmin", "Qmax", orders.q)
        control = control._admitting("Pmin", "Pmax", jnp.where(follows, orders.p, self.Pmax))
        held = self._held(meter)
        angle = meter.voltage.angle - 2 * np.pi * meter.frequency * meter.slip * self.Tfreq
        x = _States(held, orders.q, orders.q, angle, meter.slip, meter.p, orders.p, orders.p)
        pref = jnp.where(follows, meter.p - self._droop(meter.slip), orders.p)
        return control, list(x), Orders(pref, held)

    def __call__(self, x: States, reference: Orders, meter: Metered) -> tuple[Orders, list[Real]]:
        state = _States(*x)
        held, sensor_rate = lag(state.sensor, self._held(meter), self.Tfltr)
        error = limit(deadband(reference.q - held, self.dbd1, self.dbd2), self.emin, self.emax)
        q, q_rate = limited_pi(
            state.reactive_integral, error, self.Kp, self.Ki, self.Qmin, self.Qmax
        )
        q, lead_rate = lead_lag(state.lead, q, self.Tft, self.Tfv)

        angle_rate = angle_error(meter.voltage, state.angle) / self.Tfreq
        turning = angle_rate / (2 * np.pi * meter.frequency)
        slip, frequency_rate = lag(state.frequency, turning, self.Tfreq2)
        sensed, power_sensor_rate = lag(state.power_sensor, meter.p, self.Tp)
        error = limit(reference.p - sensed + self._droop(slip), self.femin, self.femax)
        p, p_rate = limited_pi(
            state.active_integral, error, self.Kpg, self.Kig, self.Pmin, self.Pmax
        )
        p, order_rate = lag(state.order, p, self.Tg)

        rates = _States(
            sensor=sensor_rate,
            reactive_integral=jnp.where(meter.voltage.size < self.Vfrz, 0, q_rate),
            lead=lead_rate,
            angle=angle_rate,
            frequency=frequency_rate,
            power_sensor=power_sensor_rate,
            active_integral=self.FFlag * p_rate,
            order=self.FFlag * order_rate,
        )
        return Orders(jnp.where(self.FFlag == 1, p, reference.p), q), list(rates)
