"""Products with a constant zero, which an unrolled step drops unless its user wrote them.

Dropping them is what makes a sparse Jacobian cheap. In a filter's own algebra that is harmless,
since a number that is not finite fails the run either way. In a model it is not: `B @ u` is NaN in
every row if one input is, and the run has to fail at any size of batch.

So a model's function is marked with `as_written`. Between its marks the derivative and the value
are both simplified, and the value is then built once more with every product in place.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxdse.accelerate.unrolling.graph import Graph, Node

_START, _END = "start of a model's function", "end of a model's function"


def as_written(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`fn`, whose value keeps its NaNs, infinities and signs of zero when it is unrolled."""
    return lambda x: checkpoint_name(fn(checkpoint_name(x, _START)), _END)


@dataclasses.dataclass(eq=False, slots=True)
class _Shortened:
    """A result that a product has dropped out of, and how to make it in full."""

    short: Node
    rebuild: Callable[..., Node]
    args: tuple[Any, ...]
    full: Node | None = None

    @property
    def dtype(self) -> Any:
        return self.short.dtype

    @property
    def value(self) -> Any:
        return self.short.value


def _short(x: Any) -> Node:
    return x.short if type(x) is _Shortened else x


def _full(x: Any) -> Any:
    return x.full if type(x) is _Shortened else x


def _in_full(x: Any) -> Node:
    pending = [x]  # a model's chains of operations are too long for recursion
    while pending:
        top = pending[-1]
        if _full(top) is not None:
            pending.pop()
        elif unbuilt := [arg for arg in top.args if _full(arg) is None]:
            pending += unbuilt
        else:
            top.full = top.rebuild(*map(_full, top.args))
    return _full(x)


class FaithfulGraph(Graph):
    """A graph that heeds the marks of `as_written`."""

    def __init__(self) -> None:
        super().__init__()
        self._depth = 0

    def apply(self, name: str, compute: Callable, dtype: Any, *args: Any, detail: str = "") -> Any:
        short = super().apply(name, compute, dtype, *map(_short, args), detail=detail)
        drops_product = name in ("mul", "div") and short.value is not None
        if not self._depth or not (drops_product or _Shortened in map(type, args)):
            return short
        rebuild = functools.partial(self.faithfully, name, compute, dtype, detail=detail)
        result = _Shortened(short, rebuild, args)
        # The derivative has to follow the branch that the value takes.
        return result if dtype.kind in "fc" else _in_full(result)

    def marked(self, mark: str, entries: list[Any]) -> list[Any]:
        self._depth += (mark == _START) - (mark == _END and self._depth > 0)
        return list(map(_in_full, entries)) if mark == _END else entries

    def settled(self, entry: Any) -> Node:
        return _short(entry)
