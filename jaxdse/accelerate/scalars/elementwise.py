"""What JAX's elementwise primitives mean for floats, integers, truths and complex numbers."""

import math
import operator
from typing import Any

import numpy as np
from jax import lax

from jaxdse.accelerate.fallback import TooGeneral
from jaxdse.accelerate.scalars.complex_numbers import Complex
from jaxdse.accelerate.scalars.graph import Graph, Nodes
from jaxdse.accelerate.scalars.symbols import Floats, Integers

_Rules = dict[str, Any]


def elementwise(
    graph: Graph, name: str, args: list[Nodes], given: np.dtype, wanted: np.dtype, **params: Any
) -> Nodes:
    """A primitive, whose first argument and result have the types `given` and `wanted`."""
    symbols = [as_symbols(graph, x, given) for x in args]
    if name == "convert_element_type":
        return _converted(symbols[0], given, wanted).nodes
    if name in _SHIFTS:
        return _narrowed(_shifted(name, *symbols, bits=8 * given.itemsize), wanted).nodes
    if name == "div" and given.kind == "f" and (args[1] < 0).all() and (args[0] >= 0).any():
        # By a constant's reciprocal, as XLA does.
        return _narrowed(symbols[0] * _narrowed(1 / symbols[1], given), wanted).nodes
    rule = _RULES[given.kind].get(name)
    if rule is None or params.pop("accuracy", None) is not None:
        raise TooGeneral(f"{name} of {given}")
    return _narrowed(rule(*symbols, **params), wanted).nodes


def narrowed(graph: Graph, nodes: Nodes, dtype: np.dtype) -> Nodes:
    """Results that were computed in 64 bits, as a shorter type would hold them."""
    return _narrowed(as_symbols(graph, nodes, dtype), dtype).nodes


def as_symbols(graph: Graph, nodes: Nodes, dtype: np.dtype) -> Any:
    if dtype.kind == "c":
        return Complex.of(graph, nodes)
    return (Floats if dtype.kind == "f" else Integers)(graph, nodes)


def _narrowed(x: Any, dtype: np.dtype) -> Any:
    bits = 8 * dtype.itemsize
    if dtype == np.complex64:
        return Complex(x.real.apply("single"), x.imag.apply("single"))
    if dtype.kind in "bc" or bits == 64:
        return x
    if dtype.kind == "f":
        return x.apply("single")
    return x.apply("wrap", 64 - bits) if dtype.kind == "i" else x & (2**bits - 1)


def _converted(x: Any, given: np.dtype, wanted: np.dtype) -> Any:
    if wanted.kind == "b":
        return ~x.equals(x.like(0))
    if given.kind == "c":
        return _narrowed(x if wanted.kind == "c" else x.real, wanted)
    if given.kind == "b":
        x = x & 1
    if wanted.kind in "iu":
        return _narrowed(_truncated(x, wanted) if given.kind == "f" else x, wanted)
    real = x if given.kind == "f" else Floats(x.graph, x.apply("to_float").nodes)
    return _narrowed(Complex(real, real.like(0)) if wanted.kind == "c" else real, wanted)


def _truncated(x: Floats, dtype: np.dtype) -> Integers:
    """XLA saturates, and makes NaN zero."""
    limits = np.iinfo(dtype)
    return Integers(x.graph, x.apply("to_int").nodes).maximum(limits.min).minimum(limits.max)


def _shifted(name: str, x: Integers, by: Integers, *, bits: int) -> Integers:
    """A shift by the type's length or more leaves none of the bits."""
    is_inside = (by >= 0) & (by < bits)
    if name == "shift_right_arithmetic":
        return x.apply("wrap", 64 - bits).apply(name, is_inside.where(by, 63))
    unsigned = x if bits == 64 else x & (2**bits - 1)
    return is_inside.where(unsigned.apply(name, by), 0)


def _power(x: Any, *, y: int) -> Any:
    if y < 0:
        return x.like(1) / _power(x, y=-y)
    if y < 2:
        return x if y else x.like(np.ones(x.nodes.shape, int))
    even = _power(x * x, y=y // 2)
    return even * x if y % 2 else even


def _quotient(x: Integers, divisor: Integers) -> Integers:
    ordinary = x.apply("int_div", divisor)
    return divisor.equals(0).where(-1, divisor.equals(-1).where(-x, ordinary))


def _remainder(x: Integers, divisor: Integers) -> Integers:
    return x - _quotient(x, divisor) * divisor


def _rank(x: Floats) -> Integers:
    """Integers in the total order of floats, in which signs of zero and NaN have their places."""
    bits = Integers(x.graph, x.nodes)
    return (bits < 0).where(bits ^ (2**63 - 1), bits)


def _round(x: Floats, *, rounding_method: lax.RoundingMethod) -> Floats:
    return x.apply("round" if rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO else "rint")


def _direct(names: str) -> _Rules:
    """Those that the machine has under the same name."""
    return {name: lambda x, *rest, name=name: x.apply(name, *rest) for name in names.split()}


_SHIFTS = ("shift_left", "shift_right_arithmetic", "shift_right_logical")
_NUMBERS: _Rules = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "eq": lambda a, b: a.equals(b),
    "integer_pow": _power,
    "mul": operator.mul,
    "ne": lambda a, b: ~a.equals(b),
    "neg": operator.neg,
    "square": lambda x: x * x,
    "sub": operator.sub,
}
_ORDERED: _Rules = _NUMBERS | {
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "ge": operator.ge,
    "gt": operator.gt,
    "le": operator.le,
    "lt": operator.lt,
    "max": lambda a, b: a.maximum(b),
    "min": lambda a, b: a.minimum(b),
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-1, x)),
}
_BITS: _Rules = {
    "and": operator.and_,
    "not": operator.invert,
    "or": operator.or_,
    "xor": operator.xor,
}
_FLOATS: _Rules = _ORDERED | {
    **_direct("acos acosh asin asinh atan atan2 atanh cbrt ceil cosh erf erfc exp expm1 floor"),
    **_direct("lgamma log log1p log2 pow sinh sqrt tan tanh"),
    "complex": Complex,
    "cos": lambda x: x.sincos()[1],
    "div": operator.truediv,
    "eq_to": lambda a, b: _rank(a).equals(_rank(b)),
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "is_finite": lambda x: abs(x) < math.inf,
    "logistic": lambda x: 1 / (1 + (-x).apply("exp")),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rem": lambda a, b: a.apply("fmod", b),
    "round": _round,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "sin": lambda x: x.sincos()[0],
}
_INTEGERS: _Rules = _ORDERED | _BITS | {"div": _quotient, "rem": _remainder}
_INTEGERS |= {f"{name}_to": _ORDERED[name] for name in ("eq", "le", "lt")}
_TRUTHS: _Rules = _BITS | {
    "eq": _NUMBERS["eq"],
    "max": operator.or_,
    "min": operator.and_,
    "ne": operator.xor,
}
_COMPLEX: _Rules = _NUMBERS | {
    "conj": lambda z, *, input_dtype: z.conjugate(),
    "div": operator.truediv,
    "exp": Complex.exp,
    "imag": lambda z: z.imag,
    "log": Complex.log,
    "real": lambda z: z.real,
}
_RULES = {"b": _TRUTHS, "c": _COMPLEX, "f": _FLOATS, "i": _INTEGERS, "u": _INTEGERS}
