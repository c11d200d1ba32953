"""Exciters with an alternator and a diode rectifier."""

from typing import ClassVar, Self

from jaxdse.grid.devices.blocks import (
    Signals,
    lead_lag,
    limit,
    limited_lag,
    without_windup,
)
from jaxdse.grid.devices.exciters.rectifier import rectified, supply_for
from jaxdse.grid.devices.exciters.regulator import NO_LIMIT, REGULATOR_STATES, Regulated
from jaxdse.grid.devices.parameters import Real, States, parameter, saturation


class EXAC1(Regulated):
    """An alternator whose field current, vfe, is fed back.

        error = vref - v / (1 + sTR) + vs - sKF / (1 + sTF) vfe
        vr = KA / (1 + sTA) · (1 + sTC) / (1 + sTB) · error,  within VRMIN and VRMAX
        TE d ve/dt = vr - vfe,  where vfe = (KE + S(ve)) ve + KD ifd
        efd = ve FEX(KC ifd / ve)

    The alternator's voltage ve stops at zero. The saturation S passes through SE1 at E1 and SE2 at
    E2, and FEX is the rectifier's curve. Time constants and KF are in seconds, and the rest is per
    unit.
    """

    TB: Real = parameter("s", "not negative", 0.0)
    TC: Real = parameter("s", "not negative", 0.0)
    TE: Real = parameter("s", "positive")
    KC: Real = parameter("pu", "not negative", 0.0)
    KD: Real = parameter("pu", "finite", 0.0)
    KE: Real = parameter("pu")
    E1: Real = parameter("pu", "not negative", 0.0)
    SE1: Real = parameter("pu", "not negative", 0.0)
    E2: Real = parameter("pu", "not negative", 0.0)
    SE2: Real = parameter("pu", "not negative", 0.0)

    states: ClassVar = (*REGULATOR_STATES, "exciter_alternator", "exciter_lead")

    def _demand(self, ve: Real, signals: Signals) -> Real:
        saturated = saturation(ve, self.E1, self.SE1, self.E2, self.SE2)
        return self.KE * ve + saturated + self.KD * signals.ifd

    def _amplified(self, x: Real, error: Real) -> tuple[Real, Real]:
        return limited_lag(x, self.KA * error, self.TA, self.VRMIN, self.VRMAX)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        ve = supply_for(output, self.KC * signals.ifd)
        vfe = self._demand(ve, signals)
        error = vfe / self.KA
        exciter = self._admitting("VRMIN", "VRMAX", vfe)
        return exciter, [signals.v, vfe, vfe, ve, error], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        ve = x[3]
        vfe = self._demand(ve, signals)
        error, rates = self._error(x, setpoint, signals, vfe)
        shaped, lead_rate = lead_lag(x[4], error, self.TC, self.TB)
        vr, regulator_rate = self._amplified(x[2], shaped)
        alternator_rate = without_windup(ve, (vr - vfe) / self.TE, 0, NO_LIMIT)
        efd = rectified(ve, self.KC * signals.ifd)
        return efd, [*rates, regulator_rate, alternator_rate, lead_rate]


class ESAC1A(EXAC1):
    """`EXAC1` with two pairs of limits.

        va = KA / (1 + sTA) · (1 + sTC) / (1 + sTB) · error,  within VAMIN and VAMAX
        vr = va,  clipped to VRMIN and VRMAX

    Time constants and KF are in seconds, and the rest is per unit.
    """

    VAMAX: Real = parameter("pu")
    VAMIN: Real = parameter("pu")

    ordered: ClassVar = (("VRMAX", "VRMIN"), ("VAMAX", "VAMIN"))

    def _amplified(self, x: Real, error: Real) -> tuple[Real, Real]:
        va, rate = limited_lag(x, self.KA * error, self.TA, self.VAMIN, self.VAMAX)
        return limit(va, self.VRMIN, self.VRMAX), rate

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        exciter, x, setpoint = super().start(output, signals)
        return exciter._admitting("VAMIN", "VAMAX", x[2]), x, setpoint
