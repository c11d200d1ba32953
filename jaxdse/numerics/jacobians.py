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
from jaxdse.accelerate.scalars.interpreter import translate
from jaxdse.accelerate.scalars.zeros import as_written
from jaxdse.accelerate.tangents import push
from jaxdse.numerics.linalg import SMALL
from jaxdse.numerics.matrices import Constant, Diagonal, Matrix, Sparse

_MOST_OPERANDS = 1_000_000


def sparsity(fn: Callable, x: Float[Array, " n"]) -> Bool[np.ndarray, "m n"]:
    """Which entries of the Jacobian can be other than zero, whatever the values that JAX traces."""
    traced = Traced(fn, x)
    pattern = attempt(_pattern, traced, x)
    return np.ones((*traced.out_shapes.shape, len(x)), bool) if pattern is None else pattern


def _pattern(traced: Traced, x: Float[Array, " n"]) -> Bool[np.ndarray, "m n"]:
    # JAX's own derivatives read only what the value reads, and the value is a far smaller graph.
    if "custom_jvp_call" not in traced.primitives:
        return _dependence(traced)
    derivative = Traced(lambda at, direction: jax.jvp(traced, (at,), (direction,))[1], x, x)
    return _dependence(derivative)


def _dependence(traced: Traced) -> Bool[np.ndarray, "m n"]:
    """Which results read which entries of the last argument."""
    graph, (*_, inputs), (outputs,) = translate(traced.program, _MOST_OPERANDS, for_pattern=True)
    reach = np.zeros((graph.size + graph.constant_count, -(-len(inputs) // 8)), np.uint8)
    reach[inputs] = np.packbits(np.eye(len(inputs), dtype=bool), axis=1)
    for batch in graph.batches:
        reach[batch.results] = np.bitwise_or.reduce(reach[batch.operands], axis=1)[:, None]
    return np.unpackbits(reach[outputs], axis=1, count=len(inputs)).astype(bool)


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
