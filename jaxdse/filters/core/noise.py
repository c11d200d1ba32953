"""The structure of a model's Q and R, as far as the drivers can use it."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdse.filters.core.model import Model
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.numerics.matrices import Diagonal


def _has_independent_channels(model: Model) -> bool:
    """Whether R can be seen to be diagonal. A traced one cannot: its gradient needs every entry."""
    if not (isinstance(model.R, jax.Array) and is_concrete(model.R)) or model.R.ndim < 2:
        return False
    R = np.asarray(model.R)
    variances = np.diagonal(R, axis1=-2, axis2=-1)
    is_square = R.shape[-1] == R.shape[-2]
    return is_square and bool((variances > 0).all()) and bool(np.count_nonzero(R) == variances.size)


def _models(tree: PyTree) -> tuple[list, Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Model))


def find_diagonal_noise(tree: PyTree) -> tuple[bool, ...]:
    """Which of the tree's models have a diagonal R. It cannot be seen once the tree is traced."""
    return tuple(isinstance(x, Model) and _has_independent_channels(x) for x in _models(tree)[0])


def with_diagonal_noise(tree: PyTree, is_diagonal: tuple[bool, ...]) -> PyTree:
    """The tree with a `Diagonal` for each R that `find_diagonal_noise` found to be one."""
    nodes, structure = _models(tree)
    for place in np.flatnonzero(is_diagonal):
        variances = jnp.diagonal(nodes[place].R, axis1=-2, axis2=-1)
        nodes[place] = with_noise(nodes[place], {"R": Diagonal(variances)})
    return jax.tree.unflatten(structure, nodes)


def structured(tree: PyTree) -> PyTree:
    """The tree with a `Diagonal` for each R that can be seen to be one."""
    return with_diagonal_noise(tree, find_diagonal_noise(tree))


def varying_noise(model: Model) -> dict[str, Any]:
    noises = {"Q": model.Q, "R": model.R}
    return {name: x for name, x in noises.items() if not callable(x) and len(x.shape) == 3}


def with_noise(model: Model, noises: dict[str, Any]) -> Model:
    model = copy.copy(model)  # building it again would take another snapshot
    for name, noise in noises.items():
        object.__setattr__(model, name, noise)
    return model
