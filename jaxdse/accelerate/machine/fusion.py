"""For a loop that runs long enough to repay it: a stretch of short batches as one new routine.

LLVM then keeps the values in the processor's registers, and no row is looked up. The arithmetic is
the same, and so is every bit of the result.
"""

import functools
import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from jaxdse.accelerate.machine.assembler import FLOAT, Value, filled
from jaxdse.accelerate.machine.formulas import FORMULAS, products
from jaxdse.accelerate.machine.routines import Instruction, Routine
from jaxdse.accelerate.scalars.graph import Batch, Graph, Nodes
from jaxdse.accelerate.scalars.products import TILES

_TILES = {tile.operation: tile for tile in TILES}
_LONGEST_STRETCH = 600  # instructions: LLVM's time grows faster than their number
_LONGEST_BATCH = 200  # a longer one runs nearly as fast from the tape

# An instruction takes about 0.2 ms to compile, and then saves about 1 ns in each turn of its loop.
_REPAYING_TURNS = 200_000
_LIKELY_CALLS = 200  # of a function whose user does not say: they may be tuning or sweeping
_MOST_ON_TRUST = 2_000  # instructions, which keep a first call shorter than XLA's would be
_MOST = 50_000


def repays(batches: Sequence[Batch], turns: int, calls: int | None, patience: int) -> bool:
    """Whether to fuse a loop's batches, if a call takes so many turns."""
    count = sum(map(_instructions, batches))
    if turns * (calls or 1) >= _REPAYING_TURNS:
        return count <= _MOST
    is_likely = calls is None and turns * _LIKELY_CALLS >= _REPAYING_TURNS
    return is_likely and count <= patience * _MOST_ON_TRUST


def _instructions(batch: Batch) -> int:
    """How many it takes written out, or zero if it is to stay as it is."""
    if tile := _TILES.get(batch.operation):
        count = batch.results.size * batch.operands.shape[1] // (tile.rows + tile.columns)
    elif batch.operation == "sum":
        count = batch.operands.size
    else:
        formula = FORMULAS.get(batch.operation)
        count = len(batch.results) if formula and not formula.is_long else 0
    return count if count <= _LONGEST_BATCH else 0


class _Stretch(NamedTuple):
    """Its nodes are numbered afresh: the results, the operands, the constants, and the rest."""

    batches: list[Batch]
    results: int
    operands: int
    constants: np.ndarray

    @property
    def name(self) -> str:
        """Equal stretches share a routine, in any graph."""
        digest = hashlib.sha256(repr((self.results, self.operands)).encode())
        digest.update(self.constants.tobytes())
        for operation, results, operands in self.batches:
            digest.update(f"{operation}{operands.shape}".encode())
            digest.update(results.tobytes() + operands.tobytes())
        return f"stretch_{digest.hexdigest()}"

    def routine(self, at: Instruction) -> Value:
        row, known = at.after(0), self.results + self.operands
        values: dict[int, Value] = {}

        @functools.cache
        def value(node: int, element: ir.Type = FLOAT) -> Value:
            if node in values:
                return values[node].cast("bitcast", element)
            if node < known:
                return at.read(row, node, element)
            number = self.constants.view(float if element is FLOAT else np.int64)[node - known]
            return filled(row.builder, element, at.lanes, number.item())

        for operation, results, operands in self.batches:
            for written, read in zip(results.tolist(), operands.tolist(), strict=True):
                for node, result in zip(written, _row(operation, read, value), strict=True):
                    values[node] = result
                    if node < self.results:
                        at.register(row, node).store(result)
        return row + at.row_bytes


def _row(operation: str, operands: list[int], value: Callable[..., Value]) -> Sequence[Value]:
    if operation == "sum":
        return [functools.reduce(operator.add, map(value, operands))]
    if operation in FORMULAS:
        return FORMULAS[operation](lambda k, element: value(operands[k], element))
    tile = _TILES[operation]
    totals: list[Value] = []
    for term in np.reshape(operands, (-1, tile.rows + tile.columns)).tolist():
        totals = products(tile.rows, list(map(value, term)), totals)
    return totals


def fused(
    graph: Graph, batches: Sequence[Batch], wanted: Nodes
) -> tuple[list[Batch], dict[str, Routine]]:
    """The same work in fewer batches, and the new routines by their names."""
    groups = list(_stretches(batches))
    last_read = np.zeros(graph.size + graph.constant_count, int)
    for k, group in enumerate(groups):
        for batch in group:
            last_read[batch.operands] = k
    last_read[wanted] = len(groups)

    fewer: list[Batch] = []
    routines: dict[str, Routine] = {}
    for k, group in enumerate(groups):
        if len(group) == 1:
            fewer += group
            continue
        made = np.concatenate([batch.results.ravel() for batch in group])
        given = np.setdiff1d(np.concatenate([batch.operands.ravel() for batch in group]), made)
        is_result = last_read[made] > k
        results, operands, constants = made[is_result], given[given >= 0], given[given < 0]
        numbers = np.zeros_like(last_read)
        in_order = np.concatenate([results, operands, constants, made[~is_result]])
        numbers[in_order] = np.arange(len(in_order))
        renumbered = [Batch(x.operation, numbers[x.results], numbers[x.operands]) for x in group]
        stretch = _Stretch(renumbered, len(results), len(operands), graph.bits(constants))
        routines[stretch.name] = stretch.routine
        fewer.append(Batch(stretch.name, results[None], operands[None]))
    return fewer, routines


def _stretches(batches: Sequence[Batch]) -> Iterator[list[Batch]]:
    stretch: list[Batch] = []
    length = 0
    for batch in batches:
        count = _instructions(batch)
        if stretch and (not count or length + count > _LONGEST_STRETCH):
            yield stretch
            stretch, length = [], 0
        if count:
            stretch.append(batch)
            length += count
        else:
            yield [batch]
    if stretch:
        yield stretch
