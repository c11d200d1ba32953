"""What the parts carry from step to step must keep its shape and type."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.recursion import State


def settled(state: State, step: Callable[[State], State]) -> State:
    """The first state, with each bare Python number in its memory as the array that it becomes."""
    # One number may feed another, so each pass can settle one more.
    for _ in range(sum(map(_is_bare, jax.tree.leaves(state.memory)))):
        later = jax.eval_shape(step, state).memory
        structures = set(map(jax.tree.structure, (later, state.memory)))
        if len(structures) > 1 or _kinds(later) == _kinds(state.memory):
            break
        state = dataclasses.replace(state, memory=jax.tree.map(_grown, state.memory, later))
    return state


def check_unchanged(before: State, after: State) -> None:
    for place, memory in before.memory.items():
        old, new = _kinds(memory), _kinds(after.memory[place])
        if old != new:
            raise InputError(
                f"The {place}'s memory goes from {old} to {new} in one step. Its init must return "
                "arrays of the shapes and types that it keeps."
            )


def _is_bare(leaf: PyTree) -> bool:
    return isinstance(leaf, (bool, int, float)) or getattr(leaf, "weak_type", False)


def _grown(first: PyTree, later: jax.ShapeDtypeStruct) -> PyTree:
    if not _is_bare(first) or _kinds(first) == _kinds(later):
        return first
    return jnp.full(later.shape, first, later.dtype)


def _kinds(tree: PyTree) -> PyTree[str]:
    return jax.tree.map(lambda x: jax.typeof(x).str_short(), tree)
