"""Looking into a traced function, and running it by other rules."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jaxtyping import Array, PyTree

from jaxdse import _internals
from jaxdse.accelerate.fallback import attempt

LAPACK = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
_UNKNOWN_SIZE = 2**25  # so large that a gradient recomputes, which is safe


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr whose traced constants are its first arguments. It holds no tracer, and may be kept.

    Attributes:
        constants: The values of the others, by their variables.
    """

    jaxpr: Any
    constants: dict[Any, Any]

    @classmethod
    def whole(cls, closed: Any) -> "Program":
        """With all of its constants, traced or not."""
        jaxpr = _opened(closed)
        return cls(jaxpr, dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)))

    @classmethod
    def of(cls, closed: Any) -> "Program":
        whole = cls.whole(closed)
        pairs = whole.constants.items()
        return cls(
            whole.jaxpr, {var: x for var, x in pairs if not isinstance(x, _internals.Tracer)}
        )

    @functools.cached_property
    def needed(self) -> list[Any]:
        """The equations that the results depend on, and those that mark an array with a name."""
        is_read = {id(var) for var in self.jaxpr.outvars}
        kept = []
        for eqn in reversed(self.jaxpr.eqns):
            is_mark = eqn.primitive.name == "name"
            if is_mark or eqn.effects or not is_read.isdisjoint(map(id, eqn.outvars)):
                is_read.update(map(id, eqn.invars))
                kept.append(eqn)
        return kept[::-1]

    @functools.cached_property
    def arguments(self) -> list[Any]:
        traced = (var for var in self.jaxpr.constvars if var not in self.constants)
        return [*traced, *self.jaxpr.invars]

    def __call__(self, *args: Array) -> list[Array]:
        known = self.constants | dict(zip(self.arguments, args, strict=True))
        consts = [known[var] for var in self.jaxpr.constvars]
        return _internals.eval_jaxpr(self.jaxpr, consts, *(known[var] for var in self.jaxpr.invars))


class Traced:
    """A function traced once, so that it can be looked at and then run.

    An error in the function itself is raised at once. If JAX will not let us look at the trace
    or run it, the function is called again.
    """

    def __init__(self, fn: Callable, *args: PyTree) -> None:
        _internals.report_missing()
        self._fn = fn
        self._closed, self.out_shapes = jax.make_jaxpr(fn, return_shape=True)(*args)

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = attempt(lambda: self.program(*self.captured, *jax.tree.leaves(args)))
        if leaves is None:
            return self._fn(*args)
        return jax.tree.unflatten(jax.tree.structure(self.out_shapes), leaves)

    @property
    def captured(self) -> list[Array]:
        """The values that it closed over and that an outer transformation traces."""
        return [const for const in self._closed.consts if isinstance(const, _internals.Tracer)]

    @functools.cached_property
    def entries(self) -> int:
        count = attempt(entries, self._closed)
        return _UNKNOWN_SIZE if count is None else count

    @functools.cached_property
    def primitives(self) -> set[str]:
        return attempt(primitives, self._closed) or set()

    @property
    def calls_lapack(self) -> bool:
        return bool(self.primitives & LAPACK)

    @functools.cached_property
    def program(self) -> Program:
        """The function of the captured values and then the leaves of the arguments."""
        return Program.of(self._closed)


def first_row(tree: PyTree) -> PyTree:
    """The shapes of `tree` without their first axis."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)


def _opened(closed: Any) -> Any:
    """A jaxpr without its constants."""
    return getattr(closed, "jaxpr", closed)


def equations(jaxpr: Any, times: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation, nested ones too, and how many times it runs."""
    for eqn in _opened(jaxpr).eqns:
        yield eqn, times
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if hasattr(inner, "eqns"):
                    yield from equations(inner, times * eqn.params.get("length", 1))


def interpret(closed: Any, args: Sequence, equation: Callable, constant: Callable) -> list:
    """Run a jaxpr, with `equation(eqn, args)` for each step and `constant(value, dtype)`."""
    program = closed if isinstance(closed, Program) else Program.whole(closed)
    jaxpr = program.jaxpr
    env = {var: constant(value, var.aval.dtype) for var, value in program.constants.items()}
    env.update(zip(program.arguments, args, strict=True))

    def read(var: Any) -> Any:
        return constant(var.val, var.aval.dtype) if hasattr(var, "val") else env[var]

    for eqn in program.needed:
        results = equation(eqn, [read(var) for var in eqn.invars])
        results = results if eqn.primitive.multiple_results else [results]
        env.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def scan_arguments(eqn: Any, args: list) -> tuple[list, list, list]:
    """A scan's constants, carry and rows. Only rows have one more axis outside than inside."""
    body = eqn.params["jaxpr"]
    whole, carried = (
        sum(var.aval.ndim == aval.ndim for var, aval in zip(outside, inside, strict=True))
        for outside, inside in ((eqn.invars, body.in_avals), (eqn.outvars, body.out_avals))
    )
    return args[: whole - carried], args[whole - carried : whole], args[whole:]


def entries(jaxpr: Any) -> int:
    """How many numbers the function makes: a bound on what its gradient has to store."""
    return sum(
        times * (_size(eqn) + getattr(eqn.params.get("loop"), "history", 0))
        for eqn, times in equations(jaxpr)
    )


def multiplications(jaxpr: Any) -> int:
    """How many its matrix products take."""

    def terms(eqn: Any) -> int:
        (summed, _), _ = eqn.params["dimension_numbers"]
        return math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)

    products = (pair for pair in equations(jaxpr) if pair[0].primitive.name == "dot_general")
    return sum(times * _size(eqn) * terms(eqn) for eqn, times in products)


def _size(eqn: Any) -> int:
    return sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)


def primitives(jaxpr: Any) -> set[str]:
    return {eqn.primitive.name for eqn, _ in equations(jaxpr)}
