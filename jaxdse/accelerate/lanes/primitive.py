"""The rules by which JAX batches, differentiates and compiles a `Loop`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdse import _internals
from jaxdse._errors import notify
from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.lanes.derivatives import Derivative, among
from jaxdse.accelerate.lanes.loop import Arguments, Loop, Shape, Step
from jaxdse.accelerate.machine import runtime

NAME = "lane_loop"


def call(loop: Loop, *args: ArrayLike) -> list[Array]:
    return _primitive().bind(*args, loop=loop)


def _shapes(*args: Any, loop: Loop) -> list[Any]:
    return [_internals.ShapedArray(x.shape, x.dtype) for x in loop.results(loop.seeds(args))]


def _run(*args: Array, loop: Loop) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(call, loop))(*args)


def _lower_plainly(context: Any, *args: Any, loop: Loop) -> Any:
    return _internals.lower_fun(loop.by_scan, multiple_results=True)(context, *args)


def _lower_for_cpu(context: Any, *args: Any, loop: Loop) -> Any:
    def for_machine() -> Any:
        if context.module_context.lowering_parameters.for_export:
            return None  # it has to run where there is no jaxdse
        return _internals.lower_fun(loop.by_machine, multiple_results=True)(context, *args)

    return attempt(for_machine) or _lower_plainly(context, *args, loop=loop)


def _batch(axis: Any, args: Sequence[Array], dims: Sequence[Any], *, loop: Loop) -> tuple:
    if all(dim is None for dim in dims):
        results = call(loop, *args)
        return results, [None] * len(results)
    pairs = list(zip(args, dims, strict=True))
    args = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in pairs]
    inner = [
        Shape(jnp.shape(x)[dim is not None :], bool) for x, dim in zip(args, dims, strict=True)
    ]
    if not (seeds := loop.seeds(inner)):
        results = call(loop, *args)
        return results, [0] * len(results)

    def merged(x: Array, dim: int | None, has_seeds: bool, shape: tuple) -> Array:
        """Two batches become one."""
        if dim is None and not has_seeds:
            return x
        x = x[None] if dim is None else x
        x = jnp.broadcast_to(x if has_seeds else x[:, None], (axis.size, *seeds, *shape))
        return x.reshape(axis.size * seeds[0], *shape)

    results = call(loop, *map(merged, args, dims, loop.has_seeds(inner), loop.argument_shapes))
    return [x.reshape(axis.size, *seeds, *x.shape[1:]) for x in results], [0] * len(results)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, _internals.Zero)


def _is_moving(tangent: Any) -> bool:
    return not _is_zero(tangent) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, loop: Loop) -> tuple:
    derivative = Derivative.of(loop, list(map(_is_moving, tangents)))
    if not derivative.is_self_contained():
        return jax.jvp(loop.by_scan, list(args), list(map(_instantiated, tangents)))
    values = loop.step.arguments.like(args)
    count, rows = len(values.carried), len(loop.step.rows)
    with_history = (*loop.kept, *range(rows, rows + count))
    found = call(dataclasses.replace(loop, kept=with_history, derivative=None), *args)
    results, history = found[: count + len(loop.kept)], found[count + len(loop.kept) :]

    slopes = [_internals.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    if places := among(range(len(results)), [*derivative.moving.carried, *derivative.moved]):
        linear = derivative.chosen(values.like(tangents))
        linear = linear._replace(carried=list(map(_instantiated, linear.carried)))
        arguments = derivative.arranged(values._replace(carried=history), linear)
        for place, slope in zip(places, call(derivative.forward(), *arguments.flat), strict=True):
            slopes[place] = slope
    return results, slopes


def _transpose(cotangents: Sequence[Any], *args: Any, loop: Loop) -> list[Any]:
    if (derivative := loop.derivative) is None:
        return _transpose_plainly(cotangents, args, loop)
    moving = derivative.chosen(derivative.loop.step.arguments)
    values, tangents = derivative.separated(args, moving)
    if any(map(_internals.is_undefined_primal, values.flat)):
        return _transpose_plainly(cotangents, args, loop)

    count = len(moving.carried)
    last = [_instantiated(ct) for ct in cotangents[:count]]
    series = {
        k: ct for k, ct in zip(loop.kept, cotangents[count:], strict=True) if not _is_zero(ct)
    }
    sums = [np.zeros(x.shape, x.dtype) for x in moving.fixed]
    linear = Arguments([], [*sums, *last], list(series.values()))
    pulled = call(derivative.backward(list(series)), *derivative.arranged(values, linear).flat)

    def fitted(ct: Array, arg: Any) -> Array | None:
        if not _internals.is_undefined_primal(arg):
            return None
        return ct.sum(axis=0) if ct.ndim > arg.aval.ndim else jnp.broadcast_to(ct, arg.aval.shape)

    nothing = values.like([None] * len(values.flat))
    return derivative.arranged(nothing, moving.like(list(map(fitted, pulled, tangents.flat)))).flat


def _instantiated(tangent: Any) -> Any:
    return np.zeros(tangent.aval.shape, tangent.aval.dtype) if _is_zero(tangent) else tangent


def _transpose_plainly(cotangents: Sequence[Any], args: Sequence[Any], loop: Loop) -> list[Any]:
    """For a linear loop that is not a derivative, which only `linear_transpose` asks for."""
    is_linear = list(map(_internals.is_undefined_primal, args))

    def results(*linear: Array) -> list[Array]:
        remaining = iter(linear)
        return loop.by_scan(
            *(next(remaining) if flag else x for x, flag in zip(args, is_linear, strict=True))
        )

    zeros = (jnp.zeros(x.aval.shape, x.aval.dtype) for x in among(args, is_linear))
    pulled = iter(jax.vjp(results, *zeros)[1](list(map(_instantiated, cotangents))))
    return [next(pulled) if flag else None for flag in is_linear]


def _without_unused(is_used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """A series that nobody reads is neither computed nor stored."""
    eqn = others[-1]  # what JAX passes before it depends on its version
    if not any(is_used):
        return [False] * len(eqn.invars), None
    loop = eqn.params["loop"]
    count = len(loop.step.arguments.carried)
    if not all(is_used[count:]):
        shorter = dataclasses.replace(loop, kept=tuple(among(loop.kept, is_used[count:])))
        outvars = [*eqn.outvars[:count], *among(eqn.outvars[count:], is_used[count:])]
        eqn = eqn.replace(outvars=outvars, params={"loop": shorter})
    return [True] * len(eqn.invars), eqn


def _with_checks(*given: Any, loop: Loop) -> tuple:
    """`checkify` adds its checks to JAX's own operations, so it gets the loop as it was written."""
    count = len(given) - len(loop.argument_shapes)
    *context, error, enabled = given[:count]  # whether there is a context depends on JAX's version
    jaxpr = jax.make_jaxpr(loop.by_scan)(*given[count:])
    return _internals.checkify_jaxpr(*context, jaxpr, enabled, error, *given[count:])


@functools.cache
def _primitive() -> Any:
    primitive = _internals.Primitive(NAME)
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(_shapes)
    _internals.register_lowering(primitive, _lower_plainly)
    _internals.register_lowering(primitive, _lower_for_cpu, platform="cpu")
    _internals.primitive_batchers[primitive] = _batch
    _internals.primitive_jvps[primitive] = _jvp
    _internals.primitive_transposes[primitive] = _transpose
    _internals.dead_code_rules[primitive] = _without_unused
    _internals.checkify_rules[primitive] = _with_checks
    return primitive


def _rehearse() -> Any:
    scalar = Shape((), np.float32)
    squaring = Loop.of(Step(lambda x: [x * x], Arguments([], [scalar], []), []), 1, reverse=False)
    slopes = jax.vmap(jax.grad(lambda x: call(squaring, x)[0]))
    return jax.make_jaxpr(slopes)(Shape((2,), np.float32))


@functools.cache
def works() -> bool:
    """Whether JAX calls the rules of the primitive as we expect, and the machine may run here.

    Both are needed long after a loop was made, when it is too late for the plain path.
    """
    needed_later = _internals.eval_jaxpr, _internals.lower_fun, _internals.checkify_jaxpr
    if not (all(needed_later) and attempt(_rehearse)):
        _internals.report("has changed how a primitive is defined")
        return False
    if not attempt(runtime.most_lanes):
        notify("LLVM may not compile for this processor, so filters will run more slowly.")
        return False
    return True
