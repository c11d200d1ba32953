"""The loops that differentiate a loop.

Both are given the values that it carried into each step, and do the rest of the step again. So a
gradient stores nothing but the state.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxdse.accelerate.jaxprs import primitives
from jaxdse.accelerate.lanes.dependence import moved_by_loop
from jaxdse.accelerate.lanes.loop import Arguments, Loop, Shape, Step


def among(items: Sequence, flags: Sequence[bool]) -> list:
    return list(itertools.compress(items, flags))


def _taken(values: Sequence, *counts: int) -> list[list]:
    remaining = iter(values)
    return [list(itertools.islice(remaining, count)) for count in counts]


@dataclasses.dataclass(frozen=True)
class Derivative:
    """That of a loop.

    Attributes:
        moving: Which of the step's arguments have tangents.
        moved: Which of the loop's series have. Those are the series of the forward form.
    """

    loop: Loop
    moving: Arguments[bool]
    moved: Sequence[bool]

    @classmethod
    def of(cls, loop: Loop, has_tangent: Sequence[bool]) -> "Derivative":
        """A zero that became a number would turn NaN at the next infinite slope, so none does."""
        moving = loop.step.arguments.like(has_tangent)
        is_moved = moved_by_loop(loop.step.program, *moving)
        carried, rows = is_moved[: len(moving.carried)], is_moved[len(moving.carried) :]
        return cls(loop, moving._replace(carried=carried), loop.series(rows, carried))

    def is_self_contained(self) -> bool:
        """Whether the step's own rules, if it has any, read no tracer and have no side effect.

        JAX runs a rule once. This is the time for it, while its variables still have their values.
        """
        if "custom_jvp_call" not in primitives(self.loop.step.program.jaxpr):
            return True
        program = self.forward().step.program
        return not program.jaxpr.effects and program.arguments == list(program.jaxpr.invars)

    def chosen(self, values: Arguments) -> Arguments:
        """Those that belong to moving arguments."""
        return Arguments(*map(among, values, self.moving))

    def arranged(self, values: Arguments, linear: Arguments) -> Arguments:
        """The arguments of a derived loop. `values.carried` holds them for every step."""
        rows = [*values.carried, *values.rows, *linear.rows]
        return Arguments([*values.fixed, *linear.fixed], linear.carried, rows)

    def separated(self, flat: Sequence, linear: Arguments) -> tuple[Arguments, Arguments]:
        """Undo `arranged`, which was given as many entries as `linear` has."""
        own = self.loop.step.arguments
        counts = own.fixed, linear.fixed, linear.carried, own.carried, own.rows, linear.rows
        fixed, d_fixed, d_carried, carried, rows, d_rows = _taken(flat, *map(len, counts))
        return Arguments(fixed, carried, rows), Arguments(d_fixed, d_carried, d_rows)

    def forward(self) -> Loop:
        """Its linear arguments are the tangents. It returns those of the moving results."""
        shapes = self.loop.step.arguments
        tangent_shapes = self.chosen(shapes)

        def step(*flat: Array) -> list[Array]:
            values, tangents = self.separated(flat, tangent_shapes)
            return jax.jvp(self._restricted(values), self.chosen(values).flat, tangents.flat)[1]

        rows = among(self.loop.series(self.loop.step.rows, shapes.carried), self.moved)
        derived = Step(step, self.arranged(shapes, tangent_shapes), rows)
        return dataclasses.replace(self._loop_of(derived, self.loop.reverse), derivative=self)

    def backward(self, given: Sequence[int]) -> Loop:
        """The transpose, if only the `given` ones of the moved series have cotangents.

        It carries the cotangents of the moving arguments that are fixed and carried, and its series
        are those of the moving rows.
        """
        shapes = self.loop.step.arguments
        moving = self.chosen(shapes)
        series = among(self.loop.series(self.loop.step.rows, shapes.carried), self.moved)
        linear = Arguments[Shape]([], [*moving.fixed, *moving.carried], [series[k] for k in given])

        def step(*flat: Array) -> list[Array]:
            values, cotangents = self.separated(flat, linear)
            sums, later = _taken(cotangents.carried, len(moving.fixed), len(moving.carried))

            def seen(*args: Array) -> list[Array]:
                results = self._restricted(values)(*args)
                return results[: len(later)] + [results[len(later) + k] for k in given]

            _, pull = jax.vjp(seen, *self.chosen(values).flat)
            pulled = pull([*later, *cotangents.rows])
            return [*map(jnp.add, sums, pulled), *pulled[len(sums) :]]

        derived = Step(step, self.arranged(shapes, linear), moving.rows)
        return self._loop_of(derived, not self.loop.reverse)

    def _loop_of(self, step: Step, reverse: bool) -> Loop:
        loop = Loop.of(step, self.loop.length, reverse, self.loop.calls)
        return dataclasses.replace(loop, is_derived=True)

    def _restricted(self, values: Arguments) -> Callable[..., list[Array]]:
        """The step, from its moving arguments to its moving results."""

        def step(*moving: Array) -> list[Array]:
            remaining: Any = iter(moving)
            pairs = zip(values.flat, self.moving.flat, strict=True)
            args = values.like([next(remaining) if moves else x for x, moves in pairs])
            results = self.loop.step.fn(*args.flat)
            count = len(args.carried)
            series = self.loop.series(results[count:], args.carried)
            return among(results[:count], self.moving.carried) + among(series, self.moved)

        return step
