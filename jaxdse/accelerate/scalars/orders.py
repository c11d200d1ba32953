"""Sorting and finding extremes without a branch, so that every seed takes the same steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdse.accelerate.scalars.graph import Graph, Nodes
from jaxdse.accelerate.scalars.symbols import Floats, Integers, chosen


def sort(keys: Floats | Integers, *others: Nodes, axis: int) -> list[Nodes]:
    """The keys in ascending order, with NaN last, and the other arrays in the keys' order."""
    graph, kind = keys.graph, type(keys)
    places = graph.constants(np.indices(keys.nodes.shape)[axis])
    tables = [np.moveaxis(x, axis, 0).copy() for x in (keys.nodes, places, *others)]
    for lower, upper in _merge_exchange(keys.nodes.shape[axis]):
        a, b = kind(graph, tables[0][lower]), kind(graph, tables[0][upper])
        if isinstance(keys, Floats) and not others:  # two operations in place of a dozen
            tables[0][lower], tables[0][upper] = (
                a.apply("least_number", b).nodes,
                a.maximum(b).nodes,
            )
            continue
        was_first = Integers(graph, tables[1][lower]) < Integers(graph, tables[1][upper])
        stays = _precedes(a, b) | (~_precedes(b, a) & was_first)
        for table in tables:
            pair = table[lower], table[upper]
            table[lower] = chosen(graph, stays.nodes, *pair)
            table[upper] = chosen(graph, stays.nodes, *pair[::-1])
    return [np.moveaxis(table, 0, axis) for table in (tables[0], *tables[2:])]


def _precedes(a: Any, b: Any) -> Any:
    return a.equals(a) & ~(a >= b)


def _merge_exchange(n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs to put in order, round by round.

    Batcher, Sorting Networks and Their Applications, 1968.
    """
    strides = [2**k for k in reversed(range(max(n - 1, 0).bit_length()))]
    for stride in strides:
        rounds = [(stride, 0), *((wider - stride, stride) for wider in strides if wider > stride)]
        for distance, side in rounds:
            (lower,) = np.nonzero(np.arange(n - distance) & stride == side)
            yield lower, lower + distance


def place_of_extreme(graph: Graph, x: Floats | Integers, axis: int, largest: bool) -> Nodes:
    """The index of the first of the largest or smallest entries, or of the first NaN."""
    best, *others = (type(x)(graph, np.asarray(row)) for row in np.moveaxis(x.nodes, axis, 0))
    place = Integers(graph, graph.constants(np.zeros(best.nodes.shape, int)))
    for k, other in enumerate(others, 1):
        is_no_better = other <= best if largest else other >= best
        stays = is_no_better | ~best.equals(best)
        best, place = stays.where(best, other), place.like(stays).where(place, k)
    return place.nodes
