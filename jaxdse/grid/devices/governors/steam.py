"""Steam turbines."""

from collections.abc import Iterator
from typing import ClassVar, Self

from jaxdse.grid.devices.blocks import (
    Governor,
    Signals,
    lag,
    lead_lag,
    limit,
    limited_lag,
    without_windup,
)
from jaxdse.grid.devices.parameters import Real, States, parameter


class TGOV1(Governor):
    """A steam turbine: a droop, a valve and a reheater.

        valve = (pref - (omega - 1) / R) / (1 + sT1),  within VMIN and VMAX
        pm = (1 + sT2) / (1 + sT3) · valve - Dt (omega - 1)

    Time constants are in seconds, and the rest is per unit on the machine's base.
    """

    R: Real = parameter("pu", "positive")
    T1: Real = parameter("s", "not negative")
    VMAX: Real = parameter("pu")
    VMIN: Real = parameter("pu")
    T2: Real = parameter("s")
    T3: Real = parameter("s", "not negative")
    Dt: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = ("governor_valve", "governor_reheater")
    ordered: ClassVar = (("VMAX", "VMIN"),)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        valve = output + self.Dt * signals.slip
        return self._admitting("VMIN", "VMAX", valve), [valve, valve], valve + signals.slip / self.R

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        demand = setpoint - signals.slip / self.R
        valve, valve_rate = limited_lag(x[0], demand, self.T1, self.VMIN, self.VMAX)
        turbine, reheater_rate = lead_lag(x[1], valve, self.T2, self.T3)
        return turbine - self.Dt * signals.slip, [valve_rate, reheater_rate]


class IEEEG1(Governor):
    """A steam turbine of four stages on one shaft, behind a servo with limits on its speed.

        demand = pref / (K1 + K3 + K5 + K7) - K (1 + sT2) / (1 + sT1) · (omega - 1)
        T3 d valve/dt = demand - valve,  at a rate within UC and UO, and within PMIN and PMAX
        pm = (K1 + (K3 + (K5 + K7 / (1 + sT7)) / (1 + sT6)) / (1 + sT5)) / (1 + sT4) · valve

    Time constants are in seconds, UO and UC in pu/s, and the rest is per unit on the machine's
    base.
    """

    K: Real = parameter("pu", "not negative")
    T1: Real = parameter("s", "not negative", 0.0)
    T2: Real = parameter("s", "finite", 0.0)
    T3: Real = parameter("s", "positive")
    UO: Real = parameter("pu/s", "not negative")
    UC: Real = parameter("pu/s", "not positive")
    PMAX: Real = parameter("pu")
    PMIN: Real = parameter("pu")
    T4: Real = parameter("s", "not negative", 0.0)
    K1: Real = parameter("pu", "finite", 0.0)
    T5: Real = parameter("s", "not negative", 0.0)
    K3: Real = parameter("pu", "finite", 0.0)
    T6: Real = parameter("s", "not negative", 0.0)
    K5: Real = parameter("pu", "finite", 0.0)
    T7: Real = parameter("s", "not negative", 0.0)
    K7: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = tuple(
        f"governor_{name}"
        for name in ("lead", "valve", "chest", "reheater", "second_reheater", "crossover")
    )
    ordered: ClassVar = (("PMAX", "PMIN"),)

    @property
    def _gain(self) -> Real:
        return self.K1 + self.K3 + self.K5 + self.K7

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        valve = output / self._gain
        setpoint = output + self._gain * self.K * signals.slip
        return self._admitting("PMIN", "PMAX", valve), [signals.slip, *[valve] * 5], setpoint

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        slip, lead_rate = lead_lag(x[0], signals.slip, self.T2, self.T1)
        demand = setpoint / self._gain - self.K * slip
        servo = limit((demand - x[1]) / self.T3, self.UC, self.UO)
        valve_rate = without_windup(x[1], servo, self.PMIN, self.PMAX)
        first, chest_rate = lag(x[2], x[1], self.T4)
        second, reheater_rate = lag(x[3], first, self.T5)
        third, second_reheater_rate = lag(x[4], second, self.T6)
        fourth, crossover_rate = lag(x[5], third, self.T7)
        power = self.K1 * first + self.K3 * second + self.K5 * third + self.K7 * fourth
        stage_rates = [chest_rate, reheater_rate, second_reheater_rate, crossover_rate]
        return power, [lead_rate, valve_rate, *stage_rates]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        if not self._gain > 0:
            yield f"K1, K3, K5 and K7 add up to {float(self._gain):g}, so the turbine has no power"
