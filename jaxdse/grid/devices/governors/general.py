"""The general model of a gas turbine, a diesel engine or any prime mover with a PID governor."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Governor,
    Signals,
    deadband,
    delay,
    lag,
    lead_lag,
    limit,
    limit_time,
    per,
    washout,
    without_windup,
)
from jaxdse.grid.devices.parameters import Real, States, flag, parameter

_FEEDBACKS = {1: "electrical power", 0: "none", -1: "valve stroke", -2: "governor output"}
_STEP = 2.5  # limit times, in the time step by which the limiter of acceleration looks back
_TRACKING = 0.1  # s, for a controller that has no proportional gain to set its tracking time


class _States(NamedTuple):
    sensor: Real
    reset: Real
    integral: Real
    derivative: Real
    acceleration: Real
    stroke: Real
    valve: Real
    delay: Real
    delay_slope: Real
    turbine: Real
    exhaust_lead: Real
    exhaust: Real
    limiter: Real


def _tracking_rate(KP: Real, KI: Real) -> Real:
    """How fast, in 1/s, the integral of a controller that is not selected follows the stroke."""
    return jnp.where(KP > 0, per(KI, KP), 1 / _TRACKING)


class GGOV1(Governor):
    """The lowest of three controllers sets the fuel stroke, within Vmin and Vmax.

        speed:         (Kpgov + Kigov / s + sKdgov / (1 + sTdgov)) · error
        load:          (Kpload + Kiload / s) · (Ldref / Kturb + Wfnl - exhaust)
        acceleration:  the stroke rises no faster than Ka (Aset - s omega / (1 + sTa))

        error = R (reference - feedback) + reset - (omega - 1),  beyond ±db, within minerr, maxerr
        reset = Kimw / s · (pref - p / (1 + sTpelec)),  within ±1.1 R
        valve = stroke / (1 + sTact),  at a rate within Rclose and Ropen
        pm = Kturb (1 + sTc) / (1 + sTb) · exp(-sTeng) · (fuel - Wfnl) - max(Dm, 0) (omega - 1)
        exhaust = (1 + sTsa) / (1 + sTsb) / (1 + sTfload) · fuel omega^min(Dm, 0)

    Rselect picks the feedback: the sensed power with 1, none with 0, the valve with -1 and the
    stroke with -2. The fuel is the valve's position, times omega if Flag is 1. An integral follows
    the stroke while its controller is not selected, and the load limiter's moves at a rate within
    Rdown and Rup. A limiter without gain is off. Time constants are in seconds, and the rest is
    per unit on Trate, in MW, or on the machine's base if that is zero.
    """

    Rselect: Real = parameter("code", "finite", 1.0)
    Flag: Real = flag(0.0)
    R: Real = parameter("pu", "not negative")
    Tpelec: Real = parameter("s", "not negative")
    maxerr: Real = parameter("pu", "not negative")
    minerr: Real = parameter("pu", "not positive")
    Kpgov: Real = parameter("pu", "not negative")
    Kigov: Real = parameter("1/s", "not negative")
    Kdgov: Real = parameter("s", "finite", 0.0)
    Tdgov: Real = parameter("s", "not negative", 0.0)
    Vmax: Real = parameter("pu")
    Vmin: Real = parameter("pu")
    Tact: Real = parameter("s", "not negative")
    Kturb: Real = parameter("pu", "positive")
    Wfnl: Real = parameter("pu")
    Tb: Real = parameter("s", "not negative")
    Tc: Real = parameter("s", "finite", 0.0)
    Teng: Real = parameter("s", "not negative", 0.0)
    Tfload: Real = parameter("s", "not negative")
    Kpload: Real = parameter("pu", "not negative")
    Kiload: Real = parameter("1/s", "not negative")
    Ldref: Real = parameter("pu")
    Dm: Real = parameter("pu", "finite", 0.0)
    Ropen: Real = parameter("pu/s", "not negative")
    Rclose: Real = parameter("pu/s", "not positive")
    Kimw: Real = parameter("1/s", "not negative", 0.0)
    Aset: Real = parameter("pu/s", "not negative")
    Ka: Real = parameter("pu", "not negative")
    Ta: Real = parameter("s", "not negative")
    Trate: Real = parameter("MW", "not negative", 0.0)
    db: Real = parameter("pu", "not negative", 0.0)
    Tsa: Real = parameter("s", "finite", 0.0)
    Tsb: Real = parameter("s", "not negative", 0.0)
    Rup: Real = parameter("pu/s", "not negative", 99.0)
    Rdown: Real = parameter("pu/s", "not positive", -99.0)

    states: ClassVar = tuple(f"governor_{name}" for name in _States._fields)
    ordered: ClassVar = (("Vmax", "Vmin"),)

    def _size(self, signals: Signals) -> Real:
        """The turbine's base over the machine's."""
        return jnp.where(self.Trate > 0, self.Trate / signals.mva, 1)

    def _fuel_for(self, power: Real) -> Real:
        return power / self.Kturb + self.Wfnl

    def _heat(self, fuel: Real, signals: Signals) -> Real:
        return fuel * jnp.exp(jnp.minimum(self.Dm, 0) * jnp.log1p(signals.slip))

    def _droop(self, wanted: Real, sensed: Real, valve: Real, stroke: Real) -> Real:
        position = jnp.where(self.Rselect == -1, valve, stroke)
        gap = jnp.where(self.Rselect == 1, wanted - sensed, self._fuel_for(wanted) - position)
        return jnp.where(self.Rselect == 0, 0, self.R * gap)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        size, zero = self._size(signals), jnp.zeros_like(output)
        power = output / size + jnp.maximum(self.Dm, 0) * signals.slip
        fuel = self._fuel_for(power)
        valve = fuel / (1 + self.Flag * signals.slip)
        heat, sensed = self._heat(fuel, signals), signals.p / size
        reach = jnp.maximum(self.Ldref, self.Kturb * (heat - self.Wfnl))
        governor = self._admitting("Vmin", "Vmax", valve).replace(Ldref=reach)
        headroom = self._fuel_for(reach) - heat
        x = _States(
            sensor=sensed,
            reset=signals.slip - self._droop(sensed, sensed, valve, valve),
            integral=valve,
            derivative=zero,
            acceleration=signals.slip,
            stroke=valve,
            valve=valve,
            delay=power,
            delay_slope=zero,
            turbine=power,
            exhaust_lead=heat,
            exhaust=heat,
            limiter=valve + jnp.where(self.Kpload > 0, 0, self.Kiload * _TRACKING * headroom),
        )
        return governor, list(x), signals.p

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        state, size = _States(*x), self._size(signals)
        fuel = state.valve * (1 + self.Flag * signals.slip)

        sensed, sensor_rate = lag(state.sensor, signals.p / size, self.Tpelec)
        wanted, most_reset = setpoint / size, jnp.maximum(1.1 * self.R, jnp.abs(state.reset))
        resetting = self.Kimw * (wanted - sensed)
        reset_rate = without_windup(state.reset, resetting, -most_reset, most_reset)
        error = self._droop(wanted, sensed, state.valve, state.stroke) + state.reset - signals.slip
        error = limit(deadband(error, -self.db, self.db), self.minerr, self.maxerr)
        derivative, derivative_rate = washout(state.derivative, error, self.Kdgov, self.Tdgov)
        by_speed = self.Kpgov * error + state.integral + derivative

        heat = self._heat(fuel, signals)
        heat, exhaust_lead_rate = lead_lag(state.exhaust_lead, heat, self.Tsa, self.Tsb)
        exhaust, exhaust_rate = lag(state.exhaust, heat, self.Tfload)
        headroom = self._fuel_for(self.Ldref) - exhaust
        by_load = self.Kpload * headroom + state.limiter

        _, acceleration = lag(state.acceleration, signals.slip, self.Ta)
        by_acceleration = state.stroke + self.Ka * _STEP * limit_time() * (self.Aset - acceleration)

        ceiling = jnp.minimum(
            jnp.where(self.Kpload + self.Kiload > 0, by_load, self.Vmax),
            jnp.where(self.Ka * self.Aset > 0, by_acceleration, self.Vmax),
        )
        stroke = limit(limit(by_speed, -jnp.inf, ceiling), self.Vmin, self.Vmax)
        speed_tracking = _tracking_rate(self.Kpgov, self.Kigov) * (stroke - by_speed)
        load_tracking = _tracking_rate(self.Kpload, self.Kiload) * (stroke - by_load)
        limiter_rate = limit(self.Kiload * headroom + load_tracking, self.Rdown, self.Rup)
        servo = (stroke - state.valve) / jnp.maximum(self.Tact, _STEP * limit_time())

        burning = self.Kturb * (fuel - self.Wfnl)
        delayed, delay_rates = delay(
            jnp.stack([state.delay, state.delay_slope]), burning, self.Teng
        )
        power, turbine_rate = lead_lag(state.turbine, delayed, self.Tc, self.Tb)
        rates = _States(
            sensor=sensor_rate,
            reset=reset_rate,
            integral=self.Kigov * error + speed_tracking,
            derivative=derivative_rate,
            acceleration=acceleration,
            stroke=(stroke - state.stroke) / (_STEP * limit_time()),
            valve=limit(servo, self.Rclose, self.Ropen),
            delay=delay_rates[0],
            delay_slope=delay_rates[1],
            turbine=turbine_rate,
            exhaust_lead=exhaust_lead_rate,
            exhaust=exhaust_rate,
            limiter=limiter_rate,
        )
        return size * (power - jnp.maximum(self.Dm, 0) * signals.slip), list(rates)

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        if float(self.Rselect) not in _FEEDBACKS:
            known = ", ".join(f"{code} ({name})" for code, name in _FEEDBACKS.items())
            yield f"Rselect is {float(self.Rselect):g}, but must be one of {known}"
