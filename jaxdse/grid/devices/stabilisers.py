"""Power system stabilisers, on signals of their own machine."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Signals,
    Stabiliser,
    high_pass,
    lag,
    lead_lag,
    limit,
    second_order,
    washout,
)
from jaxdse.grid.devices.parameters import Real, States, parameter

INPUTS = {0: "none", 1: "speed", 3: "electrical power", 4: "accelerating power", 5: "voltage"}
_RAMP_LAGS = 8  # the most that PSS/E allows


def _picked(mode: Real, signals: Signals) -> Real:
    choices = {1: signals.slip, 3: signals.p, 4: signals.tm - signals.p, 5: signals.v}
    return sum((mode == code) * signal for code, signal in choices.items())  # type: ignore[return-value]


def _unknown_inputs(stabiliser: Stabiliser, *names: str) -> Iterator[str]:
    for name in names:
        if (mode := float(getattr(stabiliser, name))) not in INPUTS:
            known = ", ".join(f"{code} ({signal})" for code, signal in INPUTS.items())
            yield f"{name} is {mode:g}, but must be one of {known}"


def _washout_or_lag(x: Real, u: Real, K: Real, T: Real) -> tuple[Real, Real]:
    """sK / (1 + sT), or 1 / (1 + sT) if K is zero."""
    lagged, rate = lag(x, u, T)
    return jnp.where(K != 0, K * rate, lagged), rate


def _order(linear: Real, quadratic: Real) -> Real:
    return jnp.where(quadratic != 0, 2, jnp.where(linear != 0, 1, 0))


class IEEEST(Stabiliser):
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
    ordered: ClassVar = (("LSMAX", "LSMIN"),)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        rest = [jnp.zeros_like(output)] * len(self.states)
        return self._admitting("LSMIN", "LSMAX", output), rest, _picked(self.MODE, signals)

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        # The numerator goes with the denominator of the higher order, so each section is proper.
        first = _order(self.A1, self.A2) >= _order(self.A3, self.A4)
        y = _picked(self.MODE, signals) - setpoint
        y, rates = second_order(x[0:2], y, self.A1, self.A2, first * self.A5, first * self.A6)
        y, more_rates = second_order(
            x[2:4], y, self.A3, self.A4, ~first * self.A5, ~first * self.A6
        )
        y, lead_rate = lead_lag(x[4], y, self.T1, self.T2)
        y, second_lead_rate = lead_lag(x[5], y, self.T3, self.T4)
        y, washout_rate = _washout_or_lag(x[6], y, self.T5, self.T6)
        cut = ((self.VCU != 0) & (signals.v > self.VCU)) | (signals.v < self.VCL)
        vs = jnp.where(cut, 0, jnp.clip(self.KS * y, self.LSMIN, self.LSMAX))
        return vs, [*rates, *more_rates, lead_rate, second_lead_rate, washout_rate]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from _unknown_inputs(self, "MODE")
        if (self.A6 and not (self.A2 or self.A4)) or (
            self.A5 and not (self.A1 or self.A2 or self.A3 or self.A4)
        ):
            yield "A5 and A6 give the filter more zeros than either of its denominators has poles"


class STAB1(Stabiliser):
    """A washout and two lead-lags, on the speed.

        vs = s K_T T / (1 + sT) · (1 + s T1_T3 T3) / (1 + sT3) · (1 + s T2_T4 T4) / (1 + sT4) · slip

    As in the dyr record, K_T is K / T, T1_T3 is T1 / T3 and T2_T4 is T2 / T4. The output stays
    within ±HLIM. Time constants are in seconds, and the rest is per unit.
    """

    K_T: Real = parameter("pu")
    T: Real = parameter("s", "not negative")
    T1_T3: Real = parameter("pu")
    T3: Real = parameter("s", "not negative")
    T2_T4: Real = parameter("pu")
    T4: Real = parameter("s", "not negative")
    HLIM: Real = parameter("pu", "not negative")

    states: ClassVar = ("stabiliser_washout", "stabiliser_lead", "stabiliser_second_lead")

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        return self, [jnp.zeros_like(output)] * 3, signals.slip

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        y, washout_rate = washout(x[0], signals.slip - setpoint, self.K_T * self.T, self.T)
        y, lead_rate = lead_lag(x[1], y, self.T1_T3 * self.T3, self.T3)
        y, second_lead_rate = lead_lag(x[2], y, self.T2_T4 * self.T4, self.T4)
        return limit(y, -self.HLIM, self.HLIM), [washout_rate, lead_rate, second_lead_rate]


class ST2CUT(Stabiliser):
    """The sum of two signals, through a washout and three lead-lags.

        u = K1 / (1 + sT1) · first + K2 / (1 + sT2) · second
        vs = sT3 / (1 + sT4) · (1 + sT5) / (1 + sT6) · (1 + sT7) / (1 + sT8)
             · (1 + sT9) / (1 + sT10) · u

    MODE and MODE2 pick the signals as in `IEEEST`, and 0 is none. A T3 of zero turns the washout
    into a lag. The output stays within LSMIN and LSMAX. It is cut off while the terminal voltage is
    more than VCU above its first value or more than -VCL below it, unless they are zero. Time
    constants are in seconds, and the rest is per unit.
    """

    MODE: Real = parameter("code", "finite", 1.0)
    MODE2: Real = parameter("code", "finite", 0.0)
    K1: Real = parameter("pu")
    K2: Real = parameter("pu", "finite", 0.0)
    T1: Real = parameter("s", "not negative", 0.0)
    T2: Real = parameter("s", "not negative", 0.0)
    T3: Real = parameter("s")
    T4: Real = parameter("s", "not negative")
    T5: Real = parameter("s", "finite", 0.0)
    T6: Real = parameter("s", "not negative", 0.0)
    T7: Real = parameter("s", "finite", 0.0)
    T8: Real = parameter("s", "not negative", 0.0)
    T9: Real = parameter("s", "finite", 0.0)
    T10: Real = parameter("s", "not negative", 0.0)
    LSMAX: Real = parameter("pu")
    LSMIN: Real = parameter("pu")
    VCU: Real = parameter("pu", "finite", 0.0)
    VCL: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = tuple(
        f"stabiliser_{name}"
        for name in (
            *("sensor", "second_sensor", "washout"),
            *("lead", "second_lead", "third_lead", "first_voltage"),
        )
    )
    ordered: ClassVar = (("LSMAX", "LSMIN"),)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        first, second = _picked(self.MODE, signals), _picked(self.MODE2, signals)
        x = [first, second, *[jnp.zeros_like(output)] * 4, signals.v]
        return self._admitting("LSMIN", "LSMAX", output), x, self.K1 * first + self.K2 * second

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        first, first_rate = lag(x[0], _picked(self.MODE, signals), self.T1)
        second, second_rate = lag(x[1], _picked(self.MODE2, signals), self.T2)
        y = self.K1 * first + self.K2 * second - setpoint
        y, washout_rate = _washout_or_lag(x[2], y, self.T3, self.T4)
        y, lead_rate = lead_lag(x[3], y, self.T5, self.T6)
        y, second_lead_rate = lead_lag(x[4], y, self.T7, self.T8)
        y, third_lead_rate = lead_lag(x[5], y, self.T9, self.T10)
        rise = signals.v - x[6]
        cut = ((self.VCU != 0) & (rise > self.VCU)) | ((self.VCL != 0) & (rise < self.VCL))
        vs = jnp.where(cut, 0, limit(y, self.LSMIN, self.LSMAX))
        lead_rates = [lead_rate, second_lead_rate, third_lead_rate]
        return vs, [first_rate, second_rate, washout_rate, *lead_rates, jnp.zeros_like(vs)]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from _unknown_inputs(self, "MODE", "MODE2")


def _washed(x: States, u: Real, Ta: Real, Tb: Real, T: Real) -> tuple[Real, list[Real]]:
    """Two washouts and a lag."""
    y, first_rate = high_pass(x[0], u, Ta)
    y, second_rate = high_pass(x[1], y, Tb)
    y, lag_rate = lag(x[2], y, T)
    return y, [first_rate, second_rate, lag_rate]


class PSS2A(Stabiliser):
    """A stabiliser on the integral of accelerating power, which it makes from two signals.

        a = sTw1 / (1 + sTw1) · sTw2 / (1 + sTw2) · 1 / (1 + sT6) · first
        b = sTw3 / (1 + sTw3) · sTw4 / (1 + sTw4) · Ks2 / (1 + sT7) · second
        u = ((1 + sT8) / (1 + sT9)^M)^N · (a + Ks3 b) - b
        vs = Ks1 (1 + sT1) / (1 + sT2) · (1 + sT3) / (1 + sT4) · u,  within VSTMIN and VSTMAX

    MODE and MODE2 pick the signals as in `IEEEST`: usually the speed and the electrical power. M N
    is at most 8. Time constants are in seconds, and the rest is per unit.
    """

    MODE: Real = parameter("code", "finite", 1.0)
    MODE2: Real = parameter("code", "finite", 3.0)
    M: Real = parameter("code", "not negative", 5.0)
    N: Real = parameter("code", "not negative", 1.0)
    Tw1: Real = parameter("s", "not negative")
    Tw2: Real = parameter("s", "not negative")
    T6: Real = parameter("s", "not negative", 0.0)
    Tw3: Real = parameter("s", "not negative")
    Tw4: Real = parameter("s", "not negative", 0.0)
    T7: Real = parameter("s", "not negative")
    Ks2: Real = parameter("pu")
    Ks3: Real = parameter("pu", "finite", 1.0)
    T8: Real = parameter("s")
    T9: Real = parameter("s", "not negative")
    Ks1: Real = parameter("pu")
    T1: Real = parameter("s")
    T2: Real = parameter("s", "not negative")
    T3: Real = parameter("s")
    T4: Real = parameter("s", "not negative")
    VSTMAX: Real = parameter("pu")
    VSTMIN: Real = parameter("pu")

    states: ClassVar[tuple[str, ...]] = (
        *(f"stabiliser_{path}{k}" for path in "ab" for k in (1, 2, 3)),
        *(f"stabiliser_ramp{k + 1}" for k in range(_RAMP_LAGS)),
        *("stabiliser_lead", "stabiliser_second_lead"),
    )
    ordered: ClassVar[tuple[tuple[str, ...], ...]] = (("VSTMAX", "VSTMIN"),)

    def _inputs(self, signals: Signals) -> tuple[Real, Real]:
        return _picked(self.MODE, signals), _picked(self.MODE2, signals)

    def _leads(self) -> list[tuple[Real, Real]]:
        return [(self.T1, self.T2), (self.T3, self.T4)]

    def _ramp_tracking(self, x: States, y: Real) -> tuple[Real, list[Real]]:
        rates = []
        for k in range(_RAMP_LAGS):
            lead, T = jnp.where(k < self.N, self.T8, 0), jnp.where(k < self.M * self.N, self.T9, 0)
            y, rate = lead_lag(x[k], y, lead, T)
            rates.append(rate)
        return y, rates

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        zero = jnp.zeros_like(output)
        x = [zero] * len(self.states)
        x[0], x[3] = self._inputs(signals)
        return self._admitting("VSTMIN", "VSTMAX", output), x, zero

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        first, second = self._inputs(signals)
        a, a_rates = _washed(x[0:3], first, self.Tw1, self.Tw2, self.T6)
        b, b_rates = _washed(x[3:6], second, self.Tw3, self.Tw4, self.T7)
        mechanical, ramp_rates = self._ramp_tracking(x[6:], a + self.Ks3 * self.Ks2 * b)
        y = self.Ks1 * (mechanical - self.Ks2 * b)
        rates = [*a_rates, *b_rates, *ramp_rates]
        for state, (lead, T) in zip(x[len(rates) :], self._leads(), strict=True):
            y, rate = lead_lag(state, y, lead, T)
            rates.append(rate)
        return limit(y, self.VSTMIN, self.VSTMAX), rates

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from _unknown_inputs(self, "MODE", "MODE2")
        M, N = float(self.M), float(self.N)
        if not (M.is_integer() and N.is_integer() and M * N <= _RAMP_LAGS):
            yield f"M is {M:g} and N is {N:g}, but must be whole, with M N at most {_RAMP_LAGS}"


class PSS2B(PSS2A):
    """`PSS2A` with a third lead-lag, and limits on its inputs.

        vs = (1 + sT10) / (1 + sT11) · PSS2A,  within VSTMIN and VSTMAX

    The first signal is clipped to VS1MIN and VS1MAX, and the second to VS2MIN and VS2MAX. Time
    constants are in seconds, and the rest is per unit.
    """

    T10: Real = parameter("s", "finite", 0.0)
    T11: Real = parameter("s", "not negative", 0.0)
    VS1MAX: Real = parameter("pu")
    VS1MIN: Real = parameter("pu")
    VS2MAX: Real = parameter("pu")
    VS2MIN: Real = parameter("pu")

    states: ClassVar = (*PSS2A.states, "stabiliser_third_lead")
    ordered: ClassVar = (*PSS2A.ordered, ("VS1MAX", "VS1MIN"), ("VS2MAX", "VS2MIN"))

    def _inputs(self, signals: Signals) -> tuple[Real, Real]:
        first, second = super()._inputs(signals)
        return limit(first, self.VS1MIN, self.VS1MAX), limit(second, self.VS2MIN, self.VS2MAX)

    def _leads(self) -> list[tuple[Real, Real]]:
        return [*super()._leads(), (self.T10, self.T11)]
