"""Which results of a jaxpr have a tangent, without the cost of differentiating it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxdse.accelerate.jaxprs import interpret, scan_arguments


def moved_results(program: Any, is_moving: Sequence[bool]) -> list[bool]:
    """If those arguments have one."""
    return interpret(program, is_moving, _equation, lambda *_: False)


def moved_by_loop(
    step: Any, fixed: Sequence[bool], carried: Sequence[bool], rows: Sequence[bool]
) -> list[bool]:
    """The same for a loop's carried values and rows. A tangent may take many turns to spread."""
    while True:
        moved = moved_results(step, [*fixed, *carried, *rows])
        spread = [before or after for before, after in zip(carried, moved, strict=False)]
        if spread == list(carried):
            return spread + moved[len(carried) :]
        carried = spread


def _equation(eqn: Any, args: list[bool]) -> Any:
    name = eqn.primitive.name if any(args) else "stop_gradient"
    if name in ("checkpoint", "jit", "remat2"):
        return moved_results(eqn.params["jaxpr"], args)
    if name == "cond":
        outcomes = (moved_results(branch, args[1:]) for branch in eqn.params["branches"])
        return list(map(any, zip(*outcomes, strict=True)))
    if name == "scan":
        return moved_by_loop(eqn.params["jaxpr"], *scan_arguments(eqn, args))
    is_float = (jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars)
    moved = [flag and name != "stop_gradient" for flag in is_float]
    return moved if eqn.primitive.multiple_results else moved[0]
