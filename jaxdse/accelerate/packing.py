"""Pytrees held in one vector. A compiled call costs microseconds for each array that it passes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse._internals import Tracer
from jaxdse.accelerate.one_kernel import as_one_kernel
from jaxdse.accelerate.placement import together

Vector = Float[Array | np.ndarray, "*batch size"]
_NOT_FETCHED = (np.ndarray, Tracer)
_SCALARS = (float, bool, np.float64, np.bool_)


def _spans(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [slice(*span) for span in itertools.pairwise(ends)]


def _on_host(x: Vector) -> Vector:
    return x if isinstance(x, _NOT_FETCHED) else np.asarray(x)


def _is_too_wide(dtype: Any) -> bool:
    return dtype.kind in "iu" and dtype.itemsize >= jnp.result_type(float).itemsize


def _encoded(x: Any) -> tuple[Any, Any]:
    """`x` in numbers that a float holds exactly, and its kind: a dtype, or a random key's name."""
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return _encoded(jax.random.key_data(x))[0], str(jax.random.key_impl(x))
    dtype = jnp.result_type(x)
    if dtype.kind == "c":
        return jnp.stack([x.real, x.imag], -1), dtype
    if _is_too_wide(dtype):
        half = 4 * dtype.itemsize
        return jnp.stack([x >> half, x & (2**half - 1)], -1), dtype
    return x, dtype


def _decoded(x: Any, kind: Any) -> Any:
    if isinstance(kind, str):
        return jax.random.wrap_key_data(_decoded(x, np.dtype(np.uint32)), impl=kind)
    if kind.kind == "f":
        return x.astype(kind, copy=False)
    x = x.astype(kind)
    if kind.kind == "c":
        return x[..., 0] + 1j * x[..., 1]
    return (x[..., 0] << 4 * kind.itemsize) | x[..., 1] if _is_too_wide(kind) else x


class _Layout:
    """Where each name's leaves lie. Equal layouts are one object, so comparing them is free."""

    def __init__(self, fields: tuple) -> None:
        self._description = fields
        spans = iter(_spans([shape for *_, leaves in fields for shape, _ in leaves]))
        self.fields = {
            name: (structure, [(next(spans), shape, kind) for shape, kind in leaves])
            for name, structure, leaves in fields
        }

    def __reduce__(self) -> tuple:
        """A copy is that one object again.

        The structure of an Equinox module does not survive copying, but the module itself does.
        """
        fields = [
            (name, structure.unflatten([0] * len(leaves)), leaves)
            for name, structure, leaves in self._description
        ]
        return _restored_layout, (fields,)


@functools.cache
def _layout(fields: tuple) -> _Layout:
    return _Layout(fields)


def _restored_layout(fields: list[tuple]) -> _Layout:
    """Users' pickles call this by its module and name."""
    return _layout(tuple((name, jax.tree.structure(tree), leaves) for name, tree, leaves in fields))


class Field:
    """An attribute of a `Packed` class: a tree of NumPy arrays, unless it is being traced."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, packed: "Packed | None", owner: type) -> Any:
        if packed is None:
            return self
        vector, (structure, places) = _on_host(packed.vector), packed.layout.fields[self.name]
        batch, leaves = vector.shape[:-1], []
        for span, shape, kind in places:
            leaves.append(_decoded(vector[..., span].reshape(batch + shape), kind))
        return structure.unflatten(leaves)


class Packed:
    """A pytree with one leaf, which holds every `Field` of its class."""

    __slots__ = ("layout", "vector")

    def __init__(self, layout: _Layout, vector: Vector) -> None:
        self.layout, self.vector = layout, vector

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, data_fields=["vector"], meta_fields=["layout"])

    @classmethod
    def of(cls, **trees: PyTree) -> Self:
        """Pack those of the trees that the class has a field for."""
        fields, pieces = [], []
        for name in (name for name, x in vars(cls).items() if isinstance(x, Field)):
            leaves, structure = jax.tree.flatten(trees[name])
            encoded = list(map(_encoded, leaves))
            fields.append((name, structure, tuple((jnp.shape(x), kind) for x, kind in encoded)))
            pieces += [x for x, _ in encoded]
        xp = jnp if any(isinstance(x, Tracer) for x in pieces) else np
        vector = xp.concatenate([xp.asarray(x, float).ravel() for x in [(), *pieces]])
        return cls(_layout(tuple(fields)), vector)

    def __reduce__(self) -> tuple:
        return type(self), (self.layout, self.vector)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self.layout.fields)
        return f"{type(self).__name__}({fields})"


def with_one_vector(fn: Callable[..., Sequence[Packed]]) -> Callable[..., tuple]:
    """`fn` compiled. Given only floats and flags on the host, it passes one vector each way."""
    general = as_one_kernel(fn)
    last: list[tuple] = [(None, None)]

    @functools.lru_cache
    def joined(structure: Any, *kinds: Any) -> Callable | None:
        kinds = tuple(((), np.dtype(x)) if x in _SCALARS else x for x in kinds)
        if not all(isinstance(kind, tuple) and kind[1].kind in "bf" for kind in kinds):
            return None
        shapes = [jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in kinds]
        results = jax.eval_shape(general, *structure.unflatten(shapes))
        spans = _spans([x.vector.shape for x in results])
        outputs = [(type(x), x.layout, span) for x, span in zip(results, spans, strict=True)]

        @as_one_kernel
        def compiled(vector: Vector) -> Vector:
            places = zip(_spans([x.shape for x in shapes]), shapes, strict=True)
            leaves = [vector[span].reshape(x.shape).astype(x.dtype) for span, x in places]
            return jnp.concatenate([x.vector for x in fn(*structure.unflatten(leaves))])

        def call(leaves: list) -> tuple:
            vector = _on_host(compiled(np.concatenate(leaves, axis=None)))
            return tuple([kind(layout, vector[span]) for kind, layout, span in outputs])

        return call

    def dispatch(*args: PyTree) -> tuple:
        leaves, structure = jax.tree_util.tree_flatten(args)
        kinds: list = [(x.shape, x.dtype) if type(x) is np.ndarray else type(x) for x in leaves]
        if (known := last[0])[0] != (structure, kinds):  # comparing is quicker than hashing
            known = last[0] = (structure, kinds), joined(structure, *kinds)
        return known[1](leaves) if known[1] else general(*together(args))

    return dispatch
