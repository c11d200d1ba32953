"""Questions about a traced function."""

import math
from collections.abc import Callable, Iterator

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, PyTree

LAPACK = {"cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"}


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


def entries(jaxpr: Jaxpr) -> int:
    """How many numbers the function makes: a bound on what its gradient has to store."""
    return sum(
        times * math.prod(getattr(var.aval, "shape", ()))
        for eqn, times in equations(jaxpr)
        for var in eqn.outvars
    )


def primitives(jaxpr: Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn, _ in equations(jaxpr)}
