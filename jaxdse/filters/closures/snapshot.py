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
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from jaxdse._internals import trace_key
from jaxdse.filters.closures.values import copied, fingerprint
from jaxdse.filters.closures.variables import (
    ABSENT,
    Variable,
    variables_of,
)

_tracing = threading.RLock()
# What code does to a variable itself, such as counting its calls, is no edit by its user. For that
# code, the variable's name and its fingerprint afterwards, this holds the one before.
_before_own_changes: dict[tuple[frozenset, str, Hashable], Hashable] = {}


class _Saved(NamedTuple):
    variable: Variable
    value: Any
    fingerprint: Hashable


class Snapshot:
    """The present values of the variables that the code in a pytree reads.

    The tree's own arrays are not among them: those are arguments of the compiled code.
    """

    def __init__(self, tree: PyTree = None) -> None:
        variables, self._code = variables_of(tree)
        # A name that is not yet defined is read when it is needed, as Python would.
        self._saved = [
            _Saved(variable, copied(value), self._version(variable, value))
            for variable in variables
            if (value := variable.get()) is not ABSENT or variable.may_be_absent
        ]
        self._key = tuple((saved.variable.name, saved.fingerprint) for saved in self._saved)
        self._hash = hash(self._key)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """A block in which the variables have the snapshot's values."""
        with _tracing, contextlib.ExitStack() as undo:
            if self._saved:
                undo.enter_context(trace_key(trace_key.value | {self._hash}))
            for saved in self._saved:
                value = saved.variable.get()
                if self._version(saved.variable, value) == saved.fingerprint:
                    undo.callback(self._note_own_change, saved)
                else:
                    undo.callback(saved.variable.set, value)
                    saved.variable.set(copied(saved.value))
            yield

    def _version(self, variable: Variable, value: Any) -> Hashable:
        found = fingerprint(value)
        return _before_own_changes.get((self._code, variable.name, found), found)

    def _note_own_change(self, saved: _Saved) -> None:
        found = fingerprint(saved.variable.get())
        if found != saved.fingerprint:
            _before_own_changes[self._code, saved.variable.name, found] = saved.fingerprint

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
