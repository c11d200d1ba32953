"""A concatenation whose parts are each computed in a loop of their own."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_SHORT = 4  # parts no longer than this gain nothing from a loop


def joined(parts: Sequence[Float[Array, " _"]]) -> Float[Array, " all"]:
    """XLA would fuse all that makes the parts into one loop, and branch at every element."""
    whole, start = jnp.zeros(sum(map(len, parts))), 0
    if parts and max(map(len, parts)) <= _SHORT:
        return jnp.concatenate(parts, dtype=whole.dtype)
    for part in parts:
        whole = jax.lax.dynamic_update_slice(whole, part.astype(whole.dtype), (start,))
        start += len(part)
    return whole
