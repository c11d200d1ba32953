"""Named pytrees held in one vector. A compiled call costs microseconds for each array it passes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


class _Layout:
    """Where each name's leaves lie. Equal layouts are one object, so comparing them is free."""

    def __init__(self, fields: tuple) -> None:
        self.fields, end = {}, 0
        for name, structure, shapes in fields:
            places = []
            for shape, dtype in shapes:
                places.append((slice(end, end := end + math.prod(shape)), shape, dtype))
            self.fields[name] = structure, places


_layout = functools.cache(_Layout)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["vector"], meta_fields=["layout"])
@dataclasses.dataclass(frozen=True, repr=False)
class Packed:
    """Its attributes are the trees that were packed: NumPy arrays, unless they are being traced."""

    vector: Float[Array, "*batch size"]
    layout: _Layout

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("vector", "layout") or name not in self.layout.fields:
            raise AttributeError(name)
        structure, places = self.layout.fields[name]
        vector = (
            self.vector if isinstance(self.vector, jax.core.Tracer) else np.asarray(self.vector)
        )
        batch = vector.shape[:-1]
        pieces = [(vector[..., at].reshape(batch + shape), dtype) for at, shape, dtype in places]
        return structure.unflatten([x.astype(dtype, copy=False) for x, dtype in pieces])

    def __dir__(self) -> list[str]:
        return list(self.layout.fields)

    def __repr__(self) -> str:
        return f"({', '.join(f'{name}={getattr(self, name)!r}' for name in self.layout.fields)})"


def pack(trees: Mapping[str, PyTree]) -> Packed:
    flat = {name: jax.tree.flatten(jax.tree.map(jnp.asarray, tree)) for name, tree in trees.items()}
    fields = tuple(
        (name, structure, tuple((x.shape, x.dtype) for x in leaves))
        for name, (leaves, structure) in flat.items()
    )
    pieces = [x.astype(float).ravel() for leaves, _ in flat.values() for x in leaves]
    return Packed(jnp.concatenate(pieces), _layout(fields))
