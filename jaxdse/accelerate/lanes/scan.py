"""A traced step, with its pytrees, as a `Loop`."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxdse.accelerate import outlook
from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import Traced, first_row, multiplications
from jaxdse.accelerate.lanes import primitive
from jaxdse.accelerate.lanes.loop import Arguments, Loop, Shape, Step
from jaxdse.accelerate.scalars.keeping import translated
from jaxdse.accelerate.scalars.vocabulary import check_known

Scan = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


def _shapes(tree: PyTree) -> list[Shape]:
    return [Shape(x.shape, x.dtype) for x in jax.tree.leaves(tree)]


def _types(tree: PyTree) -> tuple:
    return jax.tree.structure(tree), _shapes(tree)


def lane_scan(
    traced: Traced, carry: PyTree, xs: PyTree, most_operands: int, reverse: bool = False
) -> Scan:
    """`lax.scan` of the step, as a function of the carry and of any number of such rows.

    Raises:
        TooGeneral: The step is larger than that, or beyond the machine.
    """
    in_lanes, calls = outlook.current()
    later, row = traced.out_shapes
    if not in_lanes:
        raise TooGeneral("a loop that is to be left to XLA")
    if not (length := len(jax.tree.leaves(xs)[0])):
        raise TooGeneral("a loop of no turns")
    if _types(carry) != _types(later):
        raise TooGeneral("the carry changes its type")
    if not primitive.works():
        raise TooGeneral("this version of JAX")
    # Moves and zeros will cost nothing, so this refuses only what is far too large to try.
    if traced.entries + multiplications(traced.program.jaxpr) > 3 * most_operands:
        raise TooGeneral("too many entries")
    check_known(traced.primitives)

    arguments = Arguments(*map(_shapes, (traced.captured, carry, first_row(xs))))
    step = Step(traced.program, arguments, _shapes(row))
    step.program = traced.program
    step.translation = translated(step.program, most_operands)

    def scan(carry: PyTree, xs: PyTree) -> tuple[PyTree, PyTree]:
        rows = jax.tree.leaves(xs)
        repeats = calls and calls * (length // len(rows[0]))  # if it is one block of many
        loop = Loop.of(step, len(rows[0]), reverse, repeats)
        results = primitive.call(loop, *traced.captured, *jax.tree.leaves(carry), *rows)
        return jax.tree.unflatten(jax.tree.structure(traced.out_shapes), results)

    return scan
