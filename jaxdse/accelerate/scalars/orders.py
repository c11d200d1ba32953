"""Sorting and finding extremes without a branch, so that every seed takes the same steps."""

from collections.abc import Iterator

import numpy as np

from jaxdse.accelerate.scalars.graph import Graph, Nodes
from jaxdse.accelerate.scalars.symbols import Floats, Integers


def sort(x: Floats | Integers, axis: int) -> Nodes:
    """In ascending order, with NaN last."""
    rows = np.moveaxis(x.nodes, axis, 0).copy()
    for lower, upper in _merge_exchange(len(rows)):
        a, b = type(x)(x.graph, rows[lower]), type(x)(x.graph, rows[upper])
        if isinstance(x, Floats):
            rows[lower], rows[upper] = a.apply("least_number", b).nodes, a.maximum(b).nodes
        else:
            rows[lower], rows[upper] = a.minimum(b).nodes, a.maximum(b).nodes
    return np.moveaxis(rows, 0, axis)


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
