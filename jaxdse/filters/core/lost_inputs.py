"""Inputs that were lost together with the readings that depend on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdse.accelerate.scalars.zeros import as_written
from jaxdse.filters.core.model import Model
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.numerics import matrices


def may_have_gaps(u: PyTree) -> bool:
    numbers = [leaf for leaf in jax.tree.leaves(u) if _is_inexact(leaf)]
    return not (is_concrete(numbers) and all(np.isfinite(leaf).all() for leaf in numbers))


def sensor_inputs(
    model: Model, x: Float[Array, " n"], u: PyTree, present: Bool[Array, " m"]
) -> PyTree:
    """`u` with its gaps filled, if that changes nothing for the channels that are present.

    A missing channel is blanked afterwards anyway, but its NaN would stay in the gradient.
    """

    def readings(u: PyTree) -> Float[Array, "2 m"]:
        u = jax.lax.stop_gradient(u)

        def at(x: Array) -> Float[Array, "2 m"]:
            return jnp.stack([model.readings(x, u), matrices.diagonal(model.sensor_noise(x, u))])

        return as_written(at)(jax.lax.stop_gradient(x))

    def filled(is_allowed: Bool[Array, ""] | bool) -> PyTree:
        def fill(leaf: Array) -> Array:
            return jnp.where(is_allowed & ~jnp.isfinite(leaf), 1, leaf)

        return jax.tree.map(lambda leaf: fill(leaf) if _is_inexact(leaf) else leaf, u)

    is_unchanged = (readings(u) == readings(filled(True))).all(axis=0)
    return filled((is_unchanged | ~present).all())


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
