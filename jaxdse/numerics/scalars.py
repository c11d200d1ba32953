"""A graph of scalar operations that simplifies itself as it is built."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive

_FOLD: dict[str, Callable] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sqrt": np.sqrt,
    "sub": np.subtract,
    "convert_element_type": lambda x: x,
}
_COMMUTATIVE = {"add", "and", "mul", "or"}


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """`compute(*args)`, a constant `value`, or with neither an input of the graph."""

    order: int
    dtype: Any
    compute: Callable | None = None
    args: tuple["Node", ...] = ()
    value: Any = None


class Graph:
    """Makes nodes. An expression that it has seen before gives the same node again."""

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def node(self, key: Any, dtype: Any, compute: Callable | None, *args: Node) -> Node:
        if (key, args) not in self._nodes:
            self._nodes[key, args] = Node(len(self), dtype, compute, args)
        return self._nodes[key, args]

    def input(self, dtype: Any) -> Node:
        return self.node(object(), dtype, None)

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)
        node = self.node((value.tobytes(), dtype), dtype, None)
        node.value = value
        return node

    def item(self, node: Node, index: int, dtype: Any) -> Node:
        """One entry of a node that holds a tuple."""
        return self.node(("item", index), dtype, lambda whole: whole[index], node)

    def apply(self, primitive: Primitive, dtype: Any, *args: Node, **params: Any) -> Node:
        name = primitive.name
        if name in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda arg: (arg.value is None, arg.order)))
        if name in _FOLD and all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[name](*(arg.value for arg in args)), dtype)
        if (simpler := self._simplify(name, dtype, args)) is not None:
            return simpler
        key = (name, dtype, repr([p for p in params.values() if p is not None]))
        compute = lax.mul if name == "mul" else functools.partial(primitive.bind, **params)
        return self.node(key, dtype, compute, *args)

    def _simplify(self, name: str, dtype: Any, args: tuple[Node, ...]) -> Node | None:
        """Zeros and ones drop out, so that a sparse Jacobian costs only its nonzero entries."""
        first, last = args[0], args[-1]
        match name:
            case "add" if first.value == 0:
                return last
            case "sub" if last.value == 0:
                return first
            case "sub" if first.value == 0:
                return self.apply(lax.neg_p, dtype, last)
            case "mul" | "div" if first.value == 0:
                return first
            case "mul" if first.value == 1:
                return last
            case "div" if last.value == 1:
                return first
            case "select_n" if first.value is not None:
                return args[1 + int(first.value)]
            case "select_n" if all(case is last for case in args[1:]):
                return last
            case "stop_gradient":  # derivatives are taken before a function is unrolled
                return first
            case "convert_element_type" if first.dtype == dtype:
                return first
        return None


def needed(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that `outputs` depend on, each after its arguments."""
    seen, pending = set(), list(outputs)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending.extend(node.args)
    return sorted(seen, key=lambda node: node.order)
