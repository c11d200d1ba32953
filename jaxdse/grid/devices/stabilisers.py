"""Power system stabilisers. Their set-point is the value of their input at rest."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import Control, Signals, lag, lead_lag, per
from jaxdse.grid.devices.parameters import Real, States, parameter

INPUTS = {1: "speed", 3: "electrical power", 4: "accelerating power", 5: "voltage"}


def _order(linear: Real, quadratic: Real) -> Real:
    return jnp.where(quadratic != 0, 2, jnp.where(linear != 0, 1, 0))


def _section(x: States, u: Real, a1: Real, a2: Real, b1: Real, b2: Real) -> tuple[Real, list[Real]]:
    """(1 + b1 s + b2 s²) / (1 + a1 s + a2 s²), of whatever order its denominator has."""
    curvature = per(u - x[0] - a1 * x[1], a2)
    lagged, rate = lag(x[0], u, a1)
    y, slope = jnp.where(a2 > 0, x[0], lagged), jnp.where(a2 > 0, x[1], rate)
    return y + b1 * slope + b2 * curvature, [slope, curvature]


class IEEEST(Control):
    """A filter, two lead-lags and a washout, on the signal that MODE picks.

                 1 + A5 s + A6 s²                    1 + sT1   1 + sT3   KS sT5
        --------------------------------------   -------   -------   -------
        (1 + A1 s + A2 s²) (1 + A3 s + A4 s²)    1 + sT2   1 + sT4   1 + sT6

    That is the speed with 1, the electrical power with 3, the accelerating power with 4 and the
    voltage with 5. A T5 of zero turns the washout into a lag. The output stays within LSMIN and
    LSMAX, and is cut off while the terminal voltage is above VCU or below VCL, unless they are
    zero. Time constants are in seconds, and the gain and the limits are per unit.
    """

    MODE: Real = parameter("code", "finite", 1.0)
    A1: Real = parameter("s", "not negative", 0.0)
    A2: Real = parameter("s^2", "not negative", 0.0)
    A3: Real = parameter("s", "not negative", 0.0)
    A4: Real = parameter("s^2", "not negative", 0.0)
    A5: Real = parameter("s", "finite", 0.0)
    A6: Real = parameter("s^2", "finite", 0.0)
    T1: Real = parameter("s")
    T2: Real = parameter("s", "not negative")
    T3: Real = parameter("s")
    T4: Real = parameter("s", "not negative")
    T5: Real = parameter("s")
    T6: Real = parameter("s", "not negative")
    KS: Real = parameter("pu")
    LSMAX: Real = parameter("pu")
    LSMIN: Real = parameter("pu")
    VCU: Real = parameter("pu", "finite", 0.0)
    VCL: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = tuple(f"stabiliser_{name}" for name in "abcdefg")

    def _input(self, signals: Signals) -> Real:
        choices = [signals.slip, signals.p, signals.tm - signals.p, signals.v]
        return jnp.select([mode == self.MODE for mode in INPUTS], choices)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        rest = [jnp.zeros_like(output)] * len(self.states)
        return self._admitting("LSMIN", "LSMAX", output), rest, self._input(signals)

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        # The numerator goes with the denominator of the higher order, so each section is proper.
        first = _order(self.A1, self.A2) >= _order(self.A3, self.A4)
        y = self._input(signals) - setpoint
        y, rates = _section(x[0:2], y, self.A1, self.A2, first * self.A5, first * self.A6)
        y, more_rates = _section(x[2:4], y, self.A3, self.A4, ~first * self.A5, ~first * self.A6)
        y, lead_rate = lead_lag(x[4], y, self.T1, self.T2)
        y, second_lead_rate = lead_lag(x[5], y, self.T3, self.T4)
        lagged, washout_rate = lag(x[6], y, self.T6)
        y = self.KS * jnp.where(self.T5 != 0, self.T5 * washout_rate, lagged)
        cut = ((self.VCU != 0) & (signals.v > self.VCU)) | (signals.v < self.VCL)
        vs = jnp.where(cut, 0, jnp.clip(y, self.LSMIN, self.LSMAX))
        return vs, [*rates, *more_rates, lead_rate, second_lead_rate, washout_rate]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from self._descending("LSMAX", "LSMIN")
        if float(self.MODE) not in INPUTS:
            known = ", ".join(f"{mode} ({name})" for mode, name in INPUTS.items())
            yield f"MODE is {float(self.MODE):g}, but must be one of {known}"
        if (self.A6 and not (self.A2 or self.A4)) or (
            self.A5 and not (self.A1 or self.A2 or self.A3 or self.A4)
        ):
            yield "A5 and A6 give the filter more zeros than either of its denominators has poles"
