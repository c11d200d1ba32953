"""The coordinates z that an optimiser moves in: unbounded, of order one, and zero at the start."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdse._errors import InputError, unknown
from jaxdse.tuning import modules
from jaxdse.tuning.architectures import Architecture, architecture
from jaxdse.tuning.leaves import Path, find, has, leaves, substitute
from jaxdse.tuning.ranges import Range, Weights, as_range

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


def usual_free(tree: PyTree) -> dict[str, Any]:
    """What is tuned unless the user says: every `parameter` but a moment rule's, and networks."""
    networks, weights = modules.networks(tree), _within_networks(tree)
    parameters = [leaf for leaf in leaves(tree) if "range" in leaf.metadata]
    short_names = [leaf.path[-1] for leaf in parameters]
    free: dict[str, Any] = {}
    for leaf in parameters:
        if "moments" not in leaf.path and leaf.path not in weights:
            is_unique = short_names.count(leaf.path[-1]) == 1
            free[leaf.path[-1] if is_unique else leaf.full_name] = None
    return free | dict.fromkeys(module.name for module in networks)


def _within_networks(tree: PyTree) -> set[Path]:
    return {leaf.path for x in modules.networks(tree) for leaf in x.arrays(tree).values()}


def noise_scales(tree: PyTree) -> dict[str, str]:
    """One factor each on Q and R: the tuning that any filter can be given."""
    return {name: "scale" for name in ("Q", "R") if has(tree, name)}


class _FreeLeaf(eqx.Module):
    """`position` is its place among all the tree's leaves."""

    start: Array
    name: str = eqx.field(static=True)
    position: int = eqx.field(static=True)
    range: Range = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.range.size(self.start)


def _free_leaves(tree: PyTree, name: str, chosen_range: Any) -> Iterator[_FreeLeaf]:
    """The leaf of this name, or every array of the module of this name."""
    module = modules.find(tree, name)
    if module is None and not has(tree, name):
        raise _unknown(tree, name)
    for own_name, leaf in (module.arrays(tree) if module else {name: find(tree, name)}).items():
        if chosen_range is not None:
            range_ = as_range(chosen_range)
        elif module and leaf.value.ndim and not leaf.is_declared:
            range_ = Weights()
        else:
            range_ = leaf.default_range()
        yield _FreeLeaf(leaf.value, own_name, leaf.position, range_)


def _unknown(tree: PyTree, name: str) -> InputError:
    networks, weights = modules.networks(tree), _within_networks(tree)
    numbers = [leaf.path[-1] for leaf in leaves(tree) if leaf.path not in weights]
    choices = dict.fromkeys([*(module.name for module in networks), *numbers])
    return InputError(
        f"{unknown('parameter', name, choices)} What a function only closes over cannot be tuned: "
        "make it a field of an Equinox module."
    )


class Space(eqx.Module):
    """A tree as a function of the coordinates of its free leaves. Zero is the tree itself."""

    tree: PyTree
    free: tuple[_FreeLeaf, ...]
    names: tuple[str, ...] = eqx.field(static=True)  # as the user gave them

    def __init__(self, tree: PyTree, free: Free) -> None:
        chosen = with_ranges(free)
        self.tree, self.names = tree, tuple(chosen)
        self.free = tuple(leaf for entry in chosen.items() for leaf in _free_leaves(tree, *entry))
        positions = {leaf.position for leaf in self.free}
        if not chosen or len(positions) < len(self.free):
            raise InputError(
                f"free must name each parameter once, and one at least: {list(chosen)}."
            )
        for leaf in self.free:
            leaf.range.check(leaf.name, np.asarray(leaf.start))

    @property
    def is_weight(self) -> Bool[np.ndarray, " size"]:
        """Which coordinates belong to a network."""
        flags = [isinstance(leaf.range, Weights) for leaf in self.free]
        return np.repeat(flags, [leaf.size for leaf in self.free])

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.free)

    def __call__(self, z: Float[Array, " size"]) -> PyTree:
        positions = [leaf.position for leaf in self.free]
        return substitute(self.tree, dict(zip(positions, self._values(z), strict=True)))

    def at(self, z: Float[np.ndarray, " size"]) -> PyTree:
        """The tree with the values of `parameters`."""
        return self(jnp.asarray(z)) if z.any() else self.tree

    def parameters(self, z: Float[np.ndarray, " size"]) -> dict[str, np.ndarray]:
        """The free leaves' values, by name."""
        # A start on the end of its range moves in a little, but only once tuning has begun.
        values = self._values(jnp.asarray(z)) if z.any() else [leaf.start for leaf in self.free]
        return {leaf.name: np.asarray(value) for leaf, value in zip(self.free, values, strict=True)}

    def scalars(self, z: Float[np.ndarray, " size"]) -> dict[str, float]:
        """Those of the `parameters` that are single numbers."""
        names = [leaf.name for leaf in self.free if not leaf.start.ndim]
        values = self.parameters(z) if names else {}
        return {name: float(values[name]) for name in names}

    def architectures(self) -> dict[str, Architecture]:
        """That of each module that was named, and of each network that has a free array."""
        free = {leaf.position for leaf in self.free}
        named = [module for name in self.names if (module := modules.find(self.tree, name))]
        return {
            module.name: architecture(module, [leaf.name for leaf in self.free])
            for module in [*named, *modules.networks(self.tree)]
            if any(leaf.position in free for leaf in module.arrays(self.tree).values())
        }

    def at_limits(self, z: Float[np.ndarray, " size"]) -> list[str]:
        """The names of the leaves that have reached an end of their range."""
        values = self.parameters(z)
        pairs = self.split(z)
        return [leaf.name for leaf, own in pairs if leaf.range.at_limit(own, values[leaf.name])]

    @eqx.filter_jit
    def _values(self, z: Float[Array, " size"]) -> list[Array]:
        return [leaf.range.value(own, leaf.start) for leaf, own in self.split(z)]

    def split(self, z: Any) -> Iterator[tuple[_FreeLeaf, Any]]:
        """Each free leaf with its own coordinates."""
        first = 0
        for leaf in self.free:
            yield leaf, z[first : first + leaf.size]
            first += leaf.size
