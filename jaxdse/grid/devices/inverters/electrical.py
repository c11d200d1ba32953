"""The controls that turn orders of power into commands of current."""

import itertools
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    deadband,
    lag,
    limit,
    limit_time,
    limited_lag,
    limited_pi,
    per,
)
from jaxdse.grid.devices.inverters.signals import (
    Currents,
    Orders,
    Output,
)
from jaxdse.grid.devices.parameters import Device, Real, States, flag, magnitude, parameter

_LEAST_VOLTAGE = 0.01  # pu, by which a power is divided
_LEAST_POWER = 1e-6  # pu, below which a plant has no power factor
_NO_LIMIT = 999.0


class _States(NamedTuple):
    sensor: Real
    power_sensor: Real
    power_ratio: Real
    reactive_integral: Real
    voltage_integral: Real
    reactive: Real
    order: Real


class _RideThrough(NamedTuple):
    """What is done about the voltage, beside the loops that are frozen in a dip."""

    injection: Real
    most_active: Real
    most_reactive: Real


def _left_by(current: Real, most: Real) -> Real:
    """The largest current at right angles to this one."""
    return jnp.sqrt(jnp.maximum(most**2 - current**2, 1e-12))


class REECB1(Device):
    """The electrical control of a solar plant.

    The reactive order is the plant control's, or with PfFlag = 1 that of the first power factor
    at p / (1 + sTp). Here vf is v / (1 + sTrv).

        QFlag = 0:  iq = order / vf / (1 + sTiq)
        QFlag = 1:  iq = (Kvp + Kvi / s) · (vref - vf),  with vref within Vmin and Vmax
            VFlag = 0:  vref = order
            VFlag = 1:  vref = (Kqp + Kqi / s) · (order within Qmin and Qmax - q)
        iqcmd = iq + Kqv (Vref0 - vf, beyond dbd1 and dbd2),  the last within Iql1 and Iqh1
        ipcmd = pref / (1 + sTpord) / vf,  the power within Pmin, Pmax, dPmin and dPmax

    While v is below Vdip or above Vup, the integrals and the lags Tiq and Tpord are frozen. The
    commands share Imax: the reactive one comes first if PQFlag is 0, and the active one if it is 1.
    A Vref0 of zero is the first voltage, and an Imax of zero is no limit. With VtFlag = 1 the
    powers are divided by v in place of vf, as in ANDES. PfFlag is ignored where the order is a
    voltage, and in a plant that starts without active power. Tiq and Tpord count as at least 2 ms,
    since a lag that is bypassed could not be frozen. Time constants are in seconds, and the rest is
    per unit.
    """

    PfFlag: Real = flag(0.0)
    VFlag: Real = flag(0.0)
    QFlag: Real = flag(0.0)
    PQFlag: Real = flag(0.0)
    Vdip: Real = parameter("pu")
    Vup: Real = parameter("pu")
    Trv: Real = parameter("s", "not negative")
    dbd1: Real = parameter("pu", "not positive", 0.0)
    dbd2: Real = parameter("pu", "not negative", 0.0)
    Kqv: Real = parameter("pu")
    Iqh1: Real = parameter("pu")
    Iql1: Real = parameter("pu")
    Vref0: Real = parameter("pu", "not negative", 0.0)
    Tp: Real = parameter("s", "not negative")
    Qmax: Real = parameter("pu")
    Qmin: Real = parameter("pu")
    Vmax: Real = parameter("pu")
    Vmin: Real = parameter("pu")
    Kqp: Real = parameter("pu")
    Kqi: Real = parameter("1/s")
    Kvp: Real = parameter("pu")
    Kvi: Real = parameter("1/s")
    Tiq: Real = parameter("s", "not negative")
    dPmax: Real = parameter("pu/s", "not negative")
    dPmin: Real = parameter("pu/s", "not positive")
    Pmax: Real = parameter("pu")
    Pmin: Real = parameter("pu")
    Imax: Real = parameter("pu", "not negative")
    Tpord: Real = parameter("s", "not negative")
    VtFlag: Real = flag(0.0)

    states: ClassVar[tuple[str, ...]] = tuple(f"electrical_{name}" for name in _States._fields)
    ordered: ClassVar = (
        *(("Vup", "Vdip"), ("Iqh1", "Iql1")),
        *(("Qmax", "Qmin"), ("Vmax", "Vmin"), ("Pmax", "Pmin")),
    )

    @property
    def _bias(self) -> Any:
        return 0.0

    def left_open(self) -> dict[str, Any]:
        return {"Vref0": self.Vref0 == 0, "Imax": self.Imax == 0, "PfFlag": True}

    def _in_dip(self, v: Real) -> Real:
        return (v < self.Vdip) | (v > self.Vup)

    def _support(self, sensed: Real) -> Real:
        error = deadband(self.Vref0 - sensed, self.dbd1, self.dbd2)
        return limit(self.Kqv * error, self.Iql1, self.Iqh1)

    def _ride_through(self, x: States, sensed: Real, in_dip: Real) -> _RideThrough:
        return _RideThrough(self._support(sensed), self.Imax, self.Imax)

    def _timer_rates(self, x: States, in_dip: Real, most_active: Real) -> list[Real]:
        return []

    def _admitting_rest(self, commands: Currents, output: Output) -> Self:
        v, p, q = output
        Imax = jnp.where(self.Imax == 0, _NO_LIMIT, jnp.maximum(self.Imax, magnitude(*commands)))
        control = self.replace(Vref0=jnp.where(self.Vref0 == 0, v, self.Vref0), Imax=Imax)
        control = control._admitting("Pmin", "Pmax", commands.active * v)
        # A loop that is switched out keeps its limits.
        holds_v, holds_q = self.QFlag == 1, self.QFlag * self.VFlag == 1
        has_power_factor = (jnp.abs(p) > _LEAST_POWER) & (holds_q | ~holds_v)
        control = control.replace(PfFlag=self.PfFlag * has_power_factor)
        control = control._admitting("Vmin", "Vmax", jnp.where(holds_v, v, self.Vmax))
        return control._admitting("Qmin", "Qmax", jnp.where(holds_q, q, self.Qmax))

    def start(self, commands: Currents, output: Output) -> tuple[Self, list[Real], Orders]:
        v, p, q = output
        control = self._admitting_rest(commands, output)
        timers = [jnp.zeros_like(v)] * (len(self.states) - len(_States._fields))
        injection = control._ride_through(jnp.array(timers), v, control._in_dip(v)).injection
        iq = commands.reactive - injection
        regulated = jnp.where(self.VFlag == 1, q, v - self._bias)
        orders = Orders(commands.active * v, jnp.where(self.QFlag == 1, regulated, iq * v))
        x = _States(v, p, per(orders.q, p), v, iq, iq, orders.p)
        return control, [*x, *timers], orders

    def __call__(self, x: States, orders: Orders, output: Output) -> tuple[Currents, list[Real]]:
        state, timers = _States(*x[: len(_States._fields)]), x[len(_States._fields) :]
        sensed, sensor_rate = lag(state.sensor, output.v, self.Trv)
        divisor = jnp.maximum(jnp.where(self.VtFlag == 1, output.v, sensed), _LEAST_VOLTAGE)
        in_dip = self._in_dip(output.v)
        injection, most_active, most_reactive = self._ride_through(timers, sensed, in_dip)

        Tpord, Tiq = (
            limit(self.Tpord, limit_time(), jnp.inf),
            limit(self.Tiq, limit_time(), jnp.inf),
        )
        power, order_rate = limited_lag(state.order, orders.p, Tpord, self.Pmin, self.Pmax)
        least_active = jnp.minimum(self.Pmin / divisor, 0)
        ip = limit(power / divisor, jnp.maximum(least_active, -most_active), most_active)
        left = jnp.where(self.PQFlag == 1, _left_by(ip, self.Imax), self.Imax)
        most_reactive = jnp.minimum(most_reactive, left)

        p, power_sensor_rate = lag(state.power_sensor, output.p, self.Tp)
        order = jnp.where(self.PfFlag == 1, state.power_ratio * p, orders.q)
        q_error = limit(order, self.Qmin, self.Qmax) - output.q
        vref, q_rate = limited_pi(
            state.reactive_integral, q_error, self.Kqp, self.Kqi, self.Vmin, self.Vmax
        )
        vref = jnp.where(self.VFlag == 1, vref, limit(order + self._bias, self.Vmin, self.Vmax))
        regulated, v_rate = limited_pi(
            state.voltage_integral, vref - sensed, self.Kvp, self.Kvi, -most_reactive, most_reactive
        )
        direct, reactive_rate = lag(state.reactive, order / divisor, Tiq)
        iq = jnp.where(self.QFlag == 1, regulated, direct) + injection
        iq = limit(iq, -most_reactive, most_reactive)

        left = jnp.where(self.PQFlag == 1, self.Imax, _left_by(iq, self.Imax))
        running = jnp.where(in_dip, 0.0, 1.0)
        rates = _States(
            sensor=sensor_rate,
            power_sensor=self.PfFlag * power_sensor_rate,
            power_ratio=jnp.zeros_like(p),
            reactive_integral=running * self.QFlag * self.VFlag * q_rate,
            voltage_integral=running * self.QFlag * v_rate,
            reactive=running * (1 - self.QFlag) * reactive_rate,
            order=running * limit(order_rate, self.dPmin, self.dPmax),
        )
        timer_rates = self._timer_rates(timers, in_dip, jnp.minimum(most_active, left))
        return Currents(limit(ip, -left, left), iq), [*rates, *timer_rates]


def _count_down(left: Real, duration: Real, in_dip: Real) -> Real:
    """The rate of a timer that a dip sets. It stays above `limit_time` for `duration` after."""
    setting = (duration + limit_time() - left) / limit_time()
    rate = jnp.where(in_dip, setting, -jnp.minimum(left / limit_time(), 1))
    return jnp.where(duration > 0, rate, 0)


def _ceiling(v: Real, *points: tuple[Real, Real]) -> Real:
    """Straight lines through (voltage, current) points. Points left at zero are not used."""
    current = points[0][1]
    for (low, before), (high, after) in itertools.pairwise(points):
        share = jnp.where(v >= high, 1, jnp.maximum(per(v - low, high - low), 0))
        current = current + jnp.where((high >= low) & (high > 0), share * (after - before), 0)
    return jnp.where(sum(point[1] for point in points) > 0, current, _NO_LIMIT)


class REECA1(REECB1):
    """The electrical control of a wind plant: `REECB1` with more logic for a dip.

        in a dip:        iqcmd = iq + Kqv (Vref0 - vf, beyond dbd1 and dbd2)
        after it:        iqcmd = iq + Iqfrz for Thld seconds, or as in the dip for -Thld seconds
        otherwise:       iqcmd = iq

    The limit of the active current keeps its value of the dip for Thld2 seconds. Each current also
    has a ceiling that depends on vf: straight lines through (Vq1, Iq1) to (Vq4, Iq4), and through
    (Vp1, Ip1) to (Vp4, Ip4). With VFlag = 0, Vbias is added to vref. No drive train is modelled.
    Time constants are in seconds, and the rest is per unit.
    """

    Iqfrz: Real = parameter("pu", "finite", 0.0)
    Thld: Real = parameter("s", "finite", 0.0)
    Thld2: Real = parameter("s", "not negative", 0.0)
    Vbias: Real = parameter("pu", "finite", 0.0)
    Vq1: Real = parameter("pu", "finite", 0.0)
    Iq1: Real = parameter("pu", "finite", 0.0)
    Vq2: Real = parameter("pu", "finite", 0.0)
    Iq2: Real = parameter("pu", "finite", 0.0)
    Vq3: Real = parameter("pu", "finite", 0.0)
    Iq3: Real = parameter("pu", "finite", 0.0)
    Vq4: Real = parameter("pu", "finite", 0.0)
    Iq4: Real = parameter("pu", "finite", 0.0)
    Vp1: Real = parameter("pu", "finite", 0.0)
    Ip1: Real = parameter("pu", "finite", 0.0)
    Vp2: Real = parameter("pu", "finite", 0.0)
    Ip2: Real = parameter("pu", "finite", 0.0)
    Vp3: Real = parameter("pu", "finite", 0.0)
    Ip3: Real = parameter("pu", "finite", 0.0)
    Vp4: Real = parameter("pu", "finite", 0.0)
    Ip4: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = (
        *REECB1.states,
        *("electrical_injection_timer", "electrical_limit_timer", "electrical_held_limit"),
    )

    @property
    def _bias(self) -> Any:
        return self.Vbias

    def _points(self, axis: str) -> list[tuple[Real, Real]]:
        return [(getattr(self, f"V{axis}{k}"), getattr(self, f"I{axis}{k}")) for k in range(1, 5)]

    def _admitting_rest(self, commands: Currents, output: Output) -> Self:
        raised: dict[str, Real] = {}
        for axis, current in zip("pq", commands, strict=True):
            points = self._points(axis)
            shortfall = jnp.maximum(jnp.abs(current) - _ceiling(output.v, *points), 0)
            raised |= {f"I{axis}{k}": point[1] + shortfall for k, point in enumerate(points, 1)}
        return super()._admitting_rest(commands, output).replace(**raised)

    def _ride_through(self, x: States, sensed: Real, in_dip: Real) -> _RideThrough:
        injection_timer, limit_timer, held_limit = x
        support = self._support(sensed)
        afterwards = jnp.where(self.Thld > 0, self.Iqfrz, support)
        afterwards = jnp.where(injection_timer > limit_time(), afterwards, 0)
        most_active = jnp.minimum(_ceiling(sensed, *self._points("p")), self.Imax)
        is_held = ~in_dip & (limit_timer > limit_time())
        return _RideThrough(
            injection=jnp.where(in_dip, support, afterwards),
            most_active=jnp.where(is_held, held_limit, most_active),
            most_reactive=jnp.minimum(_ceiling(sensed, *self._points("q")), self.Imax),
        )

    def _timer_rates(self, x: States, in_dip: Real, most_active: Real) -> list[Real]:
        injection_timer, limit_timer, held_limit = x
        return [
            _count_down(injection_timer, jnp.abs(self.Thld), in_dip),
            _count_down(limit_timer, self.Thld2, in_dip),
            jnp.where(in_dip & (self.Thld2 > 0), (most_active - held_limit) / limit_time(), 0),
        ]
