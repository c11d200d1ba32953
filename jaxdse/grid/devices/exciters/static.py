"""Static exciters that are fed from the terminal voltage alone."""

from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Signals,
    lead_lag,
    limited_lag,
    per,
)
from jaxdse.grid.devices.exciters.regulator import NO_LIMIT, REGULATOR_STATES, Regulated
from jaxdse.grid.devices.parameters import Real, States, parameter


class ST1A(Regulated):
    """A static exciter: two lead-lags, an amplifier, and a limit on the field current.

        error = vref - v / (1 + sTR) + vs - sKF / (1 + sTF) efd
        va = KA / (1 + sTA) · (1 + sTC) / (1 + sTB) · (1 + sTC1) / (1 + sTB1) · error
        efd = va - KLR max(ifd - ILR, 0)

    The error stays within VIMIN and VIMAX, and va within VAMIN and VAMAX. The field voltage stays
    between v VRMIN and v VRMAX - KC ifd. The rate feedback is taken from before that limit. Time
    constants and KF are in seconds, and the rest is per unit.
    """

    VIMAX: Real = parameter("pu", "finite", NO_LIMIT)
    VIMIN: Real = parameter("pu", "finite", -NO_LIMIT)
    TC: Real = parameter("s", "not negative", 0.0)
    TB: Real = parameter("s", "not negative", 0.0)
    TC1: Real = parameter("s", "not negative", 0.0)
    TB1: Real = parameter("s", "not negative", 0.0)
    VAMAX: Real = parameter("pu", "finite", NO_LIMIT)
    VAMIN: Real = parameter("pu", "finite", -NO_LIMIT)
    KC: Real = parameter("pu", "finite", 0.0)
    KLR: Real = parameter("pu", "not negative", 0.0)
    ILR: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = (*REGULATOR_STATES, "exciter_lead", "exciter_second_lead")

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
