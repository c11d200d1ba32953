"""A graph of scalar operations, built an array at a time, that simplifies itself as it grows.

A node is a number, and an array is a NumPy array of them. Constants have the negative numbers.
Every scalar is 64 bits: a float, an integer, or a truth with all of its bits equal.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdse.accelerate.fallback import TooGeneral

Nodes = np.ndarray
ZERO, ONE, TRUE = -1, -2, -3  # zero is false too, and an integer
_OPEN = np.iinfo(np.intp).max  # no node yet


class Batch(NamedTuple):
    """One operation, done to each row of operands."""

    operation: str
    results: Int[np.ndarray, "rows results"]
    operands: Int[np.ndarray, "rows operands"]

    def only(self, rows: np.ndarray) -> "Batch":
        return Batch(self.operation, self.results[rows], self.operands[rows])


class Graph:
    """Makes nodes. An expression that it has seen before gives the same node again.

    A constant zero times anything is zero here, as JAX's own zero tangents are.

    Attributes:
        batches: All that has been asked for, each after its operands.
        size: One more than the highest node.
        keeps_zeros: Whether products with zero are made after all.
        dropped: A count that grows whenever one is not.
        for_pattern: Whether it is to show what depends on what, and so has no product with zero.
    """

    def __init__(self, most_operands: int, for_pattern: bool) -> None:
        self.for_pattern = for_pattern
        self.batches: list[Batch] = []
        self.size = 0
        self.keeps_zeros = False
        self.dropped = 0
        self._allowance = most_operands
        self._seen: dict[str, dict[tuple, int]] = collections.defaultdict(dict)
        self._constants: dict[int, int] = {}
        self._bits = np.zeros(0, np.int64)
        self.constants([0.0, 1.0])
        self.constants(True)

    @classmethod
    def finished(cls, batches: list[Batch], size: int, bits: np.ndarray) -> "Graph":
        """One that was built earlier. `bits` are those of its constants."""
        graph = cls(most_operands=2 * len(bits), for_pattern=False)
        graph.constants(bits)
        graph.batches, graph.size = batches, size
        return graph

    def spend(self, operands: int) -> None:
        self._allowance -= operands
        if self._allowance < 0:
            raise TooGeneral("too many operations")

    def finish(self) -> None:
        """Forget the expressions, which take many times the memory of the batches."""
        self._seen.clear()

    def inputs(self, shape: tuple[int, ...]) -> Nodes:
        nodes = self.size + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.size += nodes.size
        return np.asarray(nodes)

    def constants(self, values: Any) -> Nodes:
        values, known = np.asarray(values), self._constants
        self.spend(values.size)
        bits = _as_bits(values.ravel())
        nodes = np.array([known.setdefault(x, ~len(known)) for x in bits.tolist()], np.intp)
        if len(known) > len(self._bits):
            self._bits = np.resize(self._bits, 2 * len(known))
        self._bits[~nodes] = bits
        return nodes.reshape(values.shape)

    @property
    def constant_count(self) -> int:
        return len(self._constants)

    def bits(self, constants: Nodes) -> np.ndarray:
        """The constants' values, if they are integers."""
        return self._bits[~constants]

    def apply(self, operation: str, *operands: Nodes | int) -> Nodes:
        """An operation of one result, entry by entry."""
        shape = np.broadcast(*operands).shape
        table = np.empty((*shape, len(operands)), np.intp)
        for k, nodes in enumerate(operands):
            table[..., k] = nodes
        table = table.reshape(-1, len(operands))
        if operation in _COMMUTATIVE:
            table.sort()  # which also puts a constant first
        if operation != "select" and table.min(initial=0) >= 0:
            return self.record(operation, table).reshape(shape)
        found = self._simplified(operation, table)
        if np.count_nonzero(is_open := found == _OPEN):
            found[is_open] = self.record(operation, table[is_open])[:, 0]
        return found.reshape(shape)

    def record(
        self, operation: str, operands: Int[np.ndarray, "rows operands"], results: int = 1
    ) -> Int[np.ndarray, "rows results"]:
        """The results of an operation on each row, which is not simplified."""
        self.spend(operands.size)
        fresh = range(self.size, self.size + results * len(operands), results)
        keys = map(tuple, operands.tolist())
        firsts = np.fromiter(map(self._seen[operation].setdefault, keys, fresh), np.intp)
        nodes = firsts[:, None] + np.arange(results) if results > 1 else firsts[:, None]
        is_new = firsts == np.arange(fresh.start, fresh.stop, results)
        if new := np.count_nonzero(is_new):
            batch = Batch(operation, nodes, operands)
            self.batches.append(batch if new == len(nodes) else batch.only(is_new))
            self.size = fresh.stop
        return nodes

    @contextlib.contextmanager
    def branch(self, is_taken: Nodes) -> Iterator[None]:
        """The nodes made in this block are needed only if `is_taken`, and are otherwise unset."""
        no_results = np.zeros((1, 0), np.intp)
        counts = {operation: len(seen) for operation, seen in self._seen.items()}
        self.batches.append(Batch("if", no_results, is_taken.reshape(1, 1)))
        yield
        self.batches.append(Batch("end", no_results, no_results))
        for operation, seen in self._seen.items():
            for _ in range(len(seen) - counts.get(operation, 0)):
                seen.popitem()

    def _simplified(self, operation: str, table: np.ndarray) -> Nodes:
        found = np.full(len(table), _OPEN)
        if operation == "select":
            choice, if_true, if_false = table.T
            np.copyto(found, if_true, where=(choice == TRUE) | (if_true == if_false))
            np.copyto(found, if_false, where=choice == ZERO)
            return found
        first, last = table[:, 0], table[:, -1]
        if operation in _NEUTRAL:
            one, other = (first, last) if operation in _COMMUTATIVE else (last, first)
            np.copyto(found, other, where=one == _NEUTRAL[operation])
        if operation in _ABSORBING:
            np.copyto(found, first, where=first == _ABSORBING[operation])
        if operation in ("mul", "div") and not self.keeps_zeros:
            is_dropped = (first == ZERO) & (last >= 0)
            self.dropped += int(np.count_nonzero(is_dropped))
            found[is_dropped] = ZERO
        if operation in _FOLDS and np.count_nonzero(is_known := (first & last) < 0):
            values = self.bits(table[is_known]).view(float if operation in _ON_FLOATS else np.int64)
            with np.errstate(all="ignore"):
                found[is_known] = self.constants(_FOLDS[operation](*values.T))
        return found


def _as_bits(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return values.astype(np.float64).view(np.int64)
    return -values.astype(np.int64) if values.dtype.kind == "b" else values.astype(np.int64)


_COMMUTATIVE = {"add", "mul", "eq", "int_add", "int_mul", "int_eq", "and", "or", "xor"}
_NEUTRAL = {"mul": ONE, "div": ONE, "and": TRUE}
_NEUTRAL |= dict.fromkeys(["add", "sub", "int_add", "int_sub", "or", "xor"], ZERO)
_ABSORBING = {"and": ZERO, "or": TRUE, "int_mul": ZERO}
# Enough to settle masks and indices. Other operations on constants are done once in each run.
_ON_FLOATS: dict[str, Callable] = {
    "abs": np.abs,
    "add": np.add,
    "div": np.divide,
    "eq": np.equal,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": lambda x: -x,
    "single": np.float32,
    "sqrt": np.sqrt,
    "sub": np.subtract,
}
_FOLDS: dict[str, Callable] = _ON_FLOATS | {
    "and": np.bitwise_and,
    "int_add": np.add,
    "int_eq": np.equal,
    "int_lt": np.less,
    "int_mul": np.multiply,
    "int_sub": np.subtract,
    "or": np.bitwise_or,
    "to_float": np.float64,
    "wrap": lambda x, spare: x << spare >> spare,
    "xor": np.bitwise_xor,
}
