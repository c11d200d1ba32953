"""A function that is called very often, such as a live step, compiled into a single kernel."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxdse.accelerate.fallback import TooGeneral, attempt
from jaxdse.accelerate.jaxprs import Traced
from jaxdse.accelerate.loops import on_cpu
from jaxdse.accelerate.unrolling.steps import unrolled

_TINY = 1_000  # scalar operations, which compile no slower than the arrays that they stand for


def as_one_kernel(fn: Callable) -> Callable:
    """`fn` under `jit`, in a loop of one turn: XLA fuses only a loop into a single kernel.

    A tiny `fn` is unrolled too.
    """

    def compiled(*args: PyTree) -> PyTree:
        traced = Traced(fn, *args)
        results = attempt(_looped, traced, *args) if on_cpu() else None
        return traced(*args) if results is None else results

    return jax.jit(compiled)


def _looped(traced: Traced, /, *args: PyTree) -> PyTree:
    if traced.captured:
        raise TooGeneral("a derivative rule cannot see what is closed over")
    if traced.calls_lapack:
        raise TooGeneral("a call of LAPACK is never fused")
    looped = jax.custom_jvp(functools.partial(_in_one_turn, traced))
    looped.defjvp(functools.partial(jax.jvp, traced))
    return looped(*args)


def _in_one_turn(traced: Traced, /, *args: PyTree) -> PyTree:
    once = attempt(unrolled, traced, args, _TINY) or traced
    first = next(x for x in jax.tree.leaves(args) if jnp.size(x)).ravel()[0]
    turns = 1 + ((first < 0) & (first > 0))  # one, but the compiler must not know
    blank = jax.tree.map(jnp.zeros_like, traced.out_shapes)

    def turn(_: Array, carry: tuple) -> tuple:
        return jax.lax.optimization_barrier((carry[0], once(*carry[0])))

    return jax.lax.fori_loop(0, turns, turn, (args, blank))[1]
