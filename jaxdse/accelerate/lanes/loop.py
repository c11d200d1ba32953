"""A loop over flat lists of arrays, and the two ways to run it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.jaxprs import LAPACK, Program, primitives
from jaxdse.accelerate.machine import runtime
from jaxdse.accelerate.machine.lines import Buffer, Job
from jaxdse.accelerate.scalars.graph import Nodes
from jaxdse.accelerate.scalars.interpreter import Translation
from jaxdse.accelerate.scalars.keeping import translated
from jaxdse.accelerate.scalars.symbols import COMPLEX

T = TypeVar("T")
Shape = jax.ShapeDtypeStruct
_MOST_DERIVED = 40_000_000  # operands in the graph of a derivative


class Arguments(NamedTuple, Generic[T]):
    """Something for each argument of a step: those that are fixed, carried, and new each time."""

    fixed: Sequence[T]
    carried: Sequence[T]
    rows: Sequence[T]

    @property
    def flat(self) -> list[T]:
        return [*self.fixed, *self.carried, *self.rows]

    def like(self, flat: Sequence[Any]) -> "Arguments":
        first, last = len(self.fixed), len(self.fixed) + len(self.carried)
        return Arguments(flat[:first], flat[first:last], flat[last:])


@dataclasses.dataclass(eq=False)
class Step:
    """`fn(*arguments)` returns the next carried values, and then rows of the shapes in `rows`.

    It is traced only when it has to be. A gradient asks for steps that never run.
    """

    fn: Callable[..., Sequence[Array]]
    arguments: Arguments[Shape]
    rows: Sequence[Shape]

    @functools.cached_property
    def program(self) -> Program:
        return Program.of(jax.make_jaxpr(self.fn)(*self.arguments.flat))

    @functools.cached_property
    def translation(self) -> Translation:
        return translated(self.program, _MOST_DERIVED)


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """It returns the last carried values, and then some series with the steps on their first axis.

    Attributes:
        kept: Those series, by their places among the step's rows and then its carried arguments.
        calls: How many times it will run, if that is known.
        is_derived: Whether it is some derivative of another loop.
        derivative: What made it, if it is the forward form of a `Derivative`.
    """

    step: Step
    length: int
    reverse: bool
    kept: tuple[int, ...]
    calls: int | None = None
    is_derived: bool = False
    derivative: Any = None

    @classmethod
    def of(cls, step: Step, length: int, reverse: bool, calls: int | None = None) -> "Loop":
        """One whose series are all of the step's rows."""
        return cls(step, length, reverse, tuple(range(len(step.rows))), calls)

    def __repr__(self) -> str:
        return f"Loop({self.length} steps)"

    @property
    def argument_shapes(self) -> list[tuple[int, ...]]:
        """For one seed. An argument that differs from seed to seed has one more axis, in front."""
        fixed, carried, rows = self.step.arguments
        return [x.shape for x in (*fixed, *carried)] + [(self.length, *x.shape) for x in rows]

    @property
    def history(self) -> int:
        """How many numbers a derivative stores for one seed."""
        return self.length * sum(x.size for x in self.step.arguments.carried)

    def results(self, seeds: tuple[int, ...]) -> list[Shape]:
        carried = self.step.arguments.carried
        series = self.series(self.step.rows, carried)
        return [Shape((*seeds, *x.shape), x.dtype) for x in carried] + [
            Shape((*seeds, self.length, *x.shape), x.dtype) for x in series
        ]

    def series(self, rows: Sequence[T], carried: Sequence[T]) -> list[T]:
        candidates = [*rows, *carried]
        return [candidates[k] for k in self.kept]

    def has_seeds(self, args: Sequence[Any]) -> list[bool]:
        pairs = zip(args, self.argument_shapes, strict=True)
        return [np.ndim(x) > len(shape) for x, shape in pairs]

    def seeds(self, args: Sequence[Any]) -> tuple[int, ...]:
        """The shape of their axis, if there is one."""
        batched = itertools.compress(args, self.has_seeds(args))
        return next((x.shape[:1] for x in batched), ())

    def by_scan(self, *args: Array) -> list[Array]:
        def one_seed(*args: Array) -> list[Array]:
            fixed, carried, rows = self.step.arguments.like(args)

            def turn(carried: list[Array], row: Sequence[Array]) -> tuple[list, list]:
                results = list(self.step.fn(*fixed, *carried, *row))
                return results[: len(carried)], self.series(results[len(carried) :], carried)

            last, series = jax.lax.scan(turn, list(carried), rows, self.length, self.reverse)
            return last + series

        has_seeds = self.has_seeds(args)

        def of_seed(own: list[Array | None]) -> list[Array]:
            return one_seed(*(x if y is None else y for x, y in zip(args, own, strict=True)))

        own = [x if has else None for x, has in zip(args, has_seeds, strict=True)]
        if not any(has_seeds):
            return of_seed(own)
        if primitives(self.step.program.jaxpr) & LAPACK:  # which can deadlock in a batch
            return jax.lax.map(of_seed, own)
        return jax.vmap(of_seed)(own)

    def by_machine(self, *args: Array) -> Sequence[Array]:
        graph, inputs, outputs = self.step.translation
        nodes = self.step.arguments.like(inputs)
        following, rows = outputs[: len(nodes.carried)], outputs[len(nodes.carried) :]
        seeds = self.seeds(args)
        results = self.results(seeds)
        shapes = zip(args, inputs, self.argument_shapes, strict=True)
        if any(np.shape(x) not in (shape, seeds + shape) for x, _, shape in shapes):
            raise TooGeneral("an array that the machine would read beyond")

        def buffers(nodes: list[Nodes], arrays: Sequence, has_seeds: list, series: int) -> list:
            has_steps = [k >= len(nodes) - series for k in range(len(nodes))]
            dtypes = (np.zeros((), x.dtype).real.dtype for x in arrays)
            return list(map(Buffer, map(_flat, nodes), dtypes, has_seeds, has_steps))

        written = [*nodes.carried, *self.series(rows, nodes.carried)]
        job = Job(
            graph,
            arguments=buffers(inputs, args, self.has_seeds(args), len(nodes.rows)),
            results=buffers(written, results, [True] * len(results), len(self.kept)),
            carried=_flat(*nodes.carried),
            next=_flat(*following),
            seeds=seeds[0] if seeds else 1,
            steps=range(self.length)[:: -1 if self.reverse else 1],
            calls=self.calls,
            patience=3 if self.is_derived else 1,
        )
        return runtime.run(job, list(map(jnp.asarray, args)), results)


def _flat(*arrays: Nodes) -> Nodes:
    """Their nodes in the order of memory, where an imaginary part follows its real one."""
    flat = (x.flatten().view(np.intp) if x.dtype == COMPLEX else x.ravel() for x in arrays)
    return np.concatenate([np.zeros(0, np.intp), *flat])
