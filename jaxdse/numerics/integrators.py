"""Fixed steps of dx/dt = rate(x, s), where s runs from 0 to 1 over the whole interval.

The fraction s lets a model interpolate its inputs between two frames.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ScalarLike

from jaxdse._errors import unknown

State = TypeVar("State")
Memory = TypeVar("Memory")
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


class Tableau(NamedTuple):
    """A method as data, for a rate so large that it is better compiled once and called in a loop.

    Evaluation k is at the share `nodes[k]` of the step, along the slope of the one before.
    """

    nodes: tuple[float, ...]
    weights: tuple[float, ...]

    def step(
        self,
        rate: Callable[[Array, Memory], tuple[Array, Memory]],
        x: Array,
        memory: Memory,
        dt: ScalarLike,
    ) -> tuple[Array, Memory]:
        """`rate` hands its `memory` on from each evaluation to the next."""

        # A gradient would store every branch that `rate` takes. That is slow to compile, and the
        # CPU compiler of JAX 0.10 can turn reading them back into a crash.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def evaluate(carry: tuple, row: Array) -> tuple[tuple, None]:
            (slope, mean_slope, memory), (node, weight) = carry, row
            slope, memory = rate(x + node * dt * slope, memory)
            return (slope, mean_slope + weight * slope, memory), None

        rows = jnp.array([self.nodes, self.weights], x.dtype).T
        first = jnp.zeros_like(x), jnp.zeros_like(x), memory
        (_, mean_slope, memory), _ = jax.lax.scan(evaluate, first, rows)
        return x + dt * mean_slope, memory


def tableau(name: str) -> Tableau:
    methods = {
        "euler": Tableau((0,), (1,)),
        "heun": Tableau((0, 1), (1 / 2, 1 / 2)),
        "rk4": Tableau((0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    }
    if name not in methods:
        raise unknown("method", name, methods)
    return methods[name]
