"""Rewrite a function of small arrays as a graph of scalar operations.

An array becomes a NumPy array of nodes. Reshaping, slicing and indexing then happen while
tracing, and cost nothing afterwards.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxdse.numerics.jaxprs import ELEMENTWISE, entries, interpret, scan_arguments
from jaxdse.numerics.moves import MOVES, Nodes, TooGeneral, each, gathered, scatter_targets
from jaxdse.numerics.scalars import Graph
from jaxdse.numerics.trig import sincos

_MAX_ENTRIES = 500_000  # about a second of tracing
_REDUCTIONS = {
    "reduce_and": lax.and_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
    "reduce_prod": lax.mul_p,
    "reduce_sum": lax.add_p,
}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "remat2", "checkpoint")


def unroll(fn: Callable, args: Sequence[Any]) -> tuple[list[Nodes], list[Nodes]]:
    """The nodes of the arguments and of the results of `fn`, which closes over no tracer.

    Raises:
        TooGeneral: `fn` is large, or uses a primitive that has no rule here.
    """
    closed = jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args))
    if closed.effects or entries(closed.jaxpr) > _MAX_ENTRIES:
        raise TooGeneral
    graph = Graph()
    inputs = [each(graph.input, np.full(arg.shape, arg.dtype, object)) for arg in args]
    return inputs, _call(graph, closed, inputs)


def _constants(graph: Graph, values: Any, dtype: Any) -> Nodes:
    if not isinstance(dtype, np.dtype):  # a random key
        raise TooGeneral
    return each(lambda value: graph.constant(value, dtype), np.asarray(values))


def _call(graph: Graph, closed: Any, args: Sequence[Nodes]) -> list[Nodes]:
    def equation(eqn: Any, args: list[Nodes]) -> Any:
        results = _equation(graph, eqn, args)
        as_nodes = functools.partial(np.asarray, dtype=object)
        return map(as_nodes, results) if eqn.primitive.multiple_results else as_nodes(results)

    return interpret(closed, args, equation, functools.partial(_constants, graph))


def _equation(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in MOVES:
        return MOVES[name](*args, **params)
    if name in _CALLS:
        return _call(graph, params.get("call_jaxpr") or params["jaxpr"], args)
    if name in ELEMENTWISE:
        return _elementwise(graph, eqn, args)
    if name in _REDUCTIONS:
        return _reduce(graph, _REDUCTIONS[name], args[0], params["axes"])
    match name:
        case "dot_general" if _is_of_one_number_type(eqn):
            return _dot(graph, args[0], args[1], params["dimension_numbers"])
        case "iota":
            indices = np.indices(params["shape"])[params["dimension"]]
            return _constants(graph, indices, params["dtype"])
        case "empty" | "empty2":
            return _constants(graph, np.zeros(eqn.outvars[0].aval.shape), eqn.outvars[0].aval.dtype)
        case "platform_index":
            suits = [names is None or "cpu" in names for names in params["platforms"]]
            return _constants(graph, np.argmax(suits), np.dtype(np.int32))
        case "dynamic_slice":
            return _dynamic_slice(graph, args[0], args[1:], params["slice_sizes"])
        case "gather" if args[1].ndim == 1 and params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return _one_window(graph, eqn, *args)
        case "gather" | "pad" | "scatter" if not params.get("update_jaxpr"):
            return gathered(eqn, args)
        case "scatter-add":
            return _scatter_add(graph, args[0], scatter_targets(eqn, args), args[2])
        case "cond":
            return _cond(graph, params["branches"], args[0], args[1:])
        case "scan" if params["length"]:
            return _scan(graph, eqn, args)
    raise TooGeneral


def _is_of_one_number_type(eqn: Any) -> bool:
    first, *rest = (var.aval.dtype for var in (*eqn.invars, *eqn.outvars))
    return first != np.bool_ and all(dtype == first for dtype in rest)


def _elementwise(graph: Graph, eqn: Any, args: list[Nodes]) -> Nodes:
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    if name == "add_any":
        return _binary(graph, lax.add_p, *args)
    if name in ("sin", "cos") and dtype == np.float64:
        which = ("sin", "cos").index(name)
        return each(lambda x: graph.item(graph.node("trig", None, sincos, x), which, dtype), *args)
    return each(lambda *xs: graph.apply(eqn.primitive, dtype, *xs, **eqn.params), *args)


def _binary(graph: Graph, primitive: Any, a: Nodes, b: Nodes) -> Nodes:
    return each(lambda x, y: graph.apply(primitive, x.dtype, x, y), a, b)


def _reduce(graph: Graph, primitive: Any, x: Nodes, axes: Sequence[int]) -> Nodes:
    if not x.size:
        raise TooGeneral
    rows = np.moveaxis(x, tuple(axes), range(len(axes)))
    combine = functools.partial(_binary, graph, primitive)
    return functools.reduce(combine, rows.reshape(-1, *rows.shape[len(axes) :]))


def _dot(graph: Graph, a: Nodes, b: Nodes, dimensions: tuple) -> Nodes:
    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    shared = len(a_summed) + len(a_batch)
    a = np.moveaxis(a, (*a_summed, *a_batch), range(shared))
    b = np.moveaxis(b, (*b_summed, *b_batch), range(shared))
    a_wide = np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - shared)))
    b_wide = np.expand_dims(b, tuple(range(shared, a.ndim)))
    if np.broadcast(a_wide, b_wide).size > _MAX_ENTRIES:
        raise TooGeneral
    products = _binary(graph, lax.mul_p, a_wide, b_wide)
    return _reduce(graph, lax.add_p, products, range(len(a_summed)))


def _scatter_add(graph: Graph, x: Nodes, targets: np.ndarray, updates: Nodes) -> Nodes:
    result = x.flatten()
    for target, update in zip(targets.flat, updates.flat, strict=True):
        if target >= 0:
            result[target] = graph.apply(lax.add_p, update.dtype, result[target], update)
    return result.reshape(x.shape)


def _select(graph: Graph, index: Nodes, cases: Sequence[Nodes]) -> Nodes:
    return each(lambda *xs: graph.apply(lax.select_n_p, xs[1].dtype, *xs), index, *cases)


def _dynamic_slice(graph: Graph, x: Nodes, starts: list[Nodes], sizes: tuple[int, ...]) -> Nodes:
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        last, dtype = x.shape[axis] - size, start.item().dtype
        start = _binary(graph, lax.max_p, start, _constants(graph, 0, dtype))
        start = _binary(graph, lax.min_p, start, _constants(graph, last, dtype))
        if (known := start.item().value) is not None:
            x = x.take(range(known, known + size), axis)
        else:
            x = _select(graph, start, [x.take(range(k, k + size), axis) for k in range(last + 1)])
    return x


def _one_window(graph: Graph, eqn: Any, x: Nodes, index: Nodes) -> Nodes:
    """A gather such as x[k], whose index need not be known."""
    starts = [_constants(graph, 0, np.dtype(np.int32))] * x.ndim
    for k, axis in enumerate(eqn.params["dimension_numbers"].start_index_map):
        starts[axis] = index[k, ...]
    window = _dynamic_slice(graph, x, starts, eqn.params["slice_sizes"])
    return window.reshape(eqn.outvars[0].aval.shape)


def _cond(graph: Graph, branches: Sequence[Any], index: Nodes, args: list[Nodes]) -> list[Nodes]:
    results = [_call(graph, branch, args) for branch in branches]
    return [_select(graph, index, cases) for cases in zip(*results, strict=True)]


def _scan(graph: Graph, eqn: Any, args: list[Nodes]) -> list[Nodes]:
    body, order = eqn.params["jaxpr"], slice(None, None, -1 if eqn.params["reverse"] else 1)
    (consts, carry, xs), rows = scan_arguments(eqn, args), []
    for k in range(eqn.params["length"])[order]:
        results = _call(graph, body, [*consts, *carry, *(x[k, ...] for x in xs)])
        carry = results[: len(carry)]
        rows.append(results[len(carry) :])
    return [*carry, *(np.stack(column) for column in zip(*rows[order], strict=True))]
