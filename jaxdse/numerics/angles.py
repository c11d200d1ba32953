"""Differences of angles."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def wrap(angle: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """The equivalent angle in [-pi, pi). One that is already there keeps all its digits."""
    return jnp.subtract(angle, 2 * np.pi * jnp.floor(angle * (0.5 / np.pi) + 0.5))


def difference(
    a: Float[Array, "*batch n"], b: Float[Array, "*#batch n"], angles: tuple[int, ...]
) -> Float[Array, "*batch n"]:
    """`a - b`, the short way round for the entries listed in `angles`."""
    if not angles:
        return a - b
    is_angle = np.broadcast_to(np.isin(np.arange(a.shape[-1]), angles), a.shape)
    b = jnp.broadcast_to(b, a.shape)
    return jnp.where(is_angle, wrap(a - b), a - b)
