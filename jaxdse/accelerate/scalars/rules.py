"""The meaning of each primitive that holds no function of its own."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.scalars import factors, indexing, orders, products
from jaxdse.accelerate.scalars.elementwise import as_symbols, elementwise, narrowed
from jaxdse.accelerate.scalars.graph import Graph, Nodes
from jaxdse.accelerate.scalars.moves import MOVES
from jaxdse.accelerate.scalars.symbols import Integers, by_parts, chosen, joined
from jaxdse.accelerate.scalars.vocabulary import ELEMENTWISE

_TYPES = "bool int8 int16 int32 int64 uint8 uint16 uint32 float32 float64 complex64 complex128"
_NUMBERS = set(map(np.dtype, _TYPES.split()))
_REDUCTIONS = {
    "reduce_and": "and",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_or": "or",
    "reduce_prod": "mul",
    "reduce_sum": "add",
}
_ACCUMULATIONS = {"cummax": "max", "cummin": "min", "cumprod": "mul", "cumsum": "add"}


def checked(dtype: Any) -> np.dtype:
    """Random keys are not numbers, and XLA sums short floats in longer ones."""
    if dtype == jax.dtypes.float0:
        return np.dtype(bool)
    if dtype not in _NUMBERS:
        raise TooGeneral(f"the type {dtype}")
    return dtype


def constants(graph: Graph, values: Any, dtype: Any) -> Nodes:
    if dtype == jax.dtypes.float0:
        values = np.zeros(np.shape(values))
    values = np.asarray(values, checked(dtype))
    if values.dtype.kind == "c":
        return joined(graph.constants(values.real), graph.constants(values.imag))
    return graph.constants(values)


def selected(graph: Graph, index: Nodes, *cases: Nodes, by_truth: bool) -> Nodes:
    if len(cases) > 2:
        return indexing.picked(graph, index, np.stack(cases, axis=-1))
    is_last = index if by_truth else (Integers(graph, index) > 0).nodes
    return chosen(graph, is_last, cases[-1], cases[0])


def evaluate(graph: Graph, eqn: Any, params: dict[str, Any], *args: Nodes) -> Any:
    """The nodes of an equation's result, or of each of its results."""
    name = eqn.primitive.name
    if name in MOVES:
        return MOVES[name](*args, **params)
    given = [checked(var.aval.dtype) for var in eqn.invars]
    shape, dtype = eqn.outvars[0].aval.shape, checked(eqn.outvars[0].aval.dtype)
    is_float = dtype.kind in "fc"
    match name:
        case "select_n":
            return selected(graph, *args, by_truth=given[0].kind == "b")
        case "convert_element_type":
            return elementwise(graph, name, list(args), given[0], dtype)
        case _ if name in ELEMENTWISE and len(set(given)) == 1:
            return elementwise(graph, name, list(args), given[0], dtype, **params)
        case "reduce_sum" if is_float:
            terms = _merged_last(args[0], params["axes"])
            return narrowed(graph, by_parts(functools.partial(products.total, graph), terms), dtype)
        case _ if name in _REDUCTIONS:
            combine = _binary(graph, _REDUCTIONS[name], dtype)
            return _reduced(combine, _merged_last(args[0], params["axes"]))
        case _ if name in _ACCUMULATIONS:
            return _accumulated(_binary(graph, _ACCUMULATIONS[name], dtype), args[0], **params)
        case "dot_general" if is_float and _is_ordinary_product(eqn):
            stack = products.product(graph, *map(_as_stack, args, *params["dimension_numbers"]))
            return narrowed(graph, stack.reshape(shape), dtype)
        case "cholesky" if dtype.kind == "f":
            return narrowed(graph, factors.cholesky(graph, *args), dtype)
        case "triangular_solve":
            return narrowed(graph, factors.triangular_solve(graph, *args, **params), dtype)
        case "lu" if shape[-1] == shape[-2]:
            both, *indices = factors.lu(graph, *args)
            return [narrowed(graph, both, dtype), *indices]
        case "lu_pivots_to_permutation" if shape == args[0].shape:
            return factors.permutation(graph, *args)
        case "sort" if params["num_keys"] == 1 and dtype.kind in "fiu":
            return orders.sort(
                as_symbols(graph, args[0], dtype), *args[1:], axis=params["dimension"]
            )
        case "argmax" | "argmin" if given[0].kind != "c":
            x, (axis,) = as_symbols(graph, args[0], given[0]), params["axes"]
            x = x & 1 if given[0].kind == "b" else x
            return orders.place_of_extreme(graph, x, axis, largest=name == "argmax")
        case "iota":
            return constants(graph, np.indices(shape)[params["dimension"]], dtype)
        case "empty" | "empty2":
            return constants(graph, np.zeros(shape), dtype)
        case "platform_index":
            suits = [names is None or "cpu" in names for names in params["platforms"]]
            return constants(graph, np.argmax(suits), dtype)
    return _indexed(graph, name, params, args, shape, dtype)


def _indexed(
    graph: Graph, name: str, params: dict, args: Sequence[Nodes], shape: tuple, dtype: np.dtype
) -> Nodes:
    x = args[0]
    match name:
        case "dynamic_slice":
            return indexing.read(graph, x, indexing.window(graph, x.shape, args[1:], shape))
        case "dynamic_update_slice":
            places = indexing.window(graph, x.shape, args[2:], args[1].shape)
            return indexing.overwritten(graph, x, places, args[1], clips=True)
        case "gather":
            places = indexing.windows(graph, x.shape, args[1], params["dimension_numbers"], shape)
            fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
            filler = constants(graph, params["fill_value"], dtype) if fills else None
            return indexing.read(graph, x, places, filler)
        case "scatter" if params["update_jaxpr"] is None:
            return indexing.overwritten(graph, x, *_updates(graph, params, *args))
        case "scatter-add" if dtype.kind in "fc":
            sums = indexing.added(graph, x, *_updates(graph, params, *args))
            return narrowed(graph, sums, dtype)
    raise TooGeneral(f"this use of {name}")


def _updates(graph: Graph, params: dict, x: Nodes, indices: Nodes, updates: Nodes) -> tuple:
    places = indexing.windows(graph, x.shape, indices, params["dimension_numbers"], updates.shape)
    return places, updates, params["mode"] == lax.GatherScatterMode.CLIP


def _binary(graph: Graph, name: str, dtype: np.dtype) -> Callable[[Nodes, Nodes], Nodes]:
    return lambda a, b: elementwise(graph, name, [a, b], dtype, dtype)


def _merged_last(x: Nodes, axes: Sequence[int]) -> Nodes:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    merged = math.prod(x.shape[axis] for axis in axes)
    return x.transpose(*kept, *axes).reshape(*(x.shape[axis] for axis in kept), merged)


def _reduced(combine: Callable[[Nodes, Nodes], Nodes], x: Nodes) -> Nodes:
    """Along the last axis, half with half."""
    if not x.shape[-1]:
        raise TooGeneral("a reduction of no entries")
    while half := x.shape[-1] // 2:
        pairs = combine(x[..., :half], x[..., half : 2 * half])
        x = np.concatenate([pairs, x[..., 2 * half :]], axis=-1)
    return x[..., 0]


def _accumulated(combine: Callable, x: Nodes, *, axis: int, reverse: bool) -> Nodes:
    result = x.copy()
    rows = np.moveaxis(result, axis, 0)[:: -1 if reverse else 1]
    for k in range(1, len(rows)):
        rows[k] = combine(rows[k - 1, ...], rows[k, ...])
    return result


def _is_ordinary_product(eqn: Any) -> bool:
    """Of numbers of one type, and with no algorithm that would round them first."""
    has_algorithm = not isinstance(eqn.params["precision"], tuple | None)
    return len({var.aval.dtype for var in (*eqn.invars, *eqn.outvars)}) == 1 and not has_algorithm


def _as_stack(x: Nodes, summed: Sequence[int], stacked: Sequence[int]) -> Nodes:
    """A factor of a general product, with just three axes."""
    free = [axis for axis in range(x.ndim) if axis not in (*summed, *stacked)]
    sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (stacked, free, summed)]
    return x.transpose((*stacked, *free, *summed)).reshape(sizes)
