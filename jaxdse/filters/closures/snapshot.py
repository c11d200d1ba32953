"""The variables that a user's functions read from outside, as they were at one moment.

JAX knows a function by its identity, and reads its globals only while tracing it. So here the
second model would run the code that was compiled for the first:

    gain = 1.0
    f = lambda x, u: gain * x
    first = Model(f, h, Q, R)
    gain = 0.5
    second = Model(f, h, Q, R)

Each model therefore holds a `Snapshot`, here of `gain`. Snapshots of equal values are equal, so
`jit` compiles again exactly when something has changed. And `first` stays what it was: its values
are put back for as long as it is being traced.
"""

import contextlib
import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxdse.filters.closures.variables import (
    ABSENT,
    CONTAINERS,
    Variable,
    is_array_like,
    variables_of,
)

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, np.generic)
_MAX_DEPTH = 16  # of containers in containers, which may hold themselves
_tracing = threading.RLock()
# What a function does to a variable itself, such as counting its calls, is no edit by its user.
_before_own_changes: dict[tuple[str, Hashable], Hashable] = {}


class _Saved(NamedTuple):
    variable: Variable
    value: Any
    fingerprint: Hashable


class Snapshot:
    """The present values of the variables that the code in a pytree reads.

    The tree's own arrays are not among them: those are arguments of the compiled code.
    """

    def __init__(self, tree: PyTree = None) -> None:
        self._saved = [
            _Saved(variable, _copied(value), _version(variable, value))
            for variable in variables_of(tree)
            if (value := variable.get()) is not ABSENT
        ]
        self._key = tuple((saved.variable.name, saved.fingerprint) for saved in self._saved)
        self._hash = hash(self._key)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """A block in which the variables have the snapshot's values."""
        with _tracing, contextlib.ExitStack() as undo:
            for saved in self._saved:
                variable, present = saved.variable, saved.variable.get()
                if _version(variable, present) == saved.fingerprint:
                    undo.callback(_note_own_change, saved)
                else:
                    undo.callback(variable.set, present)
                    variable.set(_copied(saved.value))
            yield

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Snapshot) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Snapshot({', '.join(name for name, _ in self._key)})"

    def __deepcopy__(self, memo: dict) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple:
        return Snapshot, ()  # another process has other variables


class Current(eqx.Module):
    """`function`, which `jit` tells apart by what it and the code in `arguments` read just now."""

    function: Callable
    snapshot: Snapshot = eqx.field(static=True)

    def __init__(self, function: Callable, *arguments: PyTree) -> None:
        self.function, self.snapshot = function, Snapshot((function, arguments))

    def __call__(self, *arguments: Any) -> Any:
        with self.snapshot.restored():
            return self.function(*arguments)


def _version(variable: Variable, value: Any) -> Hashable:
    fingerprint = _fingerprint(value)
    return _before_own_changes.get((variable.name, fingerprint), fingerprint)


def _note_own_change(saved: _Saved) -> None:
    fingerprint = _fingerprint(saved.variable.get())
    if fingerprint != saved.fingerprint:
        _before_own_changes[saved.variable.name, fingerprint] = saved.fingerprint


def _fingerprint(value: Any, depth: int = 0) -> Any:
    """Data by its contents. Other objects go by identity, and their attributes are variables."""
    if isinstance(value, _SCALARS):
        return type(value), repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, CONTAINERS) and depth < _MAX_DEPTH:
        items = value.items() if isinstance(value, dict) else value
        return type(value), tuple(_fingerprint(item, depth + 1) for item in items)
    if is_array_like(value):
        array = np.asarray(value)
        contents = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        return type(value), array.shape, array.dtype, hashlib.blake2b(contents).digest()
    return id(value)  # which the saved value keeps from being used again


def _copied(value: Any, depth: int = 0) -> Any:
    """A copy of whatever `_fingerprint` takes by its contents."""
    if is_array_like(value):
        return value if isinstance(value, jax.Array) else value.copy()
    if not isinstance(value, CONTAINERS) or depth >= _MAX_DEPTH:
        return value
    if isinstance(value, dict):
        copy = value.copy()
        dict.update(copy, {key: _copied(item, depth + 1) for key, item in value.items()})
        return copy
    items = [_copied(item, depth + 1) for item in value]
    if isinstance(value, tuple):
        is_same = all(new is old for new, old in zip(items, value, strict=True))
        return value if is_same else tuple.__new__(type(value), items)
    return type(value)(items) if type(value) in CONTAINERS else value
