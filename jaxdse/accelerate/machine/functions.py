"""The functions that models use most, on all lanes at once. The C library takes them one by one.

Each is a Taylor series near zero, cut off below the rounding error, and an exact way to get there.
"""

import math
import sys
from collections.abc import Sequence

from jaxdse.accelerate.machine.assembler import FLOAT, INT, Value, seldom

# Each is a sum of floats, to more digits than one of them holds.
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LOG_TWO = (0.6931471805599453, 2.3190468138462996e-17)
_WHOLE = 1.5 * 2**52  # floats of this size are whole numbers, which their last bits spell out
_MANTISSA, _BIAS = 52, 1023
_LARGEST_ANGLE = 1e12


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total.intrinsic("fmuladd", x, coefficient)
    return total


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """x = count * period + rest, with a whole count and the least rest."""
    shifted = x.intrinsic("fmuladd", 1 / period[0], _WHOLE)
    count, rest = shifted - _WHOLE, x
    for part in period:
        rest = count.intrinsic("fma", -part, rest)
    return shifted.cast("bitcast", INT) - x.like(_WHOLE).cast("bitcast", INT), rest


def sincos(x: Value) -> list[Value]:
    quarters, r = _reduced(x, _HALF_PI)
    square = r * r
    sin = r * _series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)])
    cos = _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    is_swapped = (quarters & 1).nonzero()
    sin, cos = is_swapped.where(cos, sin), is_swapped.where(sin, cos)
    sin = (quarters & 2).nonzero().where(-sin, sin)
    cos = (quarters + 1 & 2).nonzero().where(-cos, cos)

    is_huge = abs(x) > _LARGEST_ANGLE

    def far_out() -> list[Value]:
        return [
            is_huge.where(x.by_c_library("sin"), sin),
            is_huge.where(x.by_c_library("cos"), cos),
        ]

    return seldom(is_huge.any(), far_out, [sin, cos])


def _small_expm1(r: Value) -> Value:
    return r * _series(r, [1 / math.factorial(k + 1) for k in range(13)])


def _power_of_two(exponent: Value) -> Value:
    return (exponent + _BIAS << _MANTISSA).cast("bitcast", FLOAT)


def exp(x: Value) -> Value:
    doublings, r = _reduced(x.clipped(-750, 710), _LOG_TWO)
    half = doublings >> 1  # the whole power of two may not be a float
    return (1 + _small_expm1(r)) * _power_of_two(half) * _power_of_two(doublings - half)


def tanh(x: Value) -> Value:
    doublings, r = _reduced(2 * abs(x).clipped(0, 20), _LOG_TWO)
    scale = _power_of_two(doublings)
    expm1 = scale.intrinsic("fmuladd", _small_expm1(r), scale - 1)
    return (expm1 / (expm1 + 2)).intrinsic("copysign", x)


def log(x: Value) -> Value:
    bits = x.cast("bitcast", INT)
    doublings = bits - x.like(math.sqrt(0.5)).cast("bitcast", INT) >> _MANTISSA
    near_one = (bits - (doublings << _MANTISSA)).cast("bitcast", FLOAT)
    s = (near_one - 1) / (near_one + 1)
    small = s * _series(s * s, [2 / (2 * k + 1) for k in range(11)])
    found = doublings.cast("sitofp", FLOAT).intrinsic("fmuladd", _LOG_TWO[0], small)
    found = (x < math.inf).where(found, x)
    # As XLA does, this takes a subnormal number for zero.
    return (abs(x) < sys.float_info.min).where(-math.inf, (x < 0).where(math.nan, found))
