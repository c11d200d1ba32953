"""The voltage that a rectifier loses to commutation, in its three modes (IEEE Std 421.5, annex D).

`load` is KC ifd. The standard's curve FEX(IN) is `rectified(1, IN)`.
"""

import math

import jax.numpy as jnp

from jaxdse.grid.devices.parameters import Real

_ROOT3 = math.sqrt(3)


def rectified(supply: Real, load: Real) -> Real:
    """The direct voltage from an alternating `supply`."""
    light = supply - jnp.maximum(load, 0) / _ROOT3
    medium = jnp.sqrt(jnp.maximum(0.75 * supply**2 - load**2, 1e-30))
    heavy = _ROOT3 * jnp.maximum(supply - load, 0)
    is_light, is_heavy = load <= _ROOT3 / 4 * supply, load >= 0.75 * supply
    return jnp.where(is_light, light, jnp.where(is_heavy, heavy, medium))


def supply_for(direct: Real, load: Real) -> Real:
    """The inverse of `rectified`."""
    light = direct + jnp.maximum(load, 0) / _ROOT3
    medium = jnp.sqrt((direct**2 + load**2) / 0.75)
    heavy = direct / _ROOT3 + load
    is_light, is_heavy = _ROOT3 * load <= direct, load >= _ROOT3 * direct
    return jnp.where(is_light, light, jnp.where(is_heavy, heavy, medium))
