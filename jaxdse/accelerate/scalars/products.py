"""Sums and matrix products, without their terms that are zero.

A product is cut into tiles. The machine keeps a tile's sums in its registers, so a tile of 4 x 4
reads 8 numbers for 16 multiplications. Smaller tiles waste less on edges and on zeros.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxdse.accelerate.scalars.graph import ZERO, Graph, Nodes
from jaxdse.accelerate.scalars.symbols import COMPLEX, Floats, joined


class Tile(NamedTuple):
    """For each term, its operands are `rows` entries of A and then `columns` entries of B."""

    rows: int
    columns: int

    @property
    def operation(self) -> str:
        return f"product_{self.rows}x{self.columns}"

    def cycles(self, terms: Int[np.ndarray, "*tiles"]) -> int:
        """Roughly what tiles of so many terms cost."""
        results, operands = self.rows * self.columns, self.rows + self.columns
        return terms.sum() * max(results, operands + 1) + np.count_nonzero(terms) * (
            3 * results + 4
        )


TILES = (Tile(1, 1), Tile(4, 1), Tile(2, 2), Tile(3, 3), Tile(4, 4), Tile(5, 5))


def total(graph: Graph, x: Int[np.ndarray, "*sums terms"]) -> Int[np.ndarray, "*sums"]:
    """The sum of floats along the last axis."""
    rows = x.reshape(np.prod(x.shape[:-1], dtype=int), x.shape[-1])
    sums = np.full(len(rows), ZERO)
    for these, terms in _alike(rows != ZERO):
        operands = rows[these[:, None], terms]
        if terms.shape[1] > 2:
            sums[these] = graph.record("sum", operands)[:, 0]
        else:
            sums[these] = functools.reduce(functools.partial(graph.apply, "add"), operands.T)
    return sums.reshape(x.shape[:-1])


def product(graph: Graph, A: Nodes, B: Nodes) -> Nodes:
    """A B', for stacks of real or complex matrices (stack, m, terms) and (stack, n, terms)."""
    if A.dtype != COMPLEX:
        return _real_product(graph, A, B)
    real, imag = (
        [Floats(graph, _real_product(graph, A[a], B[b])) for a, b in pairs]
        for pairs in ([("real", "real"), ("imag", "imag")], [("real", "imag"), ("imag", "real")])
    )
    return joined((real[0] - real[1]).nodes, (imag[0] + imag[1]).nodes)


def _real_product(graph: Graph, A: Nodes, B: Nodes) -> Nodes:
    if A.shape[1] < B.shape[1]:
        return _real_product(graph, B, A).mT
    if not (A.size and B.size):
        return np.full((*A.shape[:2], B.shape[1]), ZERO)
    in_A, in_B = ((X != ZERO) | graph.keeps_zeros for X in (A, B))
    graph.dropped += not (in_A.all() and in_B.all())
    terms = _counts(in_A, in_B)
    result = np.full(terms.shape, ZERO)

    if (is_single := terms == 1).any():  # often a factor of one, which the graph drops
        stack, i, j = np.nonzero(is_single)
        k = (in_A[stack, i] & in_B[stack, j]).argmax(axis=1)
        result[is_single] = graph.apply("mul", A[stack, i, k], B[stack, j, k])
    if (is_sum := terms > 1).any():
        tiles = TILES[:1] if graph.for_pattern else _fitting(*terms.shape[1:])
        tilings = (_Tiling.of(tile, in_A, in_B, is_sum) for tile in tiles)
        best = min(tilings, key=lambda tiling: tiling.tile.cycles(tiling.terms))
        result[is_sum] = _tiled(graph, best, A, B)[is_sum]
    return result


def _fitting(m: int, n: int) -> list[Tile]:
    return [tile for tile in TILES if tile.rows <= m + 1 and tile.columns <= n]


def _counts(in_A: np.ndarray, in_B: np.ndarray) -> Int[np.ndarray, "stack m n"]:
    return (in_A.astype(np.float32) @ in_B.mT).astype(int)


def _grouped(X: np.ndarray, size: int, filler: int) -> np.ndarray:
    """(stack, rows, columns) as (stack, groups, size, columns)."""
    stack, rows, columns = X.shape
    if rows % size:
        X = np.concatenate([X, np.full((stack, -rows % size, columns), filler, X.dtype)], axis=1)
    return X.reshape(stack, -1, size, columns)


class _Tiling(NamedTuple):
    """Which terms each group of rows has, and how many each tile has if it is wanted."""

    tile: Tile
    in_A: Bool[np.ndarray, "stack down terms"]
    in_B: Bool[np.ndarray, "stack across terms"]
    terms: Int[np.ndarray, "stack down across"]

    @classmethod
    def of(cls, tile: Tile, in_A: np.ndarray, in_B: np.ndarray, wanted: np.ndarray) -> "_Tiling":
        def any_of(X: np.ndarray, size: int) -> Any:
            return X if size == 1 else _grouped(X, size, False).any(axis=2)

        in_A, in_B = any_of(in_A, tile.rows), any_of(in_B, tile.columns)
        wanted = any_of(any_of(wanted, tile.rows).mT, tile.columns).mT
        return cls(tile, in_A, in_B, _counts(in_A, in_B) * wanted)


def _tiled(graph: Graph, tiling: _Tiling, A: Nodes, B: Nodes) -> Nodes:
    tile = tiling.tile
    left, right = _grouped(A, tile.rows, ZERO), _grouped(B, tile.columns, ZERO)
    tiles = np.full((*tiling.terms.shape, *tile), ZERO)
    stack, down, across = np.nonzero(tiling.terms)
    for these, terms in _alike(tiling.in_A[stack, down] & tiling.in_B[stack, across]):
        s, i, j = stack[these, None], down[these, None], across[these, None]
        operands = np.concatenate([left[s, i, :, terms], right[s, j, :, terms]], axis=2)
        sums = graph.record(tile.operation, operands.reshape(len(s), -1), tile.rows * tile.columns)
        tiles[s, i, j] = sums.reshape(-1, 1, *tile)
    whole = tiles.swapaxes(2, 3).reshape(len(A), left.shape[1] * tile.rows, -1)
    return whole[:, : A.shape[1], : B.shape[1]]


def _alike(is_term: Bool[np.ndarray, "sums terms"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The sums that have equally many terms, and where those terms are. None for empty sums."""
    counts = is_term.sum(axis=1)
    for count in sorted(set(counts.tolist()) - {0}):
        (these,) = np.nonzero(counts == count)
        yield these, np.nonzero(is_term[these])[1].reshape(-1, count)
