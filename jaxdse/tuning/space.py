"""The coordinates that an optimiser moves in."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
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
    entries = [entry.strip() for entry in free.split(",")] if isinstance(free, str) else free
    return {name: chosen or None for name, _, chosen in (entry.partition(":") for entry in entries)}


class Space(eqx.Module):
    """A tree as a function of the coordinates of its free leaves. Zero is the tree itself."""

    tree: PyTree
    starts: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)
    ranges: tuple[Range, ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree, free: Free) -> None:
        chosen = with_ranges(free)
        found = [find(tree, name) for name in chosen]
        if not found or len({leaf.position for leaf in found}) < len(found):
            raise InputError(
                f"free must name each parameter once, and one at least: {list(chosen)}."
            )
        self.tree, self.names = tree, tuple(chosen)
        self.starts = tuple(leaf.value for leaf in found)
        self.positions = tuple(leaf.position for leaf in found)
        self.ranges = tuple(
            leaf.default_range() if given is None else as_range(given)
            for leaf, given in zip(found, chosen.values(), strict=True)
        )
        for name, range_, start in self._items():
            range_.check(name, np.asarray(start))

    def _items(self) -> list[tuple[str, Range, Array]]:
        return list(zip(self.names, self.ranges, self.starts, strict=True))

    @property
    def size(self) -> int:
        return sum(range_.size(start) for _, range_, start in self._items())

    def _pieces(self, z: Any) -> list[tuple[str, Range, Any, Array]]:
        ends = itertools.accumulate(range_.size(start) for _, range_, start in self._items())
        return [
            (name, range_, z[end - range_.size(start) : end], start)
            for (name, range_, start), end in zip(self._items(), ends, strict=True)
        ]

    @eqx.filter_jit
    def values(self, z: Float[Array, " size"]) -> tuple[Array, ...]:
        return tuple(range_.value(piece, start) for _, range_, piece, start in self._pieces(z))

    def __call__(self, z: Float[Array, " size"]) -> PyTree:
        return substitute(self.tree, dict(zip(self.positions, self.values(z), strict=True)))

    def at_limits(self, z: np.ndarray) -> list[str]:
        pieces = self._pieces(z)
        return [name for name, range_, z, start in pieces if range_.at_limit(z, np.asarray(start))]
