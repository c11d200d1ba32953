"""Arrays of nodes with Python's operators, so that a rule reads like its formula."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from jaxdse.accelerate.scalars.graph import TRUE, ZERO, Graph, Nodes

# A complex entry is two nodes. As one record, it goes wherever NumPy moves it.
COMPLEX = np.dtype([("real", np.intp), ("imag", np.intp)])


def joined(real: Nodes, imag: Nodes) -> Nodes:
    nodes = np.empty(np.broadcast(real, imag).shape, COMPLEX)
    nodes["real"], nodes["imag"] = real, imag
    return nodes


def by_parts(linear: Callable[..., Nodes], *arrays: Nodes) -> Nodes:
    """A rule for real arrays, applied to complex ones too."""
    if arrays[0].dtype != COMPLEX:
        return linear(*arrays)
    return joined(*(linear(*(x[part] for x in arrays)) for part in ("real", "imag")))


def chosen(graph: Graph, choice: Nodes, if_true: Nodes, if_false: Nodes) -> Nodes:
    return by_parts(lambda a, b: graph.apply("select", choice, a, b), if_true, if_false)


def _operator(operation: str, swapped: bool = False) -> Callable:
    def method(self: "Symbols", other: Any) -> "Symbols":
        other = self.like(other)
        return other.apply(operation, self) if swapped else self.apply(operation, other)

    return method


@dataclasses.dataclass(eq=False, slots=True)
class Symbols:
    """What floats and integers share. A comparison's result has its operands' class."""

    graph: Graph
    nodes: Nodes
    _number: ClassVar[Any]

    def like(self, value: Any) -> Self:
        if isinstance(value, Symbols):
            return type(self)(self.graph, value.nodes)
        return type(self)(self.graph, self.graph.constants(self._number(value)))

    def apply(self, operation: str, *others: Any) -> Self:
        operands = (self.like(other).nodes for other in others)
        return type(self)(self.graph, self.graph.apply(operation, self.nodes, *operands))

    def where(self, if_true: Any, if_false: Any) -> Self:
        return self.apply("select", if_true, if_false)

    def __invert__(self) -> Self:
        return type(self)(self.graph, self.graph.apply("xor", self.nodes, TRUE))

    __and__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")


class Floats(Symbols):
    _number = np.float64
    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    equals = _operator("eq")
    minimum = _operator("min")
    maximum = _operator("max")

    def __neg__(self) -> "Floats":
        # A zero stays the node that drops out of products, unless its sign may matter.
        is_dropped = (self.nodes == ZERO) & (not self.graph.keeps_zeros)
        self.graph.dropped += bool(is_dropped.any())
        return Floats(self.graph, np.where(is_dropped, ZERO, self.apply("neg").nodes))

    def __abs__(self) -> "Floats":
        return self.apply("abs")

    def sincos(self) -> tuple["Floats", "Floats"]:
        both = self.graph.record("sincos", self.nodes.reshape(-1, 1), results=2)
        sin, cos = (Floats(self.graph, x.reshape(self.nodes.shape)) for x in both.T)
        return sin, cos


class Integers(Symbols):
    _number = np.int64
    __add__ = _operator("int_add")
    __mul__ = _operator("int_mul")
    __sub__, __rsub__ = _operator("int_sub"), _operator("int_sub", swapped=True)
    __lt__, __gt__ = _operator("int_lt"), _operator("int_lt", swapped=True)
    equals = _operator("int_eq")

    def __le__(self, other: Any) -> "Integers":
        return ~(self > other)

    def __ge__(self, other: Any) -> "Integers":
        return ~(self < other)

    def __neg__(self) -> "Integers":
        return 0 - self

    def __abs__(self) -> "Integers":
        return self.maximum(-self)

    def minimum(self, other: Any) -> "Integers":
        return (self < other).where(self, other)

    def maximum(self, other: Any) -> "Integers":
        return (self < other).where(other, self)
