"""The interface of a control, and the blocks of its diagram.

A block returns its output and the rate of its state. A time constant of zero bypasses the block,
whose state then stands still.
"""

import abc
import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from jaxdse.grid.devices.machines import Stator
from jaxdse.grid.devices.parameters import Device, Real, States

# A limited state closes on its limit with this time constant (s). Stopping it dead would make the
# rate discontinuous: a fixed step would overshoot, and gradients would miss the limit.
LIMIT_TIME = 2e-3
_limit_time = contextvars.ContextVar("limit_time", default=LIMIT_TIME)


def limit_time() -> float:
    return _limit_time.get()


@contextlib.contextmanager
def steps_of(step: float) -> Iterator[None]:
    """In this block, limits are soft enough for an integration with steps this long (s)."""
    token = _limit_time.set(max(step, LIMIT_TIME))
    try:
        yield
    finally:
        _limit_time.reset(token)


class Signals(NamedTuple):
    """What a control can measure at its machine, and what the controls before it put out.

    All is per unit on the machine's base. The governor comes first, then the stabiliser, and then
    the exciter.

    Attributes:
        v: The terminal voltage's magnitude.
        slip: The rotor's speed, less 1.
        p: The active power delivered.
        ifd: The field current, which equals the field voltage at rest.
        tm: What the turbine puts out.
        vs: What the stabiliser puts out.
        stator: The voltage and current on the rotor's axes, as `vd`, `vq`, `id` and `iq`.
        mva: The machine's rating, in MVA.
    """

    v: Real
    slip: Real
    p: Real
    ifd: Real
    tm: Real
    vs: Real
    stator: Stator = Stator(*[0.0] * 4)  # type: ignore[arg-type]
    mva: Any = 100.0


class Control(Device):
    """A block diagram on a machine. `states` names its states."""

    states: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        """The control (its limits widened if need be), its states and its set-point, at rest."""

    @abc.abstractmethod
    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        """The output and the rates of the states."""


class Exciter(Control):
    """Puts out the field voltage, in pu. Its set-point is the voltage reference."""


class Governor(Control):
    """Puts out the turbine's power, in pu. Its set-point is that power at nominal speed.

    `Generator.turbine` says whether the output is divided by the speed to give the torque.
    """


class Stabiliser(Control):
    """Puts out an addition to the exciter's voltage reference, in pu, which is zero at rest."""


def per(value: Any, time: Real) -> Real:
    """value / time, or zero where the time is zero."""
    return value * jnp.where(time != 0, 1 / jnp.where(time != 0, time, 1), 0)


def limit(u: Real, low: Any, high: Any) -> Real:
    """u within its limits. A control may start on one, where `clip` would halve the slope."""
    return jnp.where(u > high, high, jnp.where(u < low, low, u))


def deadband(u: Real, low: Real, high: Real) -> Real:
    """How far u is outside a band."""
    return jnp.where(u >= high, u - high, jnp.where(u <= low, u - low, 0))


def lag(x: Real, u: Real, T: Real) -> tuple[Real, Real]:
    """The output of 1 / (1 + sT), and the rate of its state x, which is u at rest."""
    return jnp.where(T > 0, x, u), per(u - x, T)


def lead_lag(x: Real, u: Real, lead: Real, T: Real) -> tuple[Real, Real]:
    """The output of (1 + s lead) / (1 + sT), and the rate of its state x, which is u at rest."""
    y, rate = lag(x, u, T)
    return y + lead * rate, rate


def washout(x: Real, u: Real, K: Real, T: Real) -> tuple[Real, Real]:
    """The output of sK / (1 + sT), and the rate of its state x, which is u at rest."""
    _, rate = lag(x, u, T)
    return K * rate, rate


def high_pass(x: Real, u: Real, T: Real) -> tuple[Real, Real]:
    """sT / (1 + sT). When bypassed, it passes the change of u since the start."""
    return u - x, per(u - x, T)


def second_order(
    x: States, u: Real, a1: Real, a2: Real, b1: Real, b2: Real
) -> tuple[Real, list[Real]]:
    """(1 + b1 s + b2 s²) / (1 + a1 s + a2 s²), of whatever order its denominator has."""
    curvature = per(u - x[0] - a1 * x[1], a2)
    lagged, rate = lag(x[0], u, a1)
    y, slope = jnp.where(a2 > 0, x[0], lagged), jnp.where(a2 > 0, x[1], rate)
    return y + b1 * slope + b2 * curvature, [slope, curvature]


def delay(x: States, u: Real, T: Real) -> tuple[Real, list[Real]]:
    """exp(-sT), by Padé's approximation of second order."""
    return second_order(x, u, T / 2, T**2 / 12, -T / 2, T**2 / 12)


def without_windup(x: Real, rate: Real, low: Any, high: Any) -> Real:
    return jnp.clip(rate, (low - x) / limit_time(), (high - x) / limit_time())


def limited_lag(x: Real, u: Real, T: Real, low: Real, high: Real) -> tuple[Real, Real]:
    """As `lag`, with limits on the output that do not wind up."""
    y, rate = lag(x, u, T)
    return limit(y, low, high), jnp.where(T > 0, without_windup(x, rate, low, high), 0)


def limited_pi(x: Real, u: Real, KP: Real, KI: Real, low: Real, high: Real) -> tuple[Real, Real]:
    """KP + KI / s within limits. The integral x stops while it would push the output past one."""
    y = KP * u + x
    slowest, fastest = (low - y) / limit_time(), (high - y) / limit_time()
    rate = limit(KI * u, jnp.minimum(slowest, 0), jnp.maximum(fastest, 0))
    return limit(y, low, high), rate


def pi_at_rest(output: Real, KP: Real, KI: Real) -> tuple[Real, Real]:
    """The state and the input of `limited_pi`. Without an integral, an error holds the output."""
    return jnp.where(KI != 0, output, 0), jnp.where(KI != 0, 0, per(output, KP))
