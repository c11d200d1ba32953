"""A water turbine."""

from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Governor,
    Signals,
    lag,
    limit,
    per,
    without_windup,
)
from jaxdse.grid.devices.parameters import Real, States, parameter

_LEAST_OPENING = 0.02  # pu: behind a gate that is shut, the water column would be infinitely stiff


class HYGOV(Governor):
    """A water turbine with a rigid column, a permanent droop R and a temporary droop r.

        error = (R (pref / At + qNL - demand) - (omega - 1)) / (1 + sTf)
        demand = (1 + sTr) / (s r Tr) · error,  at a rate within ±VELM, and within GMIN and GMAX
        gate = demand / (1 + sTg)
        TW d flow/dt = 1 - head,  where head = (flow / gate)²
        pm = At head (flow - qNL) - Dturb gate (omega - 1)

    Time constants are in seconds, VELM in pu/s, and the rest is per unit on the machine's base.
    """

    R: Real = parameter("pu", "not negative")
    r: Real = parameter("pu", "positive")
    Tr: Real = parameter("s", "positive")
    Tf: Real = parameter("s", "positive")
    Tg: Real = parameter("s", "not negative")
    VELM: Real = parameter("pu/s", "not negative")
    GMAX: Real = parameter("pu")
    GMIN: Real = parameter("pu")
    TW: Real = parameter("s", "positive")
    At: Real = parameter("pu", "positive")
    Dturb: Real = parameter("pu", "finite", 0.0)
    qNL: Real = parameter("pu", "finite", 0.0)

    states: ClassVar = ("governor_error", "governor_demand", "governor_gate", "governor_flow")
    ordered: ClassVar = (("GMAX", "GMIN"),)

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        gate = (output + self.At * self.qNL) / (self.At - self.Dturb * signals.slip)
        setpoint = self.At * (gate - self.qNL + per(signals.slip, self.R))
        x = [jnp.zeros_like(gate), gate, gate, gate]
        return self._admitting("GMIN", "GMAX", gate), x, setpoint

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        demand, flow = x[1], x[3]
        droop = self.R * (setpoint / self.At + self.qNL - demand)
        error, error_rate = lag(x[0], droop - signals.slip, self.Tf)
        velocity = limit((error / self.Tr + error_rate) / self.r, -self.VELM, self.VELM)
        demand_rate = without_windup(demand, velocity, self.GMIN, self.GMAX)
        gate, gate_rate = lag(x[2], demand, self.Tg)
        head = (1 + (flow - gate) / jnp.maximum(gate, _LEAST_OPENING)) ** 2
        power = self.At * head * (flow - self.qNL) - self.Dturb * gate * signals.slip
        return power, [error_rate, demand_rate, gate_rate, (1 - head) / self.TW]
