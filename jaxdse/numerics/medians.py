"""Order statistics of the entries that are present, and the outlyingness that they measure."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdse.numerics import linalg

MAD_TO_SD = 1.4826  # for a Gaussian


def middle_pair(
    x: Float[Array, "*rows k"], present: Bool[Array, " k"]
) -> tuple[Float[Array, "*rows"], Float[Array, "*rows"]]:
    """The lower and the upper median of each row. They are zero if no entry is present."""
    count = present.sum()
    keys = jnp.where(jnp.broadcast_to(present, x.shape), x, jnp.inf)
    # A sort's own derivative moves every entry, where only two matter.
    ordered = jnp.sort(jax.lax.stop_gradient(keys))
    places = jnp.broadcast_to(jnp.arange(x.shape[-1]), x.shape)

    def at(rank: Array) -> Array:
        value = ordered[..., jnp.maximum(rank, 0), None]
        first = jnp.where(keys == value, places, x.shape[-1]).min(axis=-1, keepdims=True)
        found = jnp.where(places == first, keys, 0).sum(axis=-1)
        found = jnp.where(jnp.isnan(value[..., 0]), jnp.nan, found)
        return jnp.where(count > 0, found, 0)

    return at((count - 1) // 2), at(count // 2)


def median(x: Float[Array, "*rows k"], present: Bool[Array, " k"]) -> Float[Array, "*rows"]:
    lower, upper = middle_pair(x, present)
    return (lower + upper) / 2


def projection_statistics(
    points: Float[Array, "k d"], present: Bool[Array, " k"], least_spread: ArrayLike = 0.0
) -> Float[Array, " k"]:
    """How many robust deviations each point lies out, in the direction in which it lies furthest.

    The directions lead from the coordinate-wise median to each point. One along which most points
    coincide says nothing, unless `least_spread` puts a floor under the deviation.
    """
    offsets = jnp.where(present[:, None], points - median(points.T, present)[None], 0)
    directions = offsets * linalg.reciprocal(linalg.root(jnp.sum(offsets**2, axis=1)))[:, None]
    along = directions @ offsets.T
    distances = jnp.abs(along - median(along, present)[:, None])
    spread = jnp.maximum(MAD_TO_SD * median(distances, present), least_spread)
    return jnp.where(present, (distances * linalg.reciprocal(spread)[:, None]).max(axis=0), 0)
