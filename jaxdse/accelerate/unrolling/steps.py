"""A traced function of arrays, such as a filter's step, as a kernel of scalars."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import Traced, first_row
from jaxdse.accelerate.unrolling.kernel import Kernel, kernels_work

_MAX_TABLE = 64  # entries: unrolled, a look-up goes through all of them


def _scalars(arrays: Sequence[Array]) -> list[Array]:
    return [entry for x in arrays if jnp.size(x) for entry in jnp.unstack(jnp.ravel(x))]


def _arrays(scalars: Sequence[Array], like: Sequence[Any]) -> list[Array]:
    remaining = iter(scalars)
    return [
        jnp.stack([next(remaining) for _ in range(x.size)]).reshape(x.shape)
        if x.size
        else jnp.zeros(x.shape, x.dtype)
        for x in like
    ]


def _kernel(traced: Traced, args: PyTree, limit: int) -> Kernel:
    """It takes every entry of the captured values, then of the arguments."""
    leaves = [*traced.captured, *jax.tree.leaves(args)]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    if sum(x.size for x in shapes) > limit // 4:
        raise TooGeneral("too many arguments")
    if not kernels_work():
        raise TooGeneral("this version of JAX")
    fn = traced.closure_free()
    dtypes = [x.dtype for x in shapes for _ in range(x.size)]
    kernel = Kernel(lambda *scalars: _scalars(fn(*_arrays(scalars, shapes))), dtypes)
    if len(kernel.nodes) > limit:
        raise TooGeneral(f"{len(kernel.nodes)} operations, where {limit} would pay")
    if any(len(node.args) > 1 + _MAX_TABLE for node in kernel.nodes):
        raise TooGeneral("a look-up in a long table")
    return kernel


def unrolled(traced: Traced, args: PyTree, limit: int) -> Callable:
    """The same function, if it takes no more than `limit` scalar operations."""
    kernel = _kernel(traced, args, limit)
    shapes, structure = jax.tree.flatten(traced.out_shapes)

    def fn(*args: PyTree) -> PyTree:
        results = kernel(*_scalars([*traced.captured, *jax.tree.leaves(args)]))
        return jax.tree.unflatten(structure, _arrays(results, shapes))

    return fn


def _types(tree: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(x.shape, x.dtype) for x in leaves]


def unrolled_scan(scan: Callable, step: Traced, carry: PyTree, xs: PyTree, limit: int) -> tuple:
    """`scan(step, carry, xs)`, with the carry held as scalars from the first step to the last."""
    if _types(carry) != _types(step.out_shapes[0]):
        raise TooGeneral("the carry changes its type")
    kernel = _kernel(step, (carry, first_row(xs)), limit)
    carried, row = map(jax.tree.leaves, step.out_shapes)
    # Under vmap this gives every seed its own copy of what they share. The gradient is then
    # summed over the seeds once, and not at every step.
    per_seed = jnp.stack([x.ravel()[0] != 0 for x in jax.tree.leaves(xs) if x.size]).any()
    captured = _scalars([jnp.where(per_seed, x, x) for x in step.captured])

    def body(state: list[Array], x: PyTree) -> tuple[list[Array], list[Array]]:
        results = kernel(*captured, *state, *_scalars(jax.tree.leaves(x)))
        return results[: len(state)], _arrays(results[len(state) :], row)

    state, rows = scan(body, _scalars(jax.tree.leaves(carry)), xs)
    return jax.tree.unflatten(jax.tree.structure(step.out_shapes), _arrays(state, carried) + rows)
