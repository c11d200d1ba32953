"""A graph of scalar operations that simplifies itself as it is built."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.unrolling.trig import sincos

_FOLD: dict[str, Callable] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "div": np.divide,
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
}
_COMMUTATIVE = {"add", "and", "mul", "or"}
MAX_ENTRIES = 500_000  # about a second of tracing


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """`compute(*args)`, a constant `value`, or with neither an input of the graph."""

    order: int
    dtype: Any
    compute: Callable | None = None
    args: tuple["Node", ...] = ()
    value: Any = None


class Graph:
    """Makes nodes. An expression that it has seen before gives the same node again.

    A constant zero times anything is zero here, as JAX's own zero tangents are.
    """

    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._entries = 0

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

    def spend(self, entries: int) -> None:
        """Count work that the sizes of the function's results do not show."""
        self._entries += entries
        if self._entries > MAX_ENTRIES:
            raise TooGeneral("too many entries")

    def marked(self, mark: str, entries: list[Node]) -> list[Node]:
        """The entries of an array that `checkpoint_name` has marked."""
        return entries

    def settled(self, entry: Node) -> Node:
        """A result of `apply`, as a node that can be evaluated."""
        return entry

    def apply(
        self, name: str, compute: Callable, dtype: Any, *args: Node, detail: str = ""
    ) -> Node:
        """`compute(*args)`, which is the primitive `name` with the parameters `detail`."""
        # Zeros drop out, so that a sparse Jacobian costs only its nonzero entries.
        match name, *(arg.value for arg in args):
            case ("mul", 0, None) | ("mul", None, 0):
                return self.constant(0, dtype)
            case ("div", 0, None) if dtype.kind in "fc":
                return self.constant(0, dtype)
        return self.faithfully(name, compute, dtype, *args, detail=detail)

    def faithfully(
        self, name: str, compute: Callable, dtype: Any, *args: Node, detail: str = ""
    ) -> Node:
        """The same, simplified only in ways that hold for every number."""
        if name in _COMMUTATIVE:
            args = tuple(sorted(args, key=lambda arg: (arg.value is None, arg.order)))
        if all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                if (value := _folded(name, dtype, *(arg.value for arg in args))) is not None:
                    return self.constant(value, dtype)
        if (simpler := _simplified(name, dtype, args)) is not None:
            return simpler
        if name in ("sin", "cos") and dtype == np.float64 and not detail:
            both = self.node("sincos", None, sincos, *args)
            return self.node(name, dtype, operator.itemgetter(int(name == "cos")), both)
        return self.node((name, dtype, detail), dtype, compute, *args)


def _folded(name: str, dtype: Any, *values: np.ndarray) -> Any:
    """What XLA would make of constants, if NumPy can tell."""
    if name == "convert_element_type":
        return _converted(values[0], dtype)
    is_integer_division = name == "div" and dtype.kind in "iu"
    return _FOLD[name](*values) if name in _FOLD and not is_integer_division else None


def _converted(value: np.ndarray, dtype: Any) -> Any:
    if dtype.kind in "fiu":
        value = value.real
    if dtype.kind in "iu" and value.dtype.kind == "f":  # XLA saturates where NumPy wraps
        limits = np.iinfo(dtype)
        return np.array(min(max(int(np.nan_to_num(value)), limits.min), limits.max), dtype)
    return value


def _simplified(name: str, dtype: Any, args: tuple[Node, ...]) -> Node | None:
    first, last = args[0], args[-1]
    match name:
        case "add" if first.value == 0:
            return last
        case "sub" if last.value == 0:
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
    seen = set()
    pending = list(outputs)
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending.extend(node.args)
    return sorted(seen, key=lambda node: node.order)
