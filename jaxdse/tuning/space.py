"""The coordinates z that an optimiser moves in: unbounded, of order one, and zero at the start."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.tuning.leaves import find, substitute
from jaxdse.tuning.ranges import Range, as_range

Free = str | Sequence[str] | Mapping[str, Any]


def with_ranges(free: Free) -> dict[str, Any]:
    """Each name and its range, which is None where the leaf's own is meant."""
    if isinstance(free, Mapping):
        return dict(free)
    if isinstance(free, str):
        free = [entry.strip() for entry in free.split(",")]
    ranges = {}
    for entry in free:
        name, _, chosen = entry.partition(":")
        ranges[name] = chosen or None
    return ranges


class _FreeLeaf(eqx.Module):
    """`position` is its place among all the tree's leaves."""

    start: Array
    name: str = eqx.field(static=True)
    position: int = eqx.field(static=True)
    range: Range = eqx.field(static=True)

    @classmethod
    def find(cls, tree: PyTree, name: str, chosen_range: Any) -> "_FreeLeaf":
        leaf = find(tree, name)
        range_ = leaf.default_range() if chosen_range is None else as_range(chosen_range)
        return cls(leaf.value, name, leaf.position, range_)

    @property
    def size(self) -> int:
        return self.range.size(self.start)


class Space(eqx.Module):
    """A tree as a function of the coordinates of its free leaves. Zero is the tree itself."""

    tree: PyTree
    free: tuple[_FreeLeaf, ...]

    def __init__(self, tree: PyTree, free: Free) -> None:
        chosen = with_ranges(free)
        self.tree = tree
        self.free = tuple(_FreeLeaf.find(tree, name, range_) for name, range_ in chosen.items())
        positions = {leaf.position for leaf in self.free}
        if not chosen or len(positions) < len(chosen):
            raise InputError(
                f"free must name each parameter once, and one at least: {list(chosen)}."
            )
        for leaf in self.free:
            leaf.range.check(leaf.name, np.asarray(leaf.start))

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.free)

    def __call__(self, z: Float[Array, " size"]) -> PyTree:
        positions = [leaf.position for leaf in self.free]
        return substitute(self.tree, dict(zip(positions, self._values(z), strict=True)))

    def parameters(self, z: Float[np.ndarray, " size"]) -> dict[str, np.ndarray]:
        """The free leaves' values, by name."""
        values = self._values(jnp.asarray(z))
        return {leaf.name: np.asarray(value) for leaf, value in zip(self.free, values, strict=True)}

    def at_limits(self, z: Float[np.ndarray, " size"]) -> list[str]:
        """The names of the leaves that have reached an end of their range."""
        values = self.parameters(z)
        pairs = self._split(z)
        return [leaf.name for leaf, own in pairs if leaf.range.at_limit(own, values[leaf.name])]

    @eqx.filter_jit
    def _values(self, z: Float[Array, " size"]) -> list[Array]:
        return [leaf.range.value(own, leaf.start) for leaf, own in self._split(z)]

    def _split(self, z: Any) -> Iterator[tuple[_FreeLeaf, Any]]:
        """Each free leaf with its own coordinates."""
        first = 0
        for leaf in self.free:
            yield leaf, z[first : first + leaf.size]
            first += leaf.size
