"""Reading and writing windows of an array, at indices that need not be known beforehand."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdse.accelerate.scalars.graph import TRUE, ZERO, Graph, Nodes
from jaxdse.accelerate.scalars.products import total
from jaxdse.accelerate.scalars.symbols import Integers, by_parts, chosen


class Places(NamedTuple):
    """Where each entry of some windows lies in the flat array.

    Attributes:
        cases: Every place that it may have. There is one if the indices are constants.
        choice: Which of them it has. A window that does not fit is moved until it does.
        fits: Whether its window fitted as it was.
    """

    cases: Int[np.ndarray, "*layout cases"]
    choice: Nodes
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
    cases = np.tensordot(np.array(strides, int), offsets, 1)[..., None]
    choice, fits = Integers(graph, np.full(layout, ZERO)), Integers(graph, np.full(layout, TRUE))
    for axis, nodes in starts.items():
        start, count = Integers(graph, nodes), shape[axis] - sizes[axis] + 1
        clamped = start.maximum(0).minimum(count - 1)
        fits &= clamped.equals(start)
        if (clamped.nodes < 0).all():
            cases = cases + strides[axis] * graph.bits(clamped.nodes)[..., None]
        else:
            graph.spend(cases.size * count)
            cases = (cases[..., None] + strides[axis] * np.arange(count)).reshape(*layout, -1)
            choice = choice * count + clamped
    return Places(cases, choice.nodes, fits.nodes)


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
    found = picked(graph, places.choice, x.ravel()[places.cases])
    return found if filler is None else chosen(graph, places.fits, found, filler)


def overwritten(graph: Graph, x: Nodes, places: Places, updates: Nodes, clips: bool) -> Nodes:
    result, is_hit = x.flatten(), _hits(graph, places, clips)
    cases = places.cases.reshape(is_hit.shape)
    if (is_hit < 0).all():
        which, case = np.nonzero(is_hit == TRUE)
        result[cases[which, case]] = updates.ravel()[which]
    else:  # one at a time, since two of them may have a place in common
        for targets, hits, update in zip(cases, is_hit, updates.reshape(-1, 1), strict=True):
            result[targets] = chosen(graph, hits, update, result[targets])
    return result.reshape(x.shape)


def added(graph: Graph, x: Nodes, places: Places, updates: Nodes, clips: bool) -> Nodes:
    is_hit = _hits(graph, places, clips)

    def add(x: Nodes, updates: Nodes) -> Nodes:
        terms = graph.apply("select", is_hit, updates.reshape(-1, 1), ZERO)
        table = _sorted_into(graph, x.size, places.cases.ravel(), terms.ravel())
        return total(graph, np.column_stack([x.ravel(), table])).reshape(x.shape)

    return by_parts(add, x, updates)


def _hits(graph: Graph, places: Places, clips: bool) -> Int[np.ndarray, "updates cases"]:
    """Whether each update goes to each of its places. Unless it `clips`, it may go nowhere."""
    is_hit = Integers(graph, places.choice.reshape(-1, 1)).equals(range(places.cases.shape[-1]))
    return (is_hit if clips else is_hit & Integers(graph, places.fits.reshape(-1, 1))).nodes


def _sorted_into(graph: Graph, rows: int, targets: np.ndarray, updates: Nodes) -> Nodes:
    """A table with each update in its target's row, and zeros elsewhere."""
    order = np.argsort(targets, kind="stable")
    targets = targets[order]
    columns = np.arange(len(targets)) - np.searchsorted(targets, targets)
    width = int(columns.max(initial=-1)) + 1
    graph.spend(rows * width // 8)  # a zero is cheap, but takes room
    table = np.full((rows, width), ZERO)
    table[targets, columns] = updates[order]
    return table
