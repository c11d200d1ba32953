"""A simple gas turbine."""

from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Governor,
    Signals,
    lag,
    limit,
    limited_lag,
)
from jaxdse.grid.devices.parameters import Real, States, parameter


class GAST(Governor):
    """A gas turbine whose exhaust temperature limits its load.

        demand = min(pref - (omega - 1) / R,  AT + KT (AT - fuel / (1 + sT3)))
        fuel = demand / (1 + sT1) / (1 + sT2),  with the first lag within VMIN and VMAX
        pm = fuel - Dturb (omega - 1)

    Time constants are in seconds, and the rest is per unit on the machine's base.
    """

    R: Real = parameter("pu", "positive")
    T1: Real = parameter("s", "not negative")
    T2: Real = parameter("s", "not negative")
    T3: Real = parameter("s", "positive")
    AT: Real = parameter("pu")
    KT: Real = parameter("pu", "not negative")
    VMAX: Real = parameter("pu")
    VMIN: Real = parameter("pu")
    Dturb: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = ("governor_valve", "governor_fuel", "governor_exhaust")
    ordered: ClassVar = (("VMAX", "VMIN"),)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        fuel = output + self.Dturb * signals.slip
        governor = self._admitting("VMIN", "VMAX", fuel).replace(AT=jnp.maximum(self.AT, fuel))
        return governor, [fuel, fuel, fuel], fuel + signals.slip / self.R

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        ceiling = self.AT + self.KT * (self.AT - x[2])
        demand = limit(setpoint - signals.slip / self.R, -jnp.inf, ceiling)
        valve, valve_rate = limited_lag(x[0], demand, self.T1, self.VMIN, self.VMAX)
        fuel, fuel_rate = lag(x[1], valve, self.T2)
        _, exhaust_rate = lag(x[2], fuel, self.T3)
        return fuel - self.Dturb * signals.slip, [valve_rate, fuel_rate, exhaust_rate]
