"""Jacobians by forward mode, in a few passes where most of their entries are always zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdse.numerics.jaxprs import Traced
from jaxdse.numerics.linalg import SMALL
from jaxdse.numerics.matrices import Constant, Diagonal, Matrix, Sparse
from jaxdse.numerics.moves import TooGeneral
from jaxdse.numerics.scalars import needed
from jaxdse.numerics.tangents import push
from jaxdse.numerics.unroll import unroll


def sparsity(fn: Callable, x: Float[Array, " n"]) -> Bool[np.ndarray, "m n"]:
    """Which results can depend on which entries of x, whatever the values that JAX traces."""
    traced = Traced(fn, x)
    try:
        (*_, inputs), (outputs,) = unroll(traced.closure_free(), [*traced.captured, x])
    except TooGeneral:
        return np.ones((*traced.out_shapes.shape, len(x)), bool)
    reach = {node: 1 << i for i, node in enumerate(inputs)}  # a bit for each entry of x
    for node in needed(outputs):
        reach.setdefault(node, 0)
        for arg in node.args:
            reach[node] |= reach[arg]
    return np.array([[reach[node] >> i & 1 for i in range(len(x))] for node in outputs], bool)


def colour(pattern: Bool[np.ndarray, "m n"]) -> Int[np.ndarray, " n"]:
    """Group columns that share no row, the most entangled first (Curtis, Powell and Reid)."""
    clashes = pattern.T.astype(np.float32) @ pattern > 0
    colours = np.full(len(clashes), -1)
    for column in np.argsort(-clashes.sum(axis=1), kind="stable"):
        taken = set(colours[clashes[column]])
        colours[column] = next(c for c in range(len(clashes)) if c not in taken)
    return colours


def value_and_jacobian(fn: Callable, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Matrix]:
    if len(x) <= SMALL:
        jacobian, value = jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(x)
        return value, jacobian
    pattern = sparsity(fn, x)
    colours = colour(pattern)
    if colours.max() >= len(x) * 2 // 3 or pattern.mean() >= 0.2:
        return push(fn, x, jnp.eye(len(x), dtype=x.dtype))
    value, sums = push(fn, x, np.eye(colours.max() + 1, dtype=x.dtype)[colours])
    rows, columns = np.nonzero(pattern)
    if len(value) == len(x) and np.array_equal(rows, columns):
        return value, Diagonal(sums[:, 0])
    return value, Sparse(sums[rows, colours[columns]], Constant(pattern))
