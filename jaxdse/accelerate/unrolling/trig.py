"""Sine and cosine as polynomials.

In float64 XLA calls the C library once per element, which keeps a loop from being vectorised.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# pi as a sum of short floats, whose multiples by 26 bits are exact (Cody and Waite).
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)
_SPLIT = 2.0**26
# Taylor series in r**2, truncated below the rounding error on |r| <= pi / 2.
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def _polynomial(coefficients: list[float], x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    # Even and odd terms apart: two short chains overlap in the processor, one long one cannot.
    even, odd, square = jnp.zeros_like(x), jnp.zeros_like(x), x * x
    for k in reversed(range(len(coefficients))):
        if k % 2:
            odd = odd * square + coefficients[k]
        else:
            even = even * square + coefficients[k]
    return even + odd * x


@jax.custom_jvp
def sincos(x: Float[Array, "*s"]) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
    """Both values, with an absolute error below 2e-15 for |x| < 1e15.

    Beyond that, floats lie an eighth of a radian apart or more, and the values are only bounded.
    """
    half_turns = jnp.floor(x * (1 / math.pi) + 0.5)
    high = jnp.floor(half_turns * (1 / _SPLIT) + 0.5) * _SPLIT
    low = half_turns - high
    r = x - high * _PI[0] - low * _PI[0] - high * _PI[1] - low * _PI[1] - half_turns * _PI[2]
    r = jnp.clip(r, -2, 2)  # keeps the values bounded where the reduction has no digits left
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns * 0.5))
    sin = jnp.clip(r * _polynomial(_SIN, r * r), -1, 1)  # rounding past 1 would be NaN in arcsin
    return sign * sin, sign * _polynomial(_COS, r * r)


@sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    sin, cos = sincos(*primals)
    return (sin, cos), (cos * tangents[0], -sin * tangents[0])
