"""Comparing and copying a variable's value.

Numbers, arrays and the containers around them go by their contents. Any other object goes by its
identity, and its attributes are variables of their own.
"""

import copy
import hashlib
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jaxdse.filters.closures.variables import CONTAINERS, is_array_like

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, slice, PurePath)
_MAX_DEPTH = 32  # of containers in containers. Those below go by identity.


def fingerprint(value: Any) -> Any:
    """Hashable, and equal for equal values. Keep the value alive, or its identity may be reused."""
    places: dict[int, int] = {}  # of the containers met so far, which may hold each other

    def of(value: Any, depth: int) -> Any:
        if isinstance(value, np.generic):
            return type(value), repr(value.item())
        if isinstance(value, _SCALARS):
            return type(value), repr(value)
        if is_array_like(value):
            return type(value), *map(_digest, _arrays_in(value))
        if not isinstance(value, CONTAINERS) or depth == _MAX_DEPTH:
            return id(value)
        if id(value) in places:
            return "the same as", places[id(value)]
        places[id(value)] = len(places)
        items = [*value.keys(), *value.values()] if isinstance(value, dict) else value
        return type(value), tuple(of(item, depth + 1) for item in items)

    return of(value, 0)


def _arrays_in(value: Any) -> list[np.ndarray]:
    """Its numbers, with its mask or a table's labels."""
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, np.ma.getmaskarray(value)]
    labels = value.axes if hasattr(type(value), "axes") else ()
    return [np.asarray(part) for part in (value, *labels)]


def _digest(array: np.ndarray) -> tuple:
    contents = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype, hashlib.blake2b(contents).digest()


def copied(value: Any) -> Any:
    """A copy of whatever `fingerprint` takes by its contents."""
    copies: dict[int, Any] = {}

    def of(value: Any, depth: int) -> Any:
        if is_array_like(value):
            return value if isinstance(value, jax.Array) else value.copy()
        if not isinstance(value, CONTAINERS) or depth == _MAX_DEPTH:
            return value
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, tuple):
            copies[id(value)] = _like(value, [of(item, depth + 1) for item in value])
            return copies[id(value)]
        new = copies[id(value)] = _shallow_copy(value)
        if isinstance(value, dict):
            dict.update(new, {key: of(item, depth + 1) for key, item in value.items()})
        elif isinstance(value, list):
            new[:] = [of(item, depth + 1) for item in value]
        return new

    return of(value, 0)


def _like(original: tuple, items: list) -> tuple:
    is_same = all(new is old for new, old in zip(items, original, strict=True))
    return original if is_same else tuple.__new__(type(original), items)


def _shallow_copy(container: Any) -> Any:
    try:
        return copy.copy(container)
    except Exception:  # a subclass of dict that answers to any attribute, or refuses to be set
        return type(container)(container)
