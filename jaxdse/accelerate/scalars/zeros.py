"""Products with a constant zero, which the graph drops unless a user wrote them.

Dropping them is what makes a sparse Jacobian cheap. In a filter's own algebra that is harmless,
since a number that is not finite fails the run either way. In a model it is not: `B @ u` is NaN in
every row if one input is, and the run has to fail on every path.

So a model's function is marked with `as_written`. Between its marks the derivative and the value
are both simplified, and the value is then built once more with every product in place.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxdse.accelerate.scalars.graph import Graph, Nodes

_START, _END = "start of a model's function", "end of a model's function"
Rule = Callable[..., list[Nodes]]


def as_written(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`fn`, whose value keeps its NaNs, infinities and signs of zero in a graph."""
    return lambda x: checkpoint_name(fn(checkpoint_name(x, _START)), _END)


@dataclasses.dataclass(eq=False, slots=True)
class _Recipe:
    rule: Rule
    args: Sequence["Value"]
    results: list[Nodes] | None = None


class _Shortened(NamedTuple):
    """An array that a product has dropped out of. In full, it is one of a recipe's results."""

    short: Nodes
    recipe: _Recipe
    place: int


Value = Nodes | _Shortened


def short(x: Value) -> Nodes:
    return x.short if isinstance(x, _Shortened) else x


class Bookkeeper:
    """Applies rules to a graph, and heeds the marks of `as_written`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._depth = 0

    def apply(self, rule: Rule, args: Sequence[Value]) -> list[Value]:
        dropped = self.graph.dropped
        results = rule(*map(short, args))
        is_whole = self.graph.dropped == dropped and _Shortened not in map(type, args)
        if is_whole or not self._depth:
            return list(results)
        recipe = _Recipe(rule, args)
        return [_Shortened(x, recipe, place) for place, x in enumerate(results)]

    def marked(self, mark: str, x: Value) -> Value:
        """An array that `checkpoint_name` has marked."""
        if self.graph.for_pattern:
            return x
        self._depth += (mark == _START) - (mark == _END and self._depth > 0)
        return self.in_full(x) if mark == _END else x

    def in_full(self, x: Value) -> Nodes:
        pending = _unbuilt([x])  # a model's chains of operations are too long for recursion
        self.graph.keeps_zeros = True
        while pending:
            recipe = pending[-1]
            if earlier := _unbuilt(recipe.args):
                pending += earlier
            elif pending.pop().results is None:
                recipe.results = recipe.rule(*map(_full, recipe.args))
        self.graph.keeps_zeros = False
        return _full(x)


def _unbuilt(values: Sequence[Value]) -> list[_Recipe]:
    return [x.recipe for x in values if isinstance(x, _Shortened) and x.recipe.results is None]


def _full(x: Value) -> Nodes:
    if not isinstance(x, _Shortened):
        return x
    assert x.recipe.results is not None
    return x.recipe.results[x.place]
