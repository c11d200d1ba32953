"""Cholesky factors and triangular solves of stacks of real matrices."""

import numpy as np
from jaxtyping import Int

from jaxdse.accelerate.scalars.graph import ZERO, Graph, Nodes
from jaxdse.accelerate.scalars.products import product
from jaxdse.accelerate.scalars.symbols import Floats

Square = Int[np.ndarray, "stack n n"]
_BLOCK = 4  # rows, which are solved for one after another


def cholesky(graph: Graph, A: Nodes) -> Nodes:
    """As with LAPACK, the whole factor is NaN unless the matrix is positive definite."""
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
    is_definite = Floats(graph, L[:, -1:, -1:]) > 0
    spoilt = graph.constants(np.where(np.tri(n), np.nan, 0))
    return graph.apply("select", is_definite.nodes, L, spoilt).reshape(A.shape)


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
    if transpose_a == left_side:
        A, lower = A.mT, not lower
    if left_side:
        B = B.mT
    order = slice(None, None, 1 if lower else -1)
    L = A.reshape(-1, *A.shape[-2:])[:, order, order]
    diagonal = Floats(graph, np.diagonal(L, axis1=1, axis2=2))
    scales = diagonal.like(np.ones(L.shape[:2])) if unit_diagonal else 1 / diagonal
    X = _substituted(graph, L, scales.nodes, B.reshape(len(L), *B.shape[-2:])[..., order])
    X = X[..., order].reshape(B.shape)
    return X.mT if left_side else X


def _substituted(
    graph: Graph, L: Square, scales: Int[np.ndarray, "stack n"], B: Int[np.ndarray, "stack k n"]
) -> Nodes:
    """X with X L' = B. `scales` is one over the diagonal of L."""
    X = np.full(B.shape, ZERO)
    for first in range(0, L.shape[1], _BLOCK):
        block = slice(first, first + _BLOCK)
        known = product(graph, X[..., :first], L[:, block, :first])
        rest = graph.apply("sub", B[..., block], known)
        for j in range(first, first + rest.shape[-1]):
            X[..., j] = graph.apply("mul", rest[..., 0], scales[:, j, None])
            share = graph.apply("mul", X[..., j, None], L[:, None, j + 1 : block.stop, j])
            rest = graph.apply("sub", rest[..., 1:], share)
    return X
