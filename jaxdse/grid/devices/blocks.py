"""The interface of a control, and the blocks of its diagram.

A block returns its output and the rate of its state. A time constant of zero bypasses the block,
whose state then stands still.
"""

import abc
from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from jaxdse.grid.devices.parameters import Device, Real, States

# A limited state closes on its limit with this time constant (s). Stopping it dead would make the
# rate discontinuous: a fixed step would overshoot, and gradients would miss the limit.
LIMIT_TIME = 2e-3


class Signals(NamedTuple):
    """What a control can measure at its machine, and what the controls before it put out."""

    v: Real
    slip: Real
    p: Real
    ifd: Real
    tm: Real
    vs: Real


class Control(Device):
    @abc.abstractmethod
    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        """The control (its limits widened if need be), its states and its set-point, at rest."""

    @abc.abstractmethod
    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        """The output and the rates of the states."""

    def _admitting(self, low: str, high: str, value: Real) -> Self:
        limits = {low: jnp.minimum(getattr(self, low), value)}
        return self.replace(**limits, **{high: jnp.maximum(getattr(self, high), value)})


def per(value: Any, time: Real) -> Real:
    """value / time, or zero where the time is zero."""
    return value * jnp.where(time != 0, 1 / jnp.where(time != 0, time, 1), 0)


def lag(x: Real, u: Real, T: Real) -> tuple[Real, Real]:
    """1 / (1 + sT)."""
    return jnp.where(T > 0, x, u), per(u - x, T)


def lead_lag(x: Real, u: Real, lead: Real, T: Real) -> tuple[Real, Real]:
    """(1 + s lead) / (1 + sT)."""
    y, rate = lag(x, u, T)
    return y + lead * rate, rate


def washout(x: Real, u: Real, K: Real, T: Real) -> tuple[Real, Real]:
    """sK / (1 + sT)."""
    _, rate = lag(x, u, T)
    return K * rate, rate


def without_windup(x: Real, rate: Real, low: Real, high: Real) -> Real:
    return jnp.clip(rate, (low - x) / LIMIT_TIME, (high - x) / LIMIT_TIME)


def limited_lag(x: Real, u: Real, T: Real, low: Real, high: Real) -> tuple[Real, Real]:
    """1 / (1 + sT), with a limit that does not wind up."""
    y, rate = lag(x, u, T)
    # A control may start on its limit, where `clip` would halve the slope.
    y = jnp.where(y > high, high, jnp.where(y < low, low, y))
    return y, jnp.where(T > 0, without_windup(x, rate, low, high), 0)
