"""Rewrite a function of small arrays as a graph of scalar operations.

An array becomes a NumPy array of nodes, and each of JAX's primitives has a rule for those.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import entries, interpret, scan_arguments
from jaxdse.accelerate.unrolling.graph import MAX_ENTRIES, Graph
from jaxdse.accelerate.unrolling.moves import MOVES, Nodes, each, gathered, scatter_targets
from jaxdse.accelerate.unrolling.vocabulary import CALLS, ELEMENTWISE, understood

_BINARY: dict[str, Callable] = {
    "add": lax.add,
    "and": lax.bitwise_and,
    "max": lax.max,
    "min": lax.min,
    "mul": lax.mul,
    "or": lax.bitwise_or,
}
_REDUCTIONS = {
    "reduce_and": "and",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "or",
    "reduce_prod": "mul",
    "reduce_sum": "add",
}


def unroll(graph: Graph, fn: Callable, args: Sequence[Any]) -> tuple[list[Nodes], list[Nodes]]:
    """The nodes of the arguments and of the results of `fn`, which closes over no tracer.

    Raises:
        TooGeneral: `fn` is large, or uses something that has no rule here.
    """
    shapes = [jax.ShapeDtypeStruct(arg.shape, _checked(arg.dtype)) for arg in args]
    closed = jax.make_jaxpr(fn)(*shapes)
    if closed.effects:
        raise TooGeneral("a side effect")
    if entries(closed) + sum(x.size for x in shapes) > MAX_ENTRIES:
        raise TooGeneral("too many entries")
    inputs = [each(graph.input, np.full(x.shape, x.dtype, object)) for x in shapes]
    return inputs, [each(graph.settled, x) for x in _call(graph, closed, inputs)]


def _checked(dtype: Any) -> np.dtype:
    """Random keys are not numbers, and XLA sums short floats in longer ones."""
    is_number = isinstance(dtype, np.dtype) and dtype.kind in "biufc" and dtype != np.float16
    if not is_number and dtype != jax.dtypes.float0:
        raise TooGeneral(f"the type {dtype}")
    return dtype


def _constants(graph: Graph, values: Any, dtype: Any) -> Nodes:
    constant = functools.partial(graph.constant, dtype=_checked(dtype))
    graph.spend(np.size(values))
    return each(constant, np.asarray(values))


def _call(graph: Graph, closed: Any, args: Sequence[Nodes]) -> list[Nodes]:
    def equation(eqn: Any, args: list[Nodes]) -> Any:
        results = _equation(graph, eqn, args)
        as_nodes = functools.partial(np.asarray, dtype=object)
        return map(as_nodes, results) if eqn.primitive.multiple_results else as_nodes(results)

    return interpret(closed, args, equation, functools.partial(_constants, graph))


def _equation(graph: Graph, eqn: Any, args: list[Nodes]) -> Any:
    name = eqn.primitive.name
    params = understood(eqn)
    if name in MOVES:
        return MOVES[name](*args, **params)
    if name in CALLS:
        return _call(graph, params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], args)
    if name in ELEMENTWISE:
        return _elementwise(graph, eqn, params, args)
    if name in _REDUCTIONS:
        return _reduce(graph, _REDUCTIONS[name], args[0], params["axes"])
    match name:
        case "dot_general" if _is_ordinary_product(eqn):
            return _dot(graph, args[0], args[1], params["dimension_numbers"])
        case "name":
            marked = graph.marked(params["name"], list(args[0].flat))
            return np.fromiter(marked, object).reshape(args[0].shape)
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
        case "gather" | "pad" | "scatter" if params.get("update_jaxpr") is None:
            return gathered(eqn, args)
        case "scatter-add":
            return _scatter_add(graph, args[0], scatter_targets(eqn, args), args[2])
        case "cond":
            return _cond(graph, params["branches"], args[0], args[1:])
        case "scan" if params["length"]:
            return _scan(graph, eqn, args)
    raise TooGeneral(f"this use of {name}")


def _is_ordinary_product(eqn: Any) -> bool:
    """Of numbers of one type, and with no algorithm that would round them first."""
    first, *rest = (var.aval.dtype for var in (*eqn.invars, *eqn.outvars))
    has_algorithm = not isinstance(eqn.params["precision"], tuple | None)
    return first != np.bool_ and all(dtype == first for dtype in rest) and not has_algorithm


def _elementwise(graph: Graph, eqn: Any, params: dict[str, Any], args: list[Nodes]) -> Nodes:
    name = eqn.primitive.name
    dtype = _checked(eqn.outvars[0].aval.dtype)
    if name == "add_any":
        return _binary(graph, "add", *args)
    if name in ("div", "rem") and dtype.kind in "iu" and not all(x.value for x in args[1].flat):
        # JAX 0.10's compiler kills the process if it finds that such a scalar is zero.
        raise TooGeneral("an integer divisor that may be zero")
    compute = functools.partial(eqn.primitive.bind, **dict.fromkeys(eqn.params) | params)
    detail = " ".join(repr(value) for value in params.values() if value is not None)
    return each(functools.partial(graph.apply, name, compute, dtype, detail=detail), *args)


def _binary(graph: Graph, name: str, a: Nodes, b: Nodes) -> Nodes:
    return each(lambda x, y: graph.apply(name, _BINARY[name], x.dtype, x, y), a, b)


def _reduce(graph: Graph, name: str, x: Nodes, axes: Sequence[int]) -> Nodes:
    if not x.size:
        raise TooGeneral("a reduction of no entries")
    rows = np.moveaxis(x, tuple(axes), range(len(axes)))
    combine = functools.partial(_binary, graph, name)
    return functools.reduce(combine, rows.reshape(-1, *rows.shape[len(axes) :]))


def _dot(graph: Graph, a: Nodes, b: Nodes, dimensions: tuple) -> Nodes:
    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    shared = len(a_summed) + len(a_batch)
    a = np.moveaxis(a, (*a_summed, *a_batch), range(shared))
    b = np.moveaxis(b, (*b_summed, *b_batch), range(shared))
    a_wide = np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - shared)))
    b_wide = np.expand_dims(b, tuple(range(shared, a.ndim)))
    if np.broadcast(a_wide, b_wide).size > MAX_ENTRIES:
        raise TooGeneral("too large a product")
    products = _binary(graph, "mul", a_wide, b_wide)
    return _reduce(graph, "add", products, range(len(a_summed)))


def _scatter_add(graph: Graph, x: Nodes, targets: np.ndarray, updates: Nodes) -> Nodes:
    result = x.flatten()
    for target, update in zip(targets.flat, updates.flat, strict=True):
        if target >= 0:
            result[target] = graph.apply("add", lax.add, update.dtype, result[target], update)
    return result.reshape(x.shape)


def _select(graph: Graph, index: Nodes, cases: Sequence[Nodes]) -> Nodes:
    graph.spend(sum(np.size(case) for case in cases))
    return each(lambda *xs: graph.apply("select_n", lax.select_n, xs[1].dtype, *xs), index, *cases)


def _dynamic_slice(graph: Graph, x: Nodes, starts: list[Nodes], sizes: tuple[int, ...]) -> Nodes:
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        last = x.shape[axis] - size
        dtype = start.item().dtype
        if last > np.iinfo(dtype).max:
            raise TooGeneral("an index too short for its array")
        start = _binary(graph, "max", start, _constants(graph, 0, dtype))
        start = _binary(graph, "min", start, _constants(graph, last, dtype))
        if (known := start.item().value) is not None:
            x = x.take(range(int(known), int(known) + size), axis)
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
    body = eqn.params["jaxpr"]
    order = slice(None, None, -1 if eqn.params["reverse"] else 1)
    consts, carry, xs = scan_arguments(eqn, args)
    rows = []
    for k in range(eqn.params["length"])[order]:
        results = _call(graph, body, [*consts, *carry, *(x[k, ...] for x in xs)])
        carry = results[: len(carry)]
        rows.append(results[len(carry) :])
    return [*carry, *(np.stack(column) for column in zip(*rows[order], strict=True))]
