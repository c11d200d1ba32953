"""Loads that are a mix of constant impedance, constant current and constant power."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdse.grid.devices.parameters import Real

# Below these voltages (pu) a load gives way, as in PSS/E, and tends to an impedance. No network
# could feed it otherwise. The curves are parabolas, without a corner.
POWER_BREAK, CURRENT_BREAK = 0.7, 0.5


def _of_constant_current(v: Real) -> Real:
    low = (2 - v / CURRENT_BREAK) / CURRENT_BREAK
    return jnp.where(v < CURRENT_BREAK, low, 1 / jnp.maximum(v, CURRENT_BREAK))


def _of_constant_power(v: Real) -> Real:
    v = jnp.maximum(v, POWER_BREAK / 2)
    return (1 - 2 * jnp.maximum(1 - v / POWER_BREAK, 0) ** 2) / v**2


class Mix(NamedTuple):
    """The shares of a load at its first voltage. The rest is an impedance."""

    current: Any
    power: Any

    def admittance(self, v: Real, first_v: Real) -> Real:
        """The load's admittance at the voltage v, as a multiple of that at `first_v`."""
        by_current = _of_constant_current(v) / _of_constant_current(first_v)
        by_power = _of_constant_power(v) / _of_constant_power(first_v)
        return 1 + self.current * (by_current - 1) + self.power * (by_power - 1)
