"""A generator whose states are really driven by noise.

Cut from its network, a machine that kept its recorded current would fall out of step at the first
push. So the current turns with the rotor, and the machine stays as loaded as it was.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.accelerate import loops


class Turns(NamedTuple):
    """How far the rotor is ahead of its calm course, at the start and the end of each step."""

    before: Float[Array, "*T"]
    now: Float[Array, "*T"]


def turned(u: PyTree, turns: Turns) -> PyTree:
    """The inputs of `two_axis_inputs`, with the current turned ahead."""

    def at(inputs: Float[Array, "*T 4"], angle: Float[Array, "*T"]) -> Float[Array, "*T 4"]:
        tm, efd, ir, ii = jnp.unstack(inputs, axis=-1)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([tm, efd, cos * ir - sin * ii, sin * ir + cos * ii], axis=-1)

    return u | {"before": at(u["before"], turns.before), "now": at(u["now"], turns.now)}


def shaken(
    f: Callable, calm: Float[Array, "T+1 4"], u: PyTree, noise: Float[Array, "T 4"]
) -> tuple[Float[Array, "T+1 4"], Turns]:
    """States with x[k] = f(x[k-1], turned u[k]) + noise[k] exactly, from the start of `calm`."""

    def step(last: tuple[Array, Scalar], row: tuple) -> tuple[tuple, tuple[Array, Turns]]:
        (x, before), (u, calm_delta, w) = last, row
        # The new angle does not depend on the new current.
        now = f(x, turned(u, Turns(before, before)))[0] + w[0] - calm_delta
        x = f(x, turned(u, Turns(before, now))) + w
        return (x, now), (x, Turns(before, now))

    start = calm[0], jnp.zeros((), calm.dtype)
    _, (states, turns) = loops.scan(step, start, (u, calm[1:, 0], noise))
    return jnp.concatenate([calm[:1], states]), turns
