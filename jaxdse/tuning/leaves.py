"""The floating-point arrays of a pytree, by name.

A leaf's full name is its path, such as `filter.sensor.fading_mean`. Any run of that path's parts
that ends with the last one names it too, as long as no other leaf answers to the same. A module is
named in the same way.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.parameters import check_range
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.matrices import Diagonal
from jaxdse.tuning.ranges import Interval, Positive, PositiveDefinite, Range, Real, Variances

Path = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Leaf:
    """An array in a tree: its place among all the tree's leaves, and what its field declares."""

    path: Path
    position: int
    value: Array
    metadata: Mapping[str, Any]

    @property
    def full_name(self) -> str:
        return ".".join(self.path)

    @property
    def is_declared(self) -> bool:
        """Whether its field says what kind of number it is."""
        return bool(self.metadata.keys() & {"range", "variances", "covariance"})

    def answers_to(self, name: str) -> bool:
        return answers_to(self.path, name)

    def default_range(self) -> Range:
        if "range" in self.metadata:
            low, high = self.metadata["range"]
            return Real() if low == -math.inf else Interval(low, high)
        if self.metadata.get("variances"):
            return Positive()
        if self.metadata.get("covariance"):
            value = np.asarray(self.value)
            is_full = value.ndim == 2 and np.count_nonzero(value - np.diag(np.diag(value))) > 0
            return PositiveDefinite() if is_full else Variances()
        return Real()


def children(node: PyTree) -> dict[str, PyTree] | None:
    """By name. A leaf has None."""
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if jax.tree_util.treedef_is_leaf(structure) and pairs:
        return None
    return {jax.tree_util.keystr(key, simple=True): child for key, child in pairs}


def _walk(node: PyTree, path: Path, metadata: Mapping) -> Iterator[tuple]:
    if isinstance(node, Diagonal):
        yield path, node.diagonal, {"variances": True}
    elif (inner := children(node)) is None:
        yield path, node, metadata
    else:
        fields = getattr(node, "__dataclass_fields__", {})
        for name, child in inner.items():
            yield from _walk(child, (*path, name), fields[name].metadata if name in fields else {})


def leaves(tree: PyTree) -> list[Leaf]:
    return [
        Leaf(path, position, jnp.asarray(value), metadata)
        for position, (path, value, metadata) in enumerate(_walk(tree, (), {}))
        if path and eqx.is_inexact_array_like(value)
    ]


def has(tree: PyTree, name: str) -> bool:
    return any(leaf.answers_to(name) for leaf in leaves(tree))


def find(tree: PyTree, name: str) -> Leaf:
    everything = {leaf.path: leaf for leaf in leaves(tree)}
    if (path := named(everything, name)) is None:
        raise unknown("parameter", name, dict.fromkeys(path[-1] for path in everything))
    return everything[path]


def answers_to(path: Path, name: str) -> bool:
    *outer, last = name.split(".")
    remaining = iter(path[:-1])
    return last == path[-1] and all(part in remaining for part in outer)


def named(paths: Collection[Path], name: str) -> Path | None:
    """The one that `name` fits best: in full, as its end, or with parts left out."""
    in_full = [path for path in paths if ".".join(path) == name]
    by_end = [path for path in paths if ".".join(path).endswith(f".{name}")]
    found = in_full or by_end or [path for path in paths if answers_to(path, name)]
    if len(found) > 1:
        choices = ", ".join(".".join(path) for path in found)
        raise InputError(f"The name {name!r} fits several parameters. Give one of: {choices}.")
    return found[0] if found else None


def substitute(tree: PyTree, values: Mapping[int, Array]) -> PyTree:
    """The tree with other values at these positions."""
    flat, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(flat)])


def with_values(tree: PyTree, values: Mapping[str, Any]) -> PyTree:
    """The tree with the named leaves set. One number fills a vector, or a covariance's diagonal."""
    by_position = {}
    for name, value in values.items():
        leaf = find(tree, name)
        by_position[leaf.position] = _fitted(name, value, leaf)
    return substitute(tree, by_position)


def _fitted(name: str, given: Any, leaf: Leaf) -> Array:
    try:
        value = floats(given, name).astype(leaf.value.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, not {given!r}.") from error
    is_noise = leaf.metadata.get("covariance") or leaf.metadata.get("variances")
    if value.ndim == 0 or "range" in leaf.metadata:
        low = 0 if is_noise else -math.inf
        check_range(name, value, *leaf.metadata.get("range", (low, math.inf)))
    if leaf.metadata.get("covariance") and value.shape in ((), leaf.value.shape[-1:]):
        value = jnp.diag(jnp.broadcast_to(value, leaf.value.shape[-1:]))
        return jnp.broadcast_to(value, leaf.value.shape)
    if value.ndim == 0:
        return jnp.broadcast_to(value, leaf.value.shape)
    if value.shape != leaf.value.shape:
        raise InputError(f"{name} has shape {leaf.value.shape}, but was given shape {value.shape}.")
    return value
