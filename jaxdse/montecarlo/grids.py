"""The cells of a sweep, and stacking those that one compilation can serve."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Int, PyTree

from jaxdse._errors import InputError
from jaxdse._files import plain

MAX_CELLS = 100_000


def cells(axes: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Every combination of the axes' values."""
    values = {name: plain(axis) for name, axis in axes.items()}
    count = 1
    for name, axis in values.items():
        if not isinstance(axis, list) or not axis:
            raise InputError(f"The sweep needs a list of values for {name}, not {axes[name]!r}.")
        values[name] = [x for k, x in enumerate(axis) if len(axis) > 1000 or x not in axis[:k]]
        count *= len(values[name])
    if not values or count > MAX_CELLS:
        raise InputError(
            f"A sweep has one axis at least, and at most {MAX_CELLS} cells, not {count}."
        )
    return [dict(zip(values, cell, strict=True)) for cell in itertools.product(*values.values())]


def signature(tree: PyTree) -> Hashable:
    """Equal for trees that differ in nothing but the numbers in their arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def stacked(trees: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
    """The arrays that differ among trees of one signature, stacked, and what they share."""

    def differs(first: Any, *others: Any) -> bool:
        return eqx.is_array(first) and any(
            x is not first and not np.array_equal(x, first) for x in others
        )

    varying = jax.tree.map(differs, *trees)
    parts = [eqx.filter(tree, varying) for tree in trees]
    stack = jax.tree.map(lambda *xs: np.stack(xs), *parts)
    return stack, eqx.filter(trees[0], varying, inverse=True)


def pick(stack: PyTree, shared: PyTree, index: Int[ArrayLike, ""]) -> PyTree:
    """One of the trees that were `stacked`."""
    return eqx.combine(jax.tree.map(lambda x: x[index], stack), shared)
