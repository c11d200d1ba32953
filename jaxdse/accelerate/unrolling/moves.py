"""What the primitives that only move entries do to a NumPy array of nodes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdse.accelerate.fallback import TooGeneral

Nodes = np.ndarray


def each(fn: Callable, *arrays: Any) -> Nodes:
    """`fn` entry by entry. Unlike a ufunc, it takes any number of arrays."""
    if len({np.shape(x) for x in arrays}) > 1:
        arrays = np.broadcast_arrays(*arrays)
    entries = map(fn, *(np.asarray(x).flat for x in arrays))
    return np.fromiter(entries, object).reshape(np.shape(arrays[0]))


def _indices(x: Nodes) -> np.ndarray:
    if any(node.value is None or abs(int(node.value)) >= 2**31 for node in x.flat):
        raise TooGeneral("an index that is not a constant")
    return np.array([node.value for node in x.flat], np.int32).reshape(x.shape)


def _broadcast(x: Nodes, *, shape: tuple, broadcast_dimensions: tuple) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(x: Nodes, *, new_sizes: tuple, dimensions: tuple | None) -> Nodes:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: Nodes, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Nodes:
    window: tuple = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[window]


def _window(x: Nodes, starts: tuple[Nodes, ...], sizes: tuple[int, ...]) -> tuple[slice, ...]:
    first = np.clip([_indices(start) for start in starts], 0, np.subtract(x.shape, sizes))
    return tuple(map(slice, first, first + sizes))


def _overwrite(x: Nodes, update: Nodes, *starts: Nodes) -> Nodes:
    result = x.copy()
    result[_window(x, starts, update.shape)] = update
    return result


MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "dynamic_update_slice": _overwrite,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}


def gathered(eqn: Any, args: list[Nodes]) -> Nodes:
    """Run a gather, a scatter or a pad on the entries' serial numbers, to see where each goes."""
    table: list[Any] = []
    inputs = []
    for position, arg in enumerate(args):
        if position == 1 and eqn.primitive.name != "pad":
            inputs.append(_indices(arg))
        else:
            inputs.append(len(table) + np.arange(arg.size, dtype=np.float32).reshape(arg.shape))
            table.extend(arg.flat)
    params = eqn.params | ({"fill_value": -1} if "fill_value" in eqn.params else {})
    with jax.ensure_compile_time_eval():
        source = np.asarray(eqn.primitive.bind(*inputs, **params)).astype(int)
    if (source < 0).any():
        raise TooGeneral("an index outside its array")
    return np.array(table, object)[source]


def scatter_targets(eqn: Any, args: list[Nodes]) -> np.ndarray:
    """The flat position that a scatter adds each update to, or -1 where it drops one."""
    x, indices, updates = args[0], _indices(args[1]), args[2]
    serial = np.arange(1, x.size + 1, dtype=np.float32).reshape(x.shape)

    def scatter(values: Any) -> jax.Array:
        numbers, is_clipped = eqn.params["dimension_numbers"], eqn.params["mode"].name == "CLIP"
        mode = "clip" if is_clipped else "drop"
        return jax.lax.scatter_add(np.zeros_like(serial), indices, values, numbers, mode=mode)

    with jax.ensure_compile_time_eval():
        (targets,) = jax.linear_transpose(scatter, np.zeros(updates.shape, np.float32))(serial)
    return np.asarray(targets).astype(int) - 1
