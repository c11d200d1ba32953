"""Jacobians: in a few passes where most of their entries are always zero, and in reverse mode where
a function allows no other.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import Traced
from jaxdse.accelerate.tangents import push
from jaxdse.accelerate.unrolling.graph import Graph, needed
from jaxdse.accelerate.unrolling.interpreter import unroll
from jaxdse.accelerate.unrolling.zeros import as_written
from jaxdse.numerics.linalg import SMALL
from jaxdse.numerics.matrices import Constant, Diagonal, Matrix, Sparse


def sparsity(fn: Callable, x: Float[Array, " n"]) -> Bool[np.ndarray, "m n"]:
    """Which entries of the Jacobian can be other than zero, whatever the values that JAX traces."""
    traced = Traced(fn, x)
    pattern = attempt(_pattern, traced, x)
    return np.ones((*traced.out_shapes.shape, len(x)), bool) if pattern is None else pattern


def _pattern(traced: Traced, x: Float[Array, " n"]) -> Bool[np.ndarray, "m n"]:
    # JAX's own derivatives read only what the value reads, and the value is far less to unroll.
    if "custom_jvp_call" not in traced.primitives:
        return _dependence(traced, x)
    derivative = Traced(lambda at, direction: jax.jvp(traced, (at,), (direction,))[1], x, x)
    return _dependence(derivative, x, x)


def _dependence(traced: Traced, *args: Array) -> Bool[np.ndarray, "m n"]:
    """Which results read which entries of the last argument."""
    (*_, inputs), (outputs,) = unroll(Graph(), traced.closure_free(), [*traced.captured, *args])
    reach = {node: 1 << i for i, node in enumerate(inputs)}  # a bit for each entry
    for node in needed(outputs):
        reach.setdefault(node, 0)
        for arg in node.args:
            reach[node] |= reach[arg]
    rows = [[reach[node] >> i & 1 for i in range(len(inputs))] for node in outputs]
    return np.array(rows, bool).reshape(len(outputs), len(inputs))


def colour(pattern: Bool[np.ndarray, "m n"]) -> Int[np.ndarray, " n"]:
    """Group columns that share no row, the most entangled first (Curtis, Powell and Reid)."""
    clashes = pattern.T.astype(np.float32) @ pattern > 0
    colours = np.full(len(clashes), -1)
    for column in np.argsort(-clashes.sum(axis=1), kind="stable"):
        taken = set(colours[clashes[column]])
        colours[column] = next(c for c in range(len(clashes)) if c not in taken)
    return colours


def value_and_jacobian(fn: Callable, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Matrix]:
    fn = as_written(fn)
    found = attempt(_by_colours, fn, x) if len(x) > SMALL else None
    return found or _by_either_mode(fn, x)


def jacobian(fn: Callable, x: Float[Array, " n"]) -> Float[Array, "m n"]:
    """`jax.jacfwd(fn)(x)`, also where `fn` has only a rule for reverse mode."""
    return _by_either_mode(fn, x)[1]


def value_and_slope(fn: Callable, x: Float[Array, " 1"]) -> tuple[Scalar, Float[Array, " 1"]]:
    """`jax.value_and_grad(fn)(x)` by forward mode, which stores nothing, if `fn` allows that."""
    return attempt(_by_one_tangent, fn, x) or jax.value_and_grad(fn)(x)


def _by_one_tangent(fn: Callable, x: Float[Array, " 1"]) -> tuple[Scalar, Float[Array, " 1"]]:
    forward = Traced(lambda direction: jax.jvp(fn, (x,), (direction,)), x)
    # Without a batch, JAX would not refuse a `custom_vjp` until it compiles.
    jax.eval_shape(jax.vmap(forward), x[None])
    value, slope = forward(jnp.ones_like(x))
    return value, slope[None]


def _by_either_mode(fn: Callable, x: Float[Array, " n"]) -> tuple[Array, Array]:
    def by(mode: Callable) -> tuple[Array, Array]:
        slopes, value = mode(lambda x: (fn(x),) * 2, has_aux=True)(x)
        return value, slopes

    try:
        return by(jax.jacfwd)
    except Exception:
        # A `custom_vjp` has no forward mode, and solvers of differential equations use one.
        if found := attempt(by, jax.jacrev):
            return found
        raise


def _by_colours(fn: Callable, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Matrix]:
    pattern = sparsity(fn, x)
    colours = colour(pattern)
    if colours.max() >= len(x) * 2 // 3 or pattern.mean() >= 0.2:
        return push(fn, x, jnp.eye(len(x), dtype=x.dtype))
    value, sums = push(fn, x, np.eye(colours.max() + 1, dtype=x.dtype)[colours])
    rows, columns = np.nonzero(pattern)
    if len(value) == len(x) and np.array_equal(rows, columns):
        return value, Diagonal(sums[:, 0])
    return value, Sparse(sums[rows, colours[columns]], Constant(pattern))
