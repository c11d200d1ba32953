"""The front door: from whatever holds a user's numbers to the arrays that a filter computes with.

A mask, `pd.NA` and None all become NaN, the missing value.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdse._errors import InputError
from jaxdse._internals import is_traced

_NOT_NUMBERS = {"M": "dates", "m": "durations", "V": "records"}


def floats(x: Any, name: str = "An array") -> Array:
    """Real numbers in JAX's precision. `name` is what an error message calls them."""
    if isinstance(x, (list, tuple)) and is_traced(x):
        rows = [floats(row, name) for row in x]
        if len({row.shape for row in rows}) > 1:
            raise _ragged(name)
        return jnp.stack(rows)
    if isinstance(x, jax.Array):
        return jnp.asarray(_real(x, name), float)
    # A copy, since JAX may share the memory of an array that its owner goes on to change.
    copy = np.array(host_floats(x, name), jnp.result_type(float))
    with jax.ensure_compile_time_eval():  # under `jit` too, its numbers can then be looked at
        return jnp.asarray(copy)


def host_floats(x: Any, name: str) -> np.ndarray:
    """The same in NumPy, for numbers that nothing traces."""
    return _real(_numbers(x, name), name).astype(float, copy=False)


def live_sample(y: Any) -> np.ndarray | Array:
    """One sample, by the shortest way: a live step has no time for a trip to the device."""
    if type(y) is np.ndarray and y.dtype.kind == "f":
        return y
    return floats(y, "y") if isinstance(y, jax.Array) or is_traced(y) else host_floats(y, "y")


def inputs(u: PyTree, name: str = "u") -> PyTree[Array]:
    """Every leaf as an array of its own type: `f` may want indices, flags, keys or phasors."""
    return jax.tree.map(jnp.asarray, host_inputs(u, name))


def recorded_inputs(u: PyTree) -> PyTree[Array]:
    """Those of a whole record, where a list of bare numbers can only be one array."""
    return inputs(jax.tree.map(_listed_as_array, u, is_leaf=_is_list_of_numbers))


def _is_list_of_numbers(node: Any) -> bool:
    def is_entry(item: Any) -> bool:
        return np.isscalar(item) or item is None or _is_list_of_numbers(item)

    return isinstance(node, list) and any(x is not None for x in node) and all(map(is_entry, node))


def _listed_as_array(node: Any) -> Any:
    return _numbers(node, "u") if isinstance(node, list) else node


def samples(y: Any) -> Array:
    """Those of a record. A pandas Series is one channel."""
    series = getattr(sys.modules.get("pandas"), "Series", ())
    return floats(y, "y")[:, None] if isinstance(y, series) else floats(y, "y")


def host_inputs(u: PyTree, name: str = "u") -> PyTree:
    """The same, with each leaf left on the host or on its device."""

    def converted(path: tuple, leaf: Any) -> Any:
        return leaf if is_plain(leaf) else _numbers(leaf, name + jax.tree_util.keystr(path))

    if all(map(is_plain, jax.tree.leaves(u))):
        return u
    return jax.tree.map_with_path(converted, u)


def is_plain(leaf: Any) -> bool:
    """Whether JAX takes it as it is, and loses nothing."""
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, (float, int, complex, np.bool_, np.inexact, jax.Array))


def in_precision(tree: PyTree) -> PyTree:
    """The tree with its float arrays in JAX's precision, even those made before `configure`."""
    wanted = jnp.result_type(float)

    def converted(leaf: Any) -> Any:
        is_float = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(wanted) if is_float and leaf.dtype != wanted else leaf

    return jax.tree.map(converted, tree)


def _real(x: Any, name: str) -> Any:
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise InputError(
            f"{name} is complex, but states and channels are real. Split each complex number "
            "into its real and imaginary parts."
        )
    return x


def _ragged(name: str) -> InputError:
    return InputError(f"{name} has rows of different lengths. Fill the gaps with NaN.")


def _numbers(x: Any, name: str) -> np.ndarray:
    """A NumPy array of numbers of any type."""
    if isinstance(x, np.ma.MaskedArray):
        return _unmasked(x, name)
    if isinstance(x, (list, tuple)) and not all(map(is_plain, x)):
        x = [_numbers(row, name) for row in x]  # NumPy would drop the rows' masks
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise _ragged(name) from error
    if array.dtype.kind in "OSU":
        return _from_objects(array, name)
    if array.dtype.kind in _NOT_NUMBERS and not jnp.issubdtype(array.dtype, jnp.floating):
        raise InputError(f"{name} holds {_NOT_NUMBERS[array.dtype.kind]}, but must hold numbers.")
    return array


def _unmasked(x: np.ma.MaskedArray, name: str) -> np.ndarray:
    data = _numbers(x.filled(0), name)
    return np.where(x.mask, np.nan, data) if np.ma.is_masked(x) else data


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """What pandas gives for columns of mixed or nullable types."""
    absent = (None, np.ma.masked, getattr(sys.modules.get("pandas"), "NA", None))

    def number(entry: Any) -> Any:
        if any(entry is mark for mark in absent):
            return np.nan
        if isinstance(entry, (int, complex, np.number, np.bool_)):
            return entry
        try:
            return float(entry)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} holds {entry!r}, which is not a number.") from error

    return np.array([number(entry) for entry in array.ravel().tolist()]).reshape(array.shape)
