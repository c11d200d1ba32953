"""Exciters with a DC generator."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Signals,
    lead_lag,
    limited_lag,
    washout,
    without_windup,
)
from jaxdse.grid.devices.exciters.regulator import NO_LIMIT, REGULATOR_STATES, Regulated
from jaxdse.grid.devices.parameters import Real, States, flag, parameter, saturation


class _Commutator(Regulated):
    """A DC generator: TE d efd/dt = vr - (KE + S(efd)) efd, with S(E1) = SE1 and S(E2) = SE2.

    The field voltage stops at VEMIN.
    """

    KE: Real = parameter("pu")
    TE: Real = parameter("s", "positive")
    E1: Real = parameter("pu", "not negative", 0.0)
    SE1: Real = parameter("pu", "not negative", 0.0)
    E2: Real = parameter("pu", "not negative", 0.0)
    SE2: Real = parameter("pu", "not negative", 0.0)
    VEMIN: Real = parameter("pu", "finite", -NO_LIMIT)

    def _demand(self, efd: Real) -> Real:
        return self.KE * efd + saturation(efd, self.E1, self.SE1, self.E2, self.SE2)

    def _supply(self, signals: Signals) -> Real:
        """What the regulator's limits are proportional to."""
        return signals.v

    def left_open(self) -> dict[str, Any]:
        return {"KE": self.KE == 0, "VRMAX": self.VRMAX == 0, "VRMIN": self.VRMAX == 0}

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
    seconds, and the rest is per unit. With VEMIN = 0 it is PSS/E's ESDC2A. With SPEED = 1 the
    exciter is on the machine's shaft, and what reaches the field is efd times the speed.
    """

    TB: Real = parameter("s", "not negative", 0.0)
    TC: Real = parameter("s", "not negative", 0.0)
    SPEED: Real = flag(0.0)

    states: ClassVar = (*REGULATOR_STATES, "exciter_field", "exciter_lead")

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        efd = output / (1 + self.SPEED * signals.slip)
        exciter, vr = self._trimmed(efd, signals)
        error = vr / self.KA
        return exciter, [signals.v, efd, vr, efd, error], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        error, rates = self._error(x, setpoint, signals, x[3])
        shaped, lead_rate = lead_lag(x[4], error, self.TC, self.TB)
        output = x[3] * (1 + self.SPEED * signals.slip)
        return output, [*rates, *self._drive(x, shaped, signals), lead_rate]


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

    states: ClassVar = (
        *REGULATOR_STATES,
        "exciter_field",
        "exciter_integral",
        "exciter_derivative",
    )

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
