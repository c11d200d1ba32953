"""Which devices an array is tied to.

JAX refuses to combine arrays that are tied to different devices, and a batch ties its results to
all of them. An array that is tied to none goes wherever it is needed.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdse._internals import Tracer, is_traced

P = ParamSpec("P")
T = TypeVar("T")


def untied(tree: PyTree) -> PyTree:
    """`tree` with none of its arrays tied to a device."""
    if not _tied_to(tree):
        return tree

    def is_left_alone(part: PyTree) -> bool:  # rebuilding would sort the keys of a user's dict
        return not any(map(_is_tied, jax.tree.leaves(part)))

    return jax.tree.map(lambda x: _untied(x) if _is_tied(x) else x, tree, is_leaf=is_left_alone)


def together(tree: PyTree) -> PyTree:
    """`tree`, ready for work on one device. If the user has chosen one, it stays there."""
    devices = _tied_to(tree)
    # Nothing shows where a traced array lies.
    return untied(tree) if len(devices) > 1 or (devices and is_traced(tree)) else tree


def placing(place: Callable[[PyTree], PyTree]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator that passes all of a function's arguments through `untied` or `together`."""

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(fn)
        def placed(*args: Any, **options: Any) -> T:
            args, options = place((args, options))
            return fn(*args, **options)

        return placed

    return decorate


def _tied_to(tree: PyTree) -> set:
    devices = {device for x in jax.tree.leaves(tree) if _is_tied(x) for device in x.devices()}
    return devices if devices and jax.device_count() > 1 and jax.process_count() == 1 else set()


def _is_tied(x: object) -> bool:
    return isinstance(x, jax.Array) and not isinstance(x, Tracer) and x.committed


def _untied(x: Array) -> Array:
    with jax.ensure_compile_time_eval():
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            data = _untied(jax.random.key_data(x))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
        return jax.device_put(np.asarray(x))
