"""What the primitives that only move entries do to a NumPy array of nodes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdse.accelerate.scalars.graph import Nodes


def _broadcast(x: Nodes, *, shape: tuple, broadcast_dimensions: tuple) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(sorted(range(x.ndim), key=broadcast_dimensions.__getitem__))
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return result


def _reshape(x: Nodes, *, new_sizes: tuple, dimensions: tuple | None) -> Nodes:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: Nodes, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Nodes:
    window: tuple = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[window]


def _pad(x: Nodes, filler: Nodes, *, padding_config: tuple) -> Nodes:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + np.arange(x.shape[axis]) * (1 + between)
        length = before + x.shape[axis] + between * max(x.shape[axis] - 1, 0) + after
        is_inside = (places >= 0) & (places < length)  # padding may be negative
        rows = np.moveaxis(x, axis, 0)
        padded = np.full((length, *rows.shape[1:]), filler, x.dtype)
        padded[places[is_inside]] = rows[is_inside]
        x = np.moveaxis(padded, 0, axis)
    return x


MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,  # derivatives are taken of the function, not of its graph
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}
