"""The machine's operations on a fixed number of operands."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir

from jaxdse.accelerate.machine import functions
from jaxdse.accelerate.machine.assembler import FLOAT, INT, Value


class Formula(NamedTuple):
    """`is_long` if it takes dozens of instructions, which are better not written out again."""

    fn: Callable
    operands: tuple[ir.Type, ...]
    is_long: bool = False
    results: int = 1

    def __call__(self, read: Callable[[int, ir.Type], Value]) -> Sequence[Value]:
        """Its results, if `read(k, type)` gives the k-th operand."""
        found = self.fn(*(read(k, kind) for k, kind in enumerate(self.operands)))
        return [found] if isinstance(found, Value) else found


def truth(flags: Value) -> Value:
    return flags.cast("sext", INT)


def _quotient(x: Value, divisor: Value) -> Value:
    """The graph uses no result where the processor would trap."""
    return x / (divisor.equals(0) | divisor.equals(-1)).where(1, divisor)


def _each(
    fns: dict[str, Callable], *operands: ir.Type, is_long: bool = False
) -> dict[str, Formula]:
    return {name: Formula(fn, operands, is_long) for name, fn in fns.items()}


def _of_c_library(names: str) -> dict[str, Callable]:
    return {name: lambda x, *rest, name=name: x.by_c_library(name, *rest) for name in names.split()}


_OF_A_FLOAT: dict[str, Callable] = {
    "abs": abs,
    "ceil": lambda x: x.intrinsic("ceil"),
    "floor": lambda x: x.intrinsic("floor"),
    "neg": operator.neg,
    "rint": lambda x: x.intrinsic("rint"),
    "single": lambda x: x.cast("fptrunc", ir.FloatType()).cast("fpext", FLOAT),
    "sqrt": lambda x: x.intrinsic("sqrt"),
}
_FUNCTIONS: dict[str, Callable] = {
    "exp": functions.exp,
    "log": functions.log,
    "tanh": functions.tanh,
    "to_int": Value.saturated,
    **_of_c_library("acos acosh asin asinh atan atanh cbrt cosh erf erfc expm1 lgamma log1p"),
    **_of_c_library("log2 round sinh tan"),
}
_OF_TWO_FLOATS: dict[str, Callable] = {
    "add": operator.add,
    "div": operator.truediv,
    "eq": lambda a, b: truth(a.equals(b)),
    "le": lambda a, b: truth(a <= b),
    "least_number": lambda a, b: ((a <= b) | b.is_nan()).where(a, b),
    "lt": lambda a, b: truth(a < b),
    "max": lambda a, b: ((a > b) | a.is_nan()).where(a, b),
    "min": lambda a, b: ((a < b) | a.is_nan()).where(a, b),
    "mul": operator.mul,
    "sub": operator.sub,
}
_OF_THREE_FLOATS: dict[str, Callable] = {
    "minus_product": lambda a, b, c: (-a).intrinsic("fmuladd", b, c),
    "product_minus": lambda a, b, c: a.intrinsic("fmuladd", b, -c),
    "product_plus": lambda a, b, c: a.intrinsic("fmuladd", b, c),
}
_OF_TWO_INTEGERS: dict[str, Callable] = {
    "and": operator.and_,
    "int_add": operator.add,
    "int_eq": lambda a, b: truth(a.equals(b)),
    "int_lt": lambda a, b: truth(a < b),
    "int_mul": operator.mul,
    "int_sub": operator.sub,
    "or": operator.or_,
    "shift_left": lambda x, by: x << (by & 63),
    "shift_right_arithmetic": lambda x, by: x >> (by & 63),
    "shift_right_logical": lambda x, by: x.shifted_in_zeros(by & 63),
    "wrap": lambda x, spare: x << spare >> spare,
    "xor": operator.xor,
}
FORMULAS = {
    **_each(_OF_A_FLOAT, FLOAT),
    **_each(_OF_TWO_FLOATS, FLOAT, FLOAT),
    **_each(_OF_THREE_FLOATS, FLOAT, FLOAT, FLOAT),
    **_each(_OF_TWO_INTEGERS, INT, INT),
    **_each(_FUNCTIONS, FLOAT, is_long=True),
    **_each(_of_c_library("atan2 fmod pow"), FLOAT, FLOAT, is_long=True),
    "copy": Formula(lambda x: x, (INT,)),
    "int_div": Formula(_quotient, (INT, INT), is_long=True),
    "select": Formula(lambda choice, a, b: (choice < 0).where(a, b), (INT, FLOAT, FLOAT)),
    "sincos": Formula(functions.sincos, (FLOAT,), is_long=True, results=2),
    "to_float": Formula(lambda x: x.cast("sitofp", FLOAT), (INT,)),
}


def products(rows: int, factors: Sequence[Value], totals: Sequence[Value] = ()) -> list[Value]:
    """One term of a tile: each of the first `rows` factors times each other one, plus its total."""
    pairs = [(a, b) for a in factors[:rows] for b in factors[rows:]]
    if not totals:
        return [a * b for a, b in pairs]
    return [a.intrinsic("fmuladd", b, total) for (a, b), total in zip(pairs, totals, strict=True)]
