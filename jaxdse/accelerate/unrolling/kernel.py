"""A function of many scalars as one JAX primitive, which is compiled as a graph of scalars.

Under `vmap` every scalar becomes a vector over seeds, so the arithmetic of a 4x4 matrix fills the
processor's vector registers. Derivatives are taken of the array function and unrolled in turn,
and reverse mode stores nothing but the arguments. Wherever the graph fails, the array function
stands in for it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdse import _internals
from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.unrolling.evaluation import evaluate
from jaxdse.accelerate.unrolling.graph import Node, needed
from jaxdse.accelerate.unrolling.interpreter import unroll
from jaxdse.accelerate.unrolling.zeros import FaithfulGraph


class Kernel:
    """`fn`, which takes scalars of the given types and returns a list of scalars."""

    def __init__(self, fn: Callable[..., list[Array]], dtypes: Sequence[Any]) -> None:
        self.fn = fn
        self.dtypes = list(dtypes)
        scalars = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
        inputs, outputs = unroll(FaithfulGraph(), fn, scalars)
        self.inputs: list[Node] = [x.item() for x in inputs]
        self.outputs: list[Node] = [x.item() for x in outputs]
        self.nodes = needed(self.outputs)
        self._derived: dict[Any, Any] = {}

    def __call__(self, *args: ArrayLike) -> list[Array]:
        return _primitive().bind(*args, kernel=self)

    def on_used_arguments(self, *args: ArrayLike) -> list[Array]:
        """Call it without the others, which would be stored for the backward pass."""
        used = set(self.nodes)
        kept = (
            arg if node in used else np.zeros((), node.dtype)
            for arg, node in zip(args, self.inputs, strict=True)
        )
        return self(*kept)

    def derive(self, rule: Callable, chosen: tuple, *dtypes: Any) -> "Kernel | None":
        """The kernel of `rule(self, chosen, *scalars)`, if it has one. A scan asks repeatedly."""
        key = (rule, chosen)
        if key not in self._derived:
            derivative = functools.partial(rule, self, chosen)
            self._derived[key] = attempt(Kernel, derivative, dtypes)
        return self._derived[key]

    def split(self, values: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """A derived kernel takes this one's arguments, and then its own."""
        return values[: len(self.inputs)], values[len(self.inputs) :]

    def evaluate(self, *args: Array) -> list[Array]:
        return evaluate(self.nodes, dict(zip(self.inputs, args, strict=True)), self.outputs)


def _lanes(args: Sequence[Any]) -> tuple[int, ...]:
    """The shape that the arguments share, but for those that are scalars."""
    return max((jnp.shape(arg) for arg in args), key=len, default=())


def _over_lanes(fn: Callable, *args: ArrayLike) -> list[Array]:
    for _ in _lanes(args):
        fn = jax.vmap(fn, [0 if jnp.ndim(arg) else None for arg in args])
    return fn(*args)


def _shapes(*args: Any, kernel: Kernel) -> list[Any]:
    return [_internals.ShapedArray(_lanes(args), node.dtype) for node in kernel.outputs]


def _by_graph(*args: Array, kernel: Kernel) -> list[Array]:
    return _over_lanes(kernel.evaluate, *map(jnp.asarray, args))


def _by_arrays(*args: Array, kernel: Kernel) -> list[Array]:
    return _over_lanes(kernel.fn, *map(jnp.asarray, args))


def _run(*args: Array, kernel: Kernel) -> list[Array]:
    return attempt(_by_graph, *args, kernel=kernel) or _by_arrays(*args, kernel=kernel)


def _lower(context: Any, *args: Any, kernel: Kernel) -> Any:
    def lowered(fn: Callable) -> Any:
        return _internals.lower_fun(fn, multiple_results=True)(context, *args, kernel=kernel)

    return attempt(lowered, _by_graph) or lowered(_by_arrays)


def _batch(axis: Any, args: Sequence[Array], dims: Sequence[Any], *, kernel: Kernel) -> tuple:
    if all(dim is None for dim in dims):
        return kernel(*args), [None] * len(kernel.outputs)
    args = [
        x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(args, dims, strict=True)
    ]
    lanes = max((x.shape[dim is not None :] for x, dim in zip(args, dims, strict=True)), key=len)

    def widen(x: Array, dim: int | None) -> Array:
        axes = range(x.ndim) if dim is not None else range(1, x.ndim + 1)
        return jax.lax.broadcast_in_dim(x, (axis.size, *lanes), tuple(axes)) if x.ndim else x

    return kernel(*map(widen, args, dims)), [0] * len(kernel.outputs)


def _is_float(node: Node) -> bool:
    return jnp.issubdtype(node.dtype, jnp.inexact)


def _as_function_of(fn: Callable, chosen: Sequence[int], args: Sequence[Any]) -> Callable:
    """`fn` as a function of the chosen arguments, the others being fixed."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(chosen, values, strict=True))
        return fn(*(given.get(i, arg) for i, arg in enumerate(args)))

    return restricted


def _pushforward(kernel: Kernel, moving: tuple[int, ...], *values: Array) -> list[Array]:
    """The tangents of the float results, from the arguments and the `moving` ones' tangents."""
    args, tangents = kernel.split(values)
    # Lanes first: the other way round, the derivative of a `cond` could not be transposed.
    fn = _as_function_of(functools.partial(_over_lanes, kernel.fn), moving, args)
    _, results = jax.jvp(fn, tuple(args[i] for i in moving), tangents)
    return [t for t, node in zip(results, kernel.outputs, strict=True) if _is_float(node)]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, kernel: Kernel) -> tuple:
    moving = tuple(i for i, t in enumerate(tangents) if not isinstance(t, _internals.Zero))
    push = kernel.derive(_pushforward, moving, *kernel.dtypes, *(kernel.dtypes[i] for i in moving))
    results = kernel(*args)
    values = (*args, *(tangents[i] for i in moving))
    pushed = push.on_used_arguments(*values) if push else _pushforward(kernel, moving, *values)
    floats = [i for i, node in enumerate(kernel.outputs) if _is_float(node)]
    slopes = [_internals.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    for k, i in enumerate(floats):
        # A zero that became a number would turn NaN at the next infinite slope.
        if not (push and push.outputs[k].value == 0):
            slopes[i] = jnp.broadcast_to(pushed[k], results[i].shape)
    return results, slopes


class _Transposition(NamedTuple):
    """The arguments that a kernel is linear in, and the results that have cotangents."""

    linear: tuple[int, ...]
    given: tuple[int, ...]


def _pullback(kernel: Kernel, transposition: _Transposition, *scalars: Array) -> list[Array]:
    linear, given = transposition
    args, cotangents = kernel.split(scalars)

    def given_results(*values: Array) -> list[Array]:
        results = _as_function_of(kernel.fn, linear, args)(*values)
        return [results[i] for i in given]

    _, pull = jax.vjp(given_results, *(jnp.zeros_like(args[i]) for i in linear))
    return list(pull(list(cotangents)))


def _transpose(cotangents: Sequence[Any], *args: Any, kernel: Kernel) -> list[Any]:
    linear = tuple(i for i, arg in enumerate(args) if _internals.is_undefined_primal(arg))
    given = tuple(i for i, ct in enumerate(cotangents) if not isinstance(ct, _internals.Zero))
    dtypes = [*kernel.dtypes, *(kernel.outputs[i].dtype for i in given)]
    known = [np.zeros((), dtypes[i]) if i in linear else arg for i, arg in enumerate(args)]
    transposition = _Transposition(linear, given)
    values = (*known, *(cotangents[i] for i in given))
    if pull := kernel.derive(_pullback, transposition, *dtypes):
        pulled = pull.on_used_arguments(*values)
    else:
        pulled = _over_lanes(functools.partial(_pullback, kernel, transposition), *values)

    lanes = _lanes([*known, *(args[i].aval for i in linear)])
    results: list[Any] = [None] * len(args)
    for i, ct in zip(linear, pulled, strict=True):
        ct = jnp.broadcast_to(ct, lanes)
        results[i] = ct if args[i].aval.ndim else ct.sum()
    return results


@functools.cache
def _primitive() -> Any:
    primitive = _internals.Primitive("scalar_kernel")
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(_shapes)
    _internals.register_lowering(primitive, _lower)
    _internals.primitive_batchers[primitive] = _batch
    _internals.primitive_jvps[primitive] = _jvp
    _internals.primitive_transposes[primitive] = _transpose
    return primitive


def _rehearse() -> Any:
    square = Kernel(lambda x: [x * x], [np.dtype(np.float32)])
    slopes = jax.vmap(jax.grad(lambda x: square(x)[0]))
    return jax.jit(slopes).lower(jax.ShapeDtypeStruct((2,), np.float32))


@functools.cache
def kernels_work() -> bool:
    """Whether JAX calls every rule of the primitive as we expect.

    It calls them long after a kernel was chosen, when it is too late for the plain path.
    """
    works = attempt(_rehearse) is not None
    if not works:
        _internals.report("has changed how a primitive is defined")
    return works
