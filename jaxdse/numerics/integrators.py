"""Fixed steps of dx/dt = rate(x, s), where s runs from 0 to 1 over the whole interval.

The fraction s lets a model interpolate its inputs between two frames.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ScalarLike

from jaxdse._errors import unknown

State = TypeVar("State")
Rate = Callable[[State, Any], State]


def _along(x: State, dt: ScalarLike, slope: State) -> State:
    return jax.tree.map(lambda value, change: value + dt * change, x, slope)


def euler(rate: Rate, x: State, dt: ScalarLike, start: Any = 0.0, end: Any = 1.0) -> State:
    return _along(x, dt, rate(x, start))


def heun(rate: Rate, x: State, dt: ScalarLike, start: Any = 0.0, end: Any = 1.0) -> State:
    first = rate(x, start)
    second = rate(_along(x, dt, first), end)
    return _along(x, dt / 2, jax.tree.map(jnp.add, first, second))


def rk4(rate: Rate, x: State, dt: ScalarLike, start: Any = 0.0, end: Any = 1.0) -> State:
    middle = (start + end) / 2
    k1 = rate(x, start)
    k2 = rate(_along(x, dt / 2, k1), middle)
    k3 = rate(_along(x, dt / 2, k2), middle)
    k4 = rate(_along(x, dt, k3), end)
    return _along(x, dt / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4))


def integrator(name: str) -> Callable:
    methods = {"euler": euler, "heun": heun, "rk4": rk4}
    if name not in methods:
        raise unknown("method", name, methods)
    return methods[name]
