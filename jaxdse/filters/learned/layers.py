"""What the networks here share."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def silent(inputs: int, outputs: int, key: PRNGKeyArray) -> eqx.nn.Linear:
    """A last layer that starts at zero, so that an untrained network changes nothing."""
    return jax.tree.map(jnp.zeros_like, eqx.nn.Linear(inputs, outputs, key=key))


def compressed(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """½ ln(1 + a), which levels off at a million: no training has seen more."""
    return jnp.log(1 + jnp.clip(square, 0, 1e6)) / 2
