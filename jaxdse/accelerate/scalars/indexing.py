"""Reading and writing windows of an array, at indices that need not be known beforehand."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Int

from jaxdse.accelerate.scalars.graph import TRUE, ZERO, Graph, Nodes
from jaxdse.accelerate.scalars.products import total
from jaxdse.accelerate.scalars.symbols import Integers, by_parts, chosen


class Places(NamedTuple):
    """For each entry of some windows: where it lies in the flat array, and whether its window fits.

    A window that does not fit is moved until it does.
    """

    flat: Nodes
    fits: Nodes


def window(graph: Graph, shape: tuple, starts: Sequence[Nodes], sizes: tuple) -> Places:
    """The one window of a dynamic slice."""
    return _places(graph, shape, dict(enumerate(starts)), sizes, np.indices(sizes), sizes)


def windows(graph: Graph, shape: tuple, indices: Nodes, numbers: Any, layout: tuple) -> Places:
    """Those of a gather or a scatter, whose values have the shape `layout`."""
    window_axes, dropped, indexed, batch_axes, index_batch_axes = numbers[:5]
    coordinates = np.indices(layout)
    outer = [x for axis, x in enumerate(coordinates) if axis not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch_axes)]

    offsets, sizes = np.zeros((len(shape), *layout), int), [1] * len(shape)
    for axis, source in zip(spanned, window_axes, strict=True):
        offsets[axis], sizes[axis] = coordinates[source], layout[source]
    for axis, source in zip(batch_axes, index_batch_axes, strict=True):
        offsets[axis] = outer[source]
    starts = {axis: np.asarray(indices[(*outer, k)]) for k, axis in enumerate(indexed)}
    return _places(graph, shape, starts, sizes, offsets, layout)


def _places(
    graph: Graph,
    shape: tuple,
    starts: dict[int, Nodes],
    sizes: Sequence[int],
    offsets: Int[np.ndarray, "axes *layout"],
    layout: tuple,
) -> Places:
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    flat = Integers(graph, graph.constants(np.tensordot(np.array(strides, int), offsets, 1)))
    fits = Integers(graph, np.full(layout, TRUE))
    for axis, nodes in starts.items():
        start = Integers(graph, nodes)
        clamped = start.maximum(0).minimum(shape[axis] - sizes[axis])
        flat, fits = flat + clamped * strides[axis], fits & clamped.equals(start)
    return Places(flat.nodes, fits.nodes)


def picked(graph: Graph, index: Nodes, cases: Nodes) -> Nodes:
    """`cases[..., index]`, where each index has its own cases or all share them."""

    def pick(cases: Nodes) -> Nodes:
        shape = np.broadcast_shapes(index.shape, cases.shape[:-1])
        indices = np.broadcast_to(index, shape).reshape(-1, 1)
        cases = np.broadcast_to(cases, (*shape, cases.shape[-1]))
        if (indices < 0).all():
            known = np.clip(graph.bits(indices), 0, cases.shape[-1] - 1)
            return np.take_along_axis(cases, known.reshape(*shape, 1), axis=-1)[..., 0]
        graph.spend(cases.size)
        operands = np.hstack([indices, cases.reshape(len(indices), -1)])
        is_same = (operands[:, 1:] == operands[:, -1:]).all(axis=1)
        found = operands[:, -1].copy()
        found[~is_same] = graph.record("pick", operands[~is_same])[:, 0]
        return found.reshape(shape)

    return by_parts(pick, cases)


def read(graph: Graph, x: Nodes, places: Places, filler: Nodes | None = None) -> Nodes:
    found = picked(graph, places.flat, x.ravel())
    return found if filler is None else chosen(graph, places.fits, found, filler)


def targets(graph: Graph, places: Places, mode: lax.GatherScatterMode) -> Nodes:
    """Where each update goes in the flat array. One that is dropped goes to -1."""
    if mode == lax.GatherScatterMode.CLIP:
        return places.flat.ravel()
    return Integers(graph, places.fits).where(Integers(graph, places.flat), -1).nodes.ravel()


def overwritten(graph: Graph, x: Nodes, targets: Nodes, updates: Nodes) -> Nodes:
    if (targets < 0).all():
        result = np.append(x, x.ravel()[:1])  # one more, to take what is dropped
        result[graph.bits(targets)] = updates.ravel()
        return result[: x.size].reshape(x.shape)
    for is_hit, update in zip(_hits(graph, x, targets).T, updates.reshape(-1, 1), strict=True):
        x = chosen(graph, is_hit.reshape(x.shape), update.reshape(()), x)
    return x


def added(graph: Graph, x: Nodes, targets: Nodes, updates: Nodes) -> Nodes:
    def add(x: Nodes, updates: Nodes) -> Nodes:
        if (targets < 0).all():
            terms = _sorted_into(x.size, graph.bits(targets), updates.ravel())
        else:
            terms = graph.apply("select", _hits(graph, x, targets), updates.ravel(), ZERO)
        return total(graph, np.column_stack([x.ravel(), terms])).reshape(x.shape)

    return by_parts(add, x, updates)


def _hits(graph: Graph, x: Nodes, targets: Nodes) -> Int[np.ndarray, "entries updates"]:
    graph.spend(x.size * targets.size)
    equal = functools.partial(graph.apply, "int_eq")
    return equal(graph.constants(np.arange(x.size))[:, None], targets)


def _sorted_into(rows: int, targets: np.ndarray, updates: Nodes) -> Nodes:
    """A table with each update in its target's row, and zeros elsewhere."""
    order = np.argsort(targets, kind="stable")
    order = order[targets[order] >= 0]
    targets = targets[order]
    columns = np.arange(len(targets)) - np.searchsorted(targets, targets)
    table = np.full((rows, columns.max(initial=-1) + 1), ZERO)
    table[targets, columns] = updates[order]
    return table
