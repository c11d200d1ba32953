"""Excitation systems, after IEEE Std 421.5. Their set-point is the voltage reference."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Control,
    Signals,
    lag,
    lead_lag,
    limited_lag,
    per,
    washout,
    without_windup,
)
from jaxdse.grid.devices.parameters import Real, States, parameter, saturation


class Exciter(Control):
    """Puts out the field voltage."""


class SEXS(Exciter):
    """A simple exciter: a lead-lag, and a gain with a lag.

        efd = K / (1 + sTE) · (1 + s TA_TB TB) / (1 + sTB) · (vref - v + vs)

    The field voltage stays within EMIN and EMAX. Here v is the terminal voltage, and vs the
    stabiliser's output. Time constants are in seconds, and the rest is per unit.
    """

    TA_TB: Real = parameter("pu", "not negative")
    TB: Real = parameter("s", "not negative")
    K: Real = parameter("pu", "positive")
    TE: Real = parameter("s", "not negative")
    EMIN: Real = parameter("pu")
    EMAX: Real = parameter("pu")

    states: ClassVar = ("exciter_lead", "exciter_field")

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        error = output / self.K
        return self._admitting("EMIN", "EMAX", output), [error, output], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        error = setpoint - signals.v + signals.vs
        shaped, lead_rate = lead_lag(x[0], error, self.TA_TB * self.TB, self.TB)
        efd, field_rate = limited_lag(x[1], self.K * shaped, self.TE, self.EMIN, self.EMAX)
        return efd, [lead_rate, field_rate]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from self._descending("EMAX", "EMIN")


class _Regulated(Exciter):
    """A voltage sensor, an amplifier and rate feedback."""

    TR: Real = parameter("s", "not negative", 0.0)
    KA: Real = parameter("pu", "positive")
    TA: Real = parameter("s", "not negative")
    VRMAX: Real = parameter("pu")
    VRMIN: Real = parameter("pu")
    KF: Real = parameter("s", "finite", 0.0)
    TF: Real = parameter("s", "not negative", 0.0)

    def _error(
        self, x: States, setpoint: Real, signals: Signals, efd: Real
    ) -> tuple[Real, list[Real]]:
        sensed, sensor_rate = lag(x[0], signals.v, self.TR)
        feedback, feedback_rate = washout(x[1], efd, self.KF, self.TF)
        return setpoint - sensed + signals.vs - feedback, [sensor_rate, feedback_rate]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from self._descending("VRMAX", "VRMIN")


_SHARED = ("exciter_sensor", "exciter_feedback", "exciter_regulator")
_NO_LIMIT = 999.0


class _Commutator(_Regulated):
    """A DC generator: TE d efd/dt = vr - (KE + S(efd)) efd, with S(E1) = SE1 and S(E2) = SE2.

    The field voltage stops at VEMIN.
    """

    KE: Real = parameter("pu")
    TE: Real = parameter("s", "positive")
    E1: Real = parameter("pu", "not negative", 0.0)
    SE1: Real = parameter("pu", "not negative", 0.0)
    E2: Real = parameter("pu", "not negative", 0.0)
    SE2: Real = parameter("pu", "not negative", 0.0)
    VEMIN: Real = parameter("pu", "finite", -_NO_LIMIT)

    def _demand(self, efd: Real) -> Real:
        return self.KE * efd + saturation(efd, self.E1, self.SE1, self.E2, self.SE2)

    def _supply(self, signals: Signals) -> Real:
        """What the regulator's limits are proportional to."""
        return signals.v

    def _trimmed(self, efd: Real, signals: Signals) -> tuple[Self, Real]:
        # As in PSS/E, a zero asks for a value: VRMAX such that the exciter just reaches E2, and
        # KE such that the regulator starts at a tenth of VRMAX.
        reach = (self.SE2 + jnp.maximum(self.KE, 0)) * self.E2
        ceiling = jnp.where(self.VRMAX == 0, reach, self.VRMAX)
        trimmed = self.replace(
            KE=jnp.where(self.KE == 0, (ceiling / 10 - self._demand(efd)) / efd, self.KE),
            VRMAX=ceiling,
            VRMIN=jnp.where(self.VRMAX == 0, -ceiling, self.VRMIN),
            VEMIN=jnp.minimum(self.VEMIN, efd),
        )
        vr = trimmed._demand(efd)
        return trimmed._admitting("VRMIN", "VRMAX", vr / self._supply(signals)), vr

    def _drive(self, x: States, u: Real, signals: Signals) -> list[Real]:
        low, high = self.VRMIN * self._supply(signals), self.VRMAX * self._supply(signals)
        vr, regulator_rate = limited_lag(x[2], self.KA * u, self.TA, low, high)
        field_rate = (vr - self._demand(x[3])) / self.TE
        field_rate = without_windup(x[3], field_rate, self.VEMIN, jnp.full_like(low, jnp.inf))
        return [regulator_rate, field_rate]


class DC2A(_Commutator):
    """A DC exciter behind a lead-lag, whose regulator is fed from the terminal.

        error = vref - v / (1 + sTR) + vs - sKF / (1 + sTF) efd
        vr = KA / (1 + sTA) · (1 + sTC) / (1 + sTB) · error
        TE d efd/dt = vr - (KE + S(efd)) efd

    vr stays between v VRMIN and v VRMAX. The saturation S passes through SE1 at E1 and SE2 at E2.
    Here v is the terminal voltage, and vs the stabiliser's output. Time constants and KF are in
    seconds, and the rest is per unit. With VEMIN = 0 it is PSS/E's ESDC2A.
    """

    TB: Real = parameter("s", "not negative", 0.0)
    TC: Real = parameter("s", "not negative", 0.0)

    states: ClassVar = (*_SHARED, "exciter_field", "exciter_lead")

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        exciter, vr = self._trimmed(output, signals)
        error = vr / self.KA
        return exciter, [signals.v, output, vr, output, error], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        error, rates = self._error(x, setpoint, signals, x[3])
        shaped, lead_rate = lead_lag(x[4], error, self.TC, self.TB)
        return x[3], [*rates, *self._drive(x, shaped, signals), lead_rate]


class DC1A(DC2A):
    """`DC2A` with fixed limits on its regulator.

        VRMIN <= vr <= VRMAX

    It is PSS/E's IEEEX1, and its IEEET1 where TB and TC are zero. With VEMIN = 0 it is ESDC1A. Time
    constants and KF are in seconds, and the rest is per unit.
    """

    def _supply(self, signals: Signals) -> Real:
        return jnp.ones_like(signals.v)


class DC4B(_Commutator):
    """A DC exciter behind a PID regulator, fed from the terminal.

        vr = KA / (1 + sTA) · v · (KP + KI / s + sKD / (1 + sTD)) · error

    The error, the limits of vr and the exciter itself are those of `DC2A`. Time constants, KD and
    KF are in seconds, KI is in 1/s, and the rest is per unit.
    """

    KP: Real = parameter("pu")
    KI: Real = parameter("1/s")
    KD: Real = parameter("s")
    TD: Real = parameter("s", "not negative")
    VEMIN: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = (*_SHARED, "exciter_field", "exciter_integral", "exciter_derivative")

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        exciter, vr = self._trimmed(output, signals)
        integral = vr / (self.KA * signals.v)
        return exciter, [signals.v, output, vr, output, integral, jnp.zeros_like(vr)], signals.v

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        error, rates = self._error(x, setpoint, signals, x[3])
        derivative, derivative_rate = washout(x[5], error, self.KD, self.TD)
        low, high = self.VRMIN / self.KA, self.VRMAX / self.KA
        pid = jnp.clip(self.KP * error + x[4] + derivative, low, high)
        regulator_rate, field_rate = self._drive(x, pid * signals.v, signals)
        integral_rate = without_windup(x[4], self.KI * error, low, high)
        return x[3], [*rates, regulator_rate, field_rate, integral_rate, derivative_rate]


class ST1A(_Regulated):
    """A static exciter: two lead-lags, an amplifier, and a limit on the field current.

        error = vref - v / (1 + sTR) + vs - sKF / (1 + sTF) efd
        va = KA / (1 + sTA) · (1 + sTC) / (1 + sTB) · (1 + sTC1) / (1 + sTB1) · error
        efd = va - KLR max(ifd - ILR, 0)

    The error stays within VIMIN and VIMAX, and va within VAMIN and VAMAX. The field voltage stays
    between v VRMIN and v VRMAX - KC ifd. The rate feedback is taken from before that limit. Time
    constants and KF are in seconds, and the rest is per unit.
    """

    VIMAX: Real = parameter("pu", "finite", _NO_LIMIT)
    VIMIN: Real = parameter("pu", "finite", -_NO_LIMIT)
    TC: Real = parameter("s", "not negative", 0.0)
    TB: Real = parameter("s", "not negative", 0.0)
    TC1: Real = parameter("s", "not negative", 0.0)
    TB1: Real = parameter("s", "not negative", 0.0)
    VAMAX: Real = parameter("pu", "finite", _NO_LIMIT)
    VAMIN: Real = parameter("pu", "finite", -_NO_LIMIT)
    KC: Real = parameter("pu", "finite", 0.0)
    KLR: Real = parameter("pu", "not negative", 0.0)
    ILR: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = (*_SHARED, "exciter_lead", "exciter_second_lead")

    def _relief(self, signals: Signals) -> Real:
        return self.KLR * jnp.maximum(signals.ifd - self.ILR, 0)

    def _drops(self, signals: Signals) -> tuple[Real, Real]:
        """How far the rectifier's load lowers the floor and the ceiling."""
        return jnp.zeros_like(signals.ifd), self.KC * signals.ifd

    def _rectified(self, efd: Real, signals: Signals) -> Real:
        floor_drop, ceiling_drop = self._drops(signals)
        floor = signals.v * self.VRMIN - floor_drop
        return jnp.clip(efd, floor, signals.v * self.VRMAX - ceiling_drop)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        va = output + self._relief(signals)
        error = va / self.KA
        exciter = self._admitting("VIMIN", "VIMAX", error)._admitting("VAMIN", "VAMAX", va)
        for drop in self._drops(signals):
            exciter = exciter._admitting("VRMIN", "VRMAX", (output + drop) / signals.v)
        return exciter, [signals.v, output, va, error, error], signals.v + error

    def _shaped(self, x: States, error: Real) -> tuple[Real, list[Real]]:
        first, first_rate = lead_lag(x[3], error, self.TC, self.TB)
        second, second_rate = lead_lag(x[4], first, self.TC1, self.TB1)
        return self.KA * second, [first_rate, second_rate]

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        # With TA = 0 the rate feedback closes an algebraic loop. It is linear within the limits,
        # and each limit only confines its solution.
        def direct(error: Real) -> Real:
            va = jnp.where(self.TA > 0, x[2], self._shaped(x, error)[0])
            return va - self._relief(signals)

        zero = jnp.zeros_like(setpoint)
        open_error, _ = self._error(x, setpoint, signals, zero)
        loop_gain = (direct(zero + 1) - direct(zero)) * per(self.KF, self.TF)
        efd = direct(open_error) / (1 + loop_gain)
        efd = jnp.clip(efd, direct(self.VIMIN), direct(self.VIMAX))
        efd = jnp.clip(efd, self.VAMIN - self._relief(signals), self.VAMAX - self._relief(signals))

        error, rates = self._error(x, setpoint, signals, efd)
        demand, lead_rates = self._shaped(x, jnp.clip(error, self.VIMIN, self.VIMAX))
        _, regulator_rate = limited_lag(x[2], demand, self.TA, self.VAMIN, self.VAMAX)
        return self._rectified(efd, signals), [*rates, regulator_rate, *lead_rates]


class EXST1(ST1A):
    """The older static exciter: `ST1A` with no limit on its amplifier, and a floor that falls.

        v VRMIN - KC ifd <= efd <= v VRMAX - KC ifd

    Time constants and KF are in seconds, and the rest is per unit.
    """

    VAMAX: Real = parameter("pu", "finite", 1e6)  # out of reach of any gain, even in a fault
    VAMIN: Real = parameter("pu", "finite", -1e6)

    def _drops(self, signals: Signals) -> tuple[Real, Real]:
        drop = self.KC * signals.ifd
        return drop, drop
