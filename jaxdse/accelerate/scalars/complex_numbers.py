"""Complex arithmetic, in terms of real and imaginary parts."""

import dataclasses
from typing import Any

from jaxdse.accelerate.scalars.graph import Graph, Nodes
from jaxdse.accelerate.scalars.symbols import Floats, joined


@dataclasses.dataclass(eq=False, slots=True)
class Complex:
    real: Floats
    imag: Floats

    @classmethod
    def of(cls, graph: Graph, nodes: Nodes) -> "Complex":
        return cls(Floats(graph, nodes["real"]), Floats(graph, nodes["imag"]))

    @property
    def nodes(self) -> Nodes:
        return joined(self.real.nodes, self.imag.nodes)

    def like(self, value: Any) -> "Complex":
        return Complex(self.real.like(value), self.real.like(0))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.imag * other.real + self.real * other.imag)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Smith's method, which squares nothing and so does not overflow."""
        is_flat = abs(other.imag) <= abs(other.real)
        longer = is_flat.where(other.real, other.imag)
        shorter = is_flat.where(other.imag, other.real)
        ratio = shorter / longer
        turn = Complex(is_flat.where(1, ratio), -is_flat.where(ratio, 1))
        turned, scale = self * turn, longer + shorter * ratio
        return Complex(turned.real / scale, turned.imag / scale)

    def __abs__(self) -> Floats:
        sides = abs(self.real), abs(self.imag)
        longer, shorter = Floats.maximum(*sides), Floats.minimum(*sides)
        ratio = longer.equals(shorter).where(1, shorter / longer)
        return longer * (1 + ratio * ratio).apply("sqrt")

    def equals(self, other: "Complex") -> Floats:
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def exp(self) -> "Complex":
        size = self.real.apply("exp")
        sin, cos = self.imag.sincos()
        return Complex(size * cos, self.imag.equals(0).where(0, size * sin))

    def log(self) -> "Complex":
        return Complex(abs(self).apply("log"), self.imag.apply("atan2", self.real))
