"""Looking into a traced function, and running it by other rules."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, PyTree

LAPACK = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}
ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type cos cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or
    pow real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


class Traced:
    """A function traced once, so that it can be looked at and then run.

    `captured` lists the values that it closed over and that an outer transformation traces.
    """

    def __init__(self, fn: Callable, *args: PyTree) -> None:
        closed, self.out_shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        self.jaxpr, self.consts = closed.jaxpr, closed.consts
        self.captured = [const for const in self.consts if isinstance(const, jax.core.Tracer)]

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.out_shapes), leaves)

    def closure_free(self) -> Callable[..., list[Array]]:
        """The function of the captured values and then the leaves of the arguments."""
        jaxpr, count = self.jaxpr, len(self.captured)
        fixed = [None if isinstance(const, jax.core.Tracer) else const for const in self.consts]

        def fn(*leaves: Array) -> list[Array]:
            captured = iter(leaves)
            consts = [next(captured) if const is None else const for const in fixed]
            return jax.core.eval_jaxpr(jaxpr, consts, *leaves[count:])

        return fn


def first_row(tree: PyTree) -> PyTree:
    """The shapes of `tree` without their first axis."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)


def equations(jaxpr: Jaxpr, times: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation, nested ones too, and how many times it runs."""
    for eqn in jaxpr.eqns:
        yield eqn, times
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner, times * eqn.params.get("length", 1))


def interpret(closed: Any, args: Sequence, equation: Callable, constant: Callable) -> list:
    """Run a jaxpr, with `equation(eqn, args)` for each step and `constant(value, dtype)`."""
    jaxpr = getattr(closed, "jaxpr", closed)
    consts = [constant(const, const.dtype) for const in getattr(closed, "consts", ())]
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Any:
        return constant(var.val, var.aval.dtype) if hasattr(var, "val") else env[var]

    for eqn in jaxpr.eqns:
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


def entries(jaxpr: Jaxpr) -> int:
    """How many numbers the function makes: a bound on what its gradient has to store."""
    return sum(
        times * math.prod(getattr(var.aval, "shape", ()))
        for eqn, times in equations(jaxpr)
        for var in eqn.outvars
    )


def primitives(jaxpr: Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn, _ in equations(jaxpr)}
