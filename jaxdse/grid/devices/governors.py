"""Turbines and their governors. Their set-point is the power at nominal speed."""

from collections.abc import Iterator
from typing import ClassVar, Self

from jaxdse.grid.devices.blocks import Control, Signals, lead_lag, limited_lag
from jaxdse.grid.devices.parameters import Real, States, parameter


class TGOV1(Control):
    """A steam turbine: a droop, a valve and a reheater.

        valve = (pref - (omega - 1) / R) / (1 + sT1),  within VMIN and VMAX
        tm = (1 + sT2) / (1 + sT3) · valve - Dt (omega - 1)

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

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        return self._admitting("VMIN", "VMAX", output), [output, output], output

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        demand = setpoint - signals.slip / self.R
        valve, valve_rate = limited_lag(x[0], demand, self.T1, self.VMIN, self.VMAX)
        turbine, reheater_rate = lead_lag(x[1], valve, self.T2, self.T3)
        return turbine - self.Dt * signals.slip, [valve_rate, reheater_rate]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        yield from self._descending("VMAX", "VMIN")
