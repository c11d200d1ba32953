"""A function's derivative in many directions at once, with the directions on the last axis.

`vmap` would put them first. Every slice of the state is then a short, strided loop, and every
product with a matrix is followed by a transposition. Last, they fill the vector registers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import interpret, scan_arguments
from jaxdse.accelerate.outlook import on_cpu
from jaxdse.accelerate.scalars.vocabulary import ELEMENTWISE, understood


def push(
    fn: Callable, x: Float[Array, " n"], directions: Float[ArrayLike, "n k"]
) -> tuple[Float[Array, " m"], Float[Array, "m k"]]:
    """fn(x), and its Jacobian times `directions`."""
    value, linear = jax.linearize(fn, x)
    directions = jnp.asarray(directions)
    pushed = attempt(_directions_last, linear, x, directions, value) if on_cpu() else None
    return value, jax.vmap(linear, -1, -1)(directions) if pushed is None else pushed


def _directions_last(linear: Callable, x: Array, directions: Array, value: Array) -> Array:
    lanes = directions.shape[-1]
    (pushed,) = _call(lanes, jax.make_jaxpr(linear)(x), [directions])
    return _widened(pushed, value, lanes)


def _widened(x: Array, one: Any, lanes: int) -> Array:
    """`x` with the axis of directions, which it lacks if it has no more axes than `one`."""
    return x if jnp.ndim(x) > one.ndim else jnp.repeat(jnp.expand_dims(x, -1), lanes, -1)


def _call(lanes: int, closed: Any, args: Sequence[Array]) -> list[Array]:
    return interpret(closed, args, functools.partial(_equation, lanes), lambda value, _: value)


def _equation(lanes: int, eqn: Any, args: list[Array]) -> Any:
    params = attempt(understood, eqn)
    name = None if params is None else eqn.primitive.name  # one with no name is left to `vmap`
    params = params or {}
    if name == "jit":
        return _call(lanes, params["jaxpr"], args)
    bind, pairs = functools.partial(_bind, eqn), list(zip(args, eqn.invars, strict=True))
    axes = [-1 if jnp.ndim(x) > var.aval.ndim else None for x, var in pairs]
    if not any(axes):
        return bind(*args)
    if name == "scan":
        return _scan(lanes, eqn, args)
    if eqn.primitive.multiple_results:
        return jax.vmap(bind, axes, -1)(*args)
    shape = (*eqn.outvars[0].aval.shape, lanes)
    wide = (_widened(x, var.aval, lanes) for x, var in pairs)
    match name:
        case _ if name in ELEMENTWISE:
            return bind(*(jnp.broadcast_to(x, shape) for x in wide))
        case "concatenate":
            return _side_by_side(list(wide), shape, params["dimension"])
        case "stack":
            return _side_by_side(
                [jnp.expand_dims(x, params["axis"]) for x in wide], shape, params["axis"]
            )
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return args[0].reshape(shape)
        case "broadcast_in_dim":
            kept = (*params["broadcast_dimensions"], len(shape) - 1)
            return lax.broadcast_in_dim(args[0], shape, kept)
    return jax.vmap(bind, axes, -1)(*args)


def _bind(eqn: Any, *args: Array) -> Any:
    params = eqn.primitive.get_bind_params(eqn.params)
    return eqn.primitive.bind(*args, **params)


def _side_by_side(parts: Sequence[Array], shape: tuple[int, ...], axis: int) -> Array:
    """A concatenation would be fused with its parts into one loop, with a branch for each."""
    whole, start = jnp.zeros(shape, parts[0].dtype), 0
    for part in parts:
        whole = lax.dynamic_update_slice_in_dim(whole, part, start, axis)
        start += part.shape[axis]
    return whole


def _scan(lanes: int, eqn: Any, args: list[Array]) -> list[Array]:
    body, (consts, carry, xs) = eqn.params["jaxpr"], scan_arguments(eqn, args)

    def widened(carry: Sequence[Array]) -> list[Array]:
        return [_widened(x, aval, lanes) for x, aval in zip(carry, body.out_avals, strict=False)]

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _call(lanes, body, [*consts, *carry, *row])
        return widened(results[: len(carry)]), results[len(carry) :]

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, widened(carry), xs, **options)
    return [*carry, *rows]
