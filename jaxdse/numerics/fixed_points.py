"""Solutions of z = g(z), with derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vector = Float[Array, " n"]
_MOST_PASSES, _MOST_NEWTON_STEPS = 60, 100


class FixedPoint(NamedTuple):
    value: Vector
    converged: Bool[Array, ""]


class _Trial(NamedTuple):
    z: Vector
    residual: Vector
    tries: Int[Array, ""]

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.abs(self.residual).max() / (1 + jnp.abs(self.z).max())

    @property
    def is_open(self) -> Bool[Array, ""]:
        return self.error > max(1e-10, 100 * float(jnp.finfo(self.z.dtype).eps))


def _by_passes(residual: Callable, first: _Trial) -> _Trial:
    """Repeat g, with a secant through the last two passes (Anderson's mixing, of depth one)."""

    def improve(pair: tuple[_Trial, _Trial]) -> tuple[_Trial, _Trial]:
        last, now = pair
        change = now.residual - last.residual
        weight = now.residual @ change / jnp.maximum(change @ change, 1e-37)
        z = now.z + now.residual - jnp.clip(weight, -2, 1) * (now.z - last.z + change)
        return now, _Trial(z, residual(z), now.tries + 1)

    def is_unfinished(pair: tuple[_Trial, _Trial]) -> Bool[Array, ""]:
        return pair[1].is_open & (pair[1].tries < _MOST_PASSES)

    return jax.lax.while_loop(is_unfinished, improve, (first, first))[1]


def _by_newton(residual: Callable, first: _Trial) -> _Trial:
    """Implicit steps of dz/dt = g(z) - z, which lengthen into Newton's as the residual falls.

    Newton's method alone would stall where a solution has just ceased to exist.
    """

    def improve(now: _Trial) -> _Trial:
        damping = jnp.minimum(30 * now.error, 2) * jnp.eye(len(now.z))
        z = now.z + jnp.linalg.solve(damping - jax.jacfwd(residual)(now.z), now.residual)
        return _Trial(z, residual(z), now.tries + 1)

    def is_unfinished(now: _Trial) -> Bool[Array, ""]:
        return now.is_open & (now.tries < _MOST_NEWTON_STEPS)

    return jax.lax.while_loop(is_unfinished, improve, first._replace(tries=jnp.array(0)))


def fixed_point(g: Callable[[Vector], Vector], guess: Vector) -> FixedPoint:
    """Cheap passes come first. Jacobians are formed only if they fail, or for a derivative."""

    def solve(residual: Callable, z: Vector) -> tuple[Vector, Float[Array, ""]]:
        trial = _by_passes(residual, _Trial(z, residual(z), jnp.array(0)))
        trial = _by_newton(residual, trial)
        return trial.z, trial.is_open.astype(z.dtype)

    def invert(linear: Callable, b: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacfwd(linear)(b), b)

    z, is_open = jax.lax.custom_root(lambda z: g(z) - z, guess, solve, invert, has_aux=True)
    return FixedPoint(z, is_open == 0)
