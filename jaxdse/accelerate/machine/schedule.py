"""Which operations of a graph a loop needs, and which of them need doing only once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxdse.accelerate.scalars.graph import Batch, Graph, Nodes

# What a sum or a difference becomes if its first or its second operand is a product.
_ABSORBED = {"add": ("product_plus", "product_plus"), "sub": ("product_minus", "minus_product")}


class Schedule(NamedTuple):
    """`is_read` has an entry for each node. Those of the constants are last, backward."""

    once: list[Batch]
    each_seed: list[Batch]
    each_step: list[Batch]
    is_read: Bool[np.ndarray, " nodes"]


def schedule(graph: Graph, by_seed: Nodes, by_step: Nodes, wanted: Nodes) -> Schedule:
    """For the `wanted` nodes, if only those inputs differ between seeds and between steps."""
    count = graph.size + graph.constant_count
    batches, _ = _pruned(graph.batches, wanted, count)
    batches, is_read = _pruned(_with_products_absorbed(batches, wanted, count), wanted, count)
    steady, each_step = _hoisted(batches, by_step, count)
    return Schedule(*_hoisted(steady, by_seed, count), each_step, is_read)


def _pruned(batches: Sequence[Batch], wanted: Nodes, count: int) -> tuple[list[Batch], np.ndarray]:
    """Without the rows whose results nobody reads, and which nodes are read."""
    is_read = np.zeros(count, bool)
    is_read[wanted] = True
    kept: list[Batch] = []
    for batch in reversed(batches):
        if batch.operation == "if" and kept[-1].operation == "end":
            kept.pop()
            continue
        if batch.results.size:
            is_needed = is_read[batch.results].any(axis=1)
            if not (needed := np.count_nonzero(is_needed)):
                continue
            batch = batch if needed == len(is_needed) else batch.only(is_needed)
        is_read[batch.operands] = True
        kept.append(batch)
    return kept[::-1], is_read


def _with_products_absorbed(batches: Sequence[Batch], wanted: Nodes, count: int) -> list[Batch]:
    """A product that only one sum reads is made as a part of that sum."""
    readers = np.bincount(
        np.concatenate([wanted, *(batch.operands.ravel() for batch in batches)]) % count,
        None,
        count,
    )
    is_product, factors = np.zeros(count, bool), np.zeros((count, 2), np.intp)
    for batch in batches:
        if batch.operation == "mul":
            is_product[batch.results[:, 0]], factors[batch.results[:, 0]] = True, batch.operands
    is_absorbable = is_product & (readers == 1)

    rewritten = []
    for batch in batches:
        for side, operation in enumerate(_ABSORBED.get(batch.operation, ())):
            if (absorbs := is_absorbable[batch.operands[:, side]]).any():
                _, results, operands = batch.only(absorbs)
                terms = np.column_stack([factors[operands[:, side]], operands[:, 1 - side]])
                rewritten.append(Batch(operation, results, terms))
                batch = batch.only(~absorbs)
        if len(batch.results):
            rewritten.append(batch)
    return rewritten


def _hoisted(batches: Sequence[Batch], changing: Nodes, count: int) -> tuple[list, list]:
    """The rows that do not depend on the `changing` inputs, and those that do."""
    changes = np.zeros(count, bool)
    changes[changing] = True
    once, each_time = [], []
    for batch in batches:
        is_changing = changes[batch.operands].any(axis=1)
        rows = np.count_nonzero(is_changing)
        if rows == len(is_changing) or not batch.results.size:
            each_time.append(batch)
        elif rows:
            once.append(batch.only(~is_changing))
            each_time.append(batch.only(is_changing))
        else:
            once.append(batch)
        changes[batch.results] = is_changing[:, None]
    return once, each_time
