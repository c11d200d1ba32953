"""The modules in a pytree: naming one, and telling which are networks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdse.filters.core.parameters import Network, Part
from jaxdse.tuning.leaves import Leaf, Path, children, has, leaves, named


class Module(NamedTuple):
    """Any branch of a tree. `name` is the shortest end of its path that no other one has."""

    name: str
    path: Path
    node: PyTree

    def arrays(self, tree: PyTree) -> dict[str, Leaf]:
        """Its real arrays, by name. A bare Python number is a setting, such as a time step."""
        depth = len(self.path)
        places = {path for path, node in _nodes(self.node) if _is_real_array(node)}
        return {
            ".".join([self.name, *leaf.path[depth:]]): leaf
            for leaf in leaves(tree)
            if leaf.path[:depth] == self.path and (leaf.path[depth:] in places or leaf.is_declared)
        }


def _nodes(node: PyTree, path: Path = ()) -> Iterator[tuple[Path, PyTree]]:
    yield path, node
    for name, child in (children(node) or {}).items():
        yield from _nodes(child, (*path, name))


def _is_real_array(node: Any) -> bool:
    return eqx.is_array(node) and jnp.issubdtype(node.dtype, jnp.floating)


def _branches(tree: PyTree) -> dict[Path, PyTree]:
    """Those that hold a real array."""
    nodes = dict(_nodes(tree))
    arrays = [path for path, node in nodes.items() if _is_real_array(node)]
    return {path[:depth]: nodes[path[:depth]] for path in arrays for depth in range(1, len(path))}


def _module(branches: dict[Path, PyTree], path: Path) -> Module:
    ends = [path[-length:] for length in range(1, len(path) + 1)]
    unique = (end for end in ends if sum(other[-len(end) :] == end for other in branches) == 1)
    return Module(".".join(next(unique, path)), path, branches[path])


def find(tree: PyTree, name: str) -> Module | None:
    """The module of this name, unless a leaf has it. `net.*` means the same as `net`."""
    if has(tree, name):
        return None
    branches = _branches(tree)
    path = named(branches, name.removesuffix(".*"))
    return None if path is None else _module(branches, path)


def all_named(tree: PyTree, name: str) -> list[Module]:
    branches = _branches(tree)
    return [
        _module(branches, path) for path in branches if f".{'.'.join(path)}".endswith(f".{name}")
    ]


def networks(tree: PyTree) -> list[Module]:
    """The outermost ones."""

    def search(node: PyTree, path: Path) -> Iterator[Path]:
        for name, child in (children(node) or {}).items():
            if _is_network(child) or (isinstance(node, Part) and _is_own_network(node, name)):
                yield (*path, name)
            else:
                yield from search(child, (*path, name))

    branches = _branches(tree)
    return [_module(branches, path) for path in search(tree, ()) if path in branches]


def _is_network(node: PyTree) -> bool:
    """One of ours, one of Equinox's layers, or a list of those and their activations."""
    if isinstance(node, list | tuple):
        return any(map(_is_network, node))
    return isinstance(node, Network) or type(node).__module__.startswith("equinox.nn")


def _is_own_network(part: Part, field: str) -> bool:
    """A user's module that is a `parameter`, holds layers, or computes with a matrix of its own."""
    module = getattr(part, field, None)
    if not isinstance(module, eqx.Module) or isinstance(module, Part):
        return False
    inside = [node for _, node in _nodes(module)]
    has_matrix = any(_is_real_array(node) and node.ndim > 1 for node in inside)
    is_users = not type(module).__module__.startswith(("jaxdse.", "equinox."))
    return (
        "range" in part.__dataclass_fields__[field].metadata
        or any(map(_is_network, inside))
        or (is_users and callable(module) and has_matrix)
    )
