"""Exciters that are a lead-lag and a gain."""

from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Exciter,
    Signals,
    lead_lag,
    limited_lag,
)
from jaxdse.grid.devices.parameters import Real, States, flag, parameter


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
    ordered: ClassVar = (("EMAX", "EMIN"),)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        error = output / self.K
        return self._admitting("EMIN", "EMAX", output), [error, output], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        error = setpoint - signals.v + signals.vs
        shaped, lead_rate = lead_lag(x[0], error, self.TA_TB * self.TB, self.TB)
        efd, field_rate = limited_lag(x[1], self.K * shaped, self.TE, self.EMIN, self.EMAX)
        return efd, [lead_rate, field_rate]


class SCRX(SEXS):
    """`SEXS` as a rectifier, which may be fed from the terminal and may block a negative current.

        efd = v · SEXS        if CSWITCH is 0 (fed from the terminal), and SEXS if it is 1
        efd = -RC_RFD ifd     while ifd < 0, unless RC_RFD is 0

    RC_RFD is the crowbar's resistance over the field's. With 0, the exciter carries a negative
    current itself. Time constants are in seconds, and the rest is per unit.
    """

    CSWITCH: Real = flag(0.0)
    RC_RFD: Real = parameter("pu", "not negative", 0.0)

    def _supply(self, signals: Signals) -> Real:
        return jnp.where(self.CSWITCH == 1, 1, signals.v)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        return super().start(output / self._supply(signals), signals)

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        firing, rates = super().__call__(x, setpoint, signals)
        is_blocked = (self.RC_RFD > 0) & (signals.ifd < 0)
        crowbar = -self.RC_RFD * signals.ifd
        return jnp.where(is_blocked, crowbar, firing * self._supply(signals)), rates
