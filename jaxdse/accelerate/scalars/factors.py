"""Factorisations and triangular solves of stacks of matrices."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxdse.accelerate.scalars.complex_numbers import Complex
from jaxdse.accelerate.scalars.graph import ZERO, Graph, Nodes
from jaxdse.accelerate.scalars.indexing import picked
from jaxdse.accelerate.scalars.orders import place_of_extreme
from jaxdse.accelerate.scalars.products import product, total
from jaxdse.accelerate.scalars.symbols import COMPLEX, Floats, Integers, chosen

Square = Int[np.ndarray, "stack n n"]
_BLOCK = 4  # rows that are solved for one after another, and that then make a product of tiles


def _numbers(graph: Graph, nodes: Nodes) -> Any:
    return Complex.of(graph, nodes) if nodes.dtype == COMPLEX else Floats(graph, nodes)


def cholesky(graph: Graph, A: Nodes) -> Nodes:
    """As with LAPACK, the whole factor is NaN unless the real matrix is positive definite."""
    n = A.shape[-1]
    stack = A.reshape(-1, n, n)
    L = np.full(stack.shape, ZERO)
    for j in range(n):
        known = product(graph, L[:, j:, :j], L[:, j, None, :j])[..., 0]
        column = Floats(graph, stack[:, j:, j]) - Floats(graph, known)
        pivot = Floats(graph, column.nodes[:, :1])
        root = (pivot > 0).where(pivot, np.nan).apply("sqrt")
        L[:, j:, j] = (column * (1 / root)).nodes
        L[:, j, j] = root.nodes[:, 0]
    is_definite = Floats(graph, total(graph, np.diagonal(L, axis1=1, axis2=2))) > 0  # or NaN
    spoilt = graph.constants(np.where(np.tri(n), np.nan, 0))
    return graph.apply("select", is_definite.nodes[:, None, None], L, spoilt).reshape(A.shape)


def lu(graph: Graph, A: Nodes) -> tuple[Nodes, Nodes, Nodes]:
    """Both factors in one matrix, the row that each step swapped in, and the rows' last order."""
    n = A.shape[-1]
    both = A.reshape(-1, n, n).copy()
    swaps = np.empty((len(both), n), np.intp)
    for j in range(n):
        column = _numbers(graph, both[:, j:, j])
        size = abs(column.real) + abs(column.imag) if A.dtype == COMPLEX else abs(column)
        best = place_of_extreme(graph, size, axis=1, largest=True)
        swaps[:, j] = (Integers(graph, best) + j).nodes
        _swap_in(graph, both[:, j:], best)

        pivot = _numbers(graph, both[:, j, None, j])
        is_zero = pivot.equals(pivot.like(0)).nodes  # and then so is all below it
        scale = chosen(graph, is_zero, pivot.nodes, (pivot.like(1) / pivot).nodes)
        both[:, j + 1 :, j] = (_numbers(graph, both[:, j + 1 :, j]) * _numbers(graph, scale)).nodes
        _eliminate(graph, both[:, j + 1 :, j + 1 :], both[:, j + 1 :, j], both[:, j, j + 1 :])
    pivots = swaps.reshape(A.shape[:-1])
    return both.reshape(A.shape), pivots, permutation(graph, pivots)


def permutation(graph: Graph, swaps: Int[np.ndarray, "*stack n"]) -> Nodes:
    """The order of n rows, after each in turn was traded for the one that `swaps` names."""
    rows = swaps.reshape(-1, swaps.shape[-1])
    order = graph.constants(np.indices(rows.shape)[1, ..., None])
    for j, named in enumerate(rows.T):
        _swap_in(graph, order[:, j:], (Integers(graph, named) - j).nodes)
    return order.reshape(swaps.shape)


def _swap_in(graph: Graph, rows: Int[np.ndarray, "stack m k"], best: Nodes) -> None:
    """Trade the first row for the `best` one."""
    is_best = Integers(graph, best[:, None]).equals(range(rows.shape[1])).nodes
    first = picked(graph, best[:, None], rows.mT)
    rows[:, 1:] = chosen(graph, is_best[:, 1:, None], rows[:, :1], rows[:, 1:])
    rows[:, 0] = first


def _eliminate(graph: Graph, rest: Nodes, column: Nodes, row: Nodes) -> None:
    outer = _numbers(graph, column[:, :, None]) * _numbers(graph, row[:, None, :])
    rest[...] = (_numbers(graph, rest) - outer).nodes


def triangular_solve(
    graph: Graph,
    A: Nodes,
    B: Nodes,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Nodes:
    """X with A X = B, or with X A = B."""
    if conjugate_a and A.dtype == COMPLEX:
        A = Complex.of(graph, A).conjugate().nodes
    if transpose_a == left_side:
        A, lower = A.mT, not lower
    if left_side:
        B = B.mT
    order = slice(None, None, 1 if lower else -1)
    L = A.reshape(-1, *A.shape[-2:])[:, order, order]
    X = _substituted(graph, L, B.reshape(len(L), *B.shape[-2:])[..., order], unit_diagonal)
    X = X[..., order].reshape(B.shape)
    return X.mT if left_side else X


def _substituted(graph: Graph, L: Square, B: Int[np.ndarray, "stack k n"], is_unit: bool) -> Nodes:
    """X with X L' = B."""
    diagonal = _numbers(graph, np.diagonal(L, axis1=1, axis2=2))
    scales = (diagonal.like(1) / diagonal).nodes
    X = B.copy()
    for first in range(0, L.shape[1], _BLOCK):
        last = min(first + _BLOCK, L.shape[1])
        known = _numbers(graph, product(graph, X[..., :first], L[:, first:last, :first]))
        X[..., first:last] = (_numbers(graph, X[..., first:last]) - known).nodes
        for j in range(first, last):
            if not is_unit:
                X[..., j] = (_numbers(graph, X[..., j]) * _numbers(graph, scales[:, j, None])).nodes
            _eliminate(graph, X[..., j + 1 : last], X[..., j], L[:, j + 1 : last, j])
    return X
