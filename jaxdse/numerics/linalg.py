"""Factorisations and solves for covariances.

A LAPACK call on a small matrix costs far more than its arithmetic, so those are eliminated
column by column in plain array operations, which also accept a singular covariance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse.numerics.loops import on_cpu

SMALL = 16


def sweep(
    step: Callable, carry: PyTree, xs: PyTree, length: int | None = None
) -> tuple[PyTree, PyTree]:
    """A short scan over rows. An accelerator pays for each turn of a loop, a CPU for its code."""
    return jax.lax.scan(step, carry, xs, length, unroll=not on_cpu())


def symmetric(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    if len(A) > SMALL:
        return (A + A.T) / 2
    return jnp.where(np.tri(len(A), dtype=bool), A, A.T)  # the upper half is then never computed


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x, and 0 at zero, with a finite gradient there."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a finite gradient at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def ldl(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A = L diag(d) L' with a unit lower triangular L, for a small A. NaN if A is indefinite."""
    n, eps = len(A), jnp.finfo(A.dtype).eps

    def eliminate(rest: Array, column: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        here, below, scale = column
        entries = rest @ here
        pivot = entries @ here
        # What is left of a variance after rounding is judged against that variance: no jitter.
        pivot = jnp.where(
            pivot > eps * scale, pivot, jnp.where(pivot >= -(eps**0.4) * scale, 0, jnp.nan)
        )
        multipliers = jnp.where(below, entries * reciprocal(pivot), 0)
        return rest - jnp.outer(multipliers, entries), (here + multipliers, pivot)

    eye = np.eye(n, dtype=A.dtype)
    _, (Lt, d) = sweep(eliminate, A, (eye, ~np.tri(n, dtype=bool), jnp.diagonal(A)))
    return Lt.T, d


def cholesky(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular L with L L' = A. A state that is known exactly has a zero column."""
    if len(A) <= SMALL:
        L, d = ldl(A)
        return L * root(d)[None, :]
    is_known = jnp.diagonal(A) == 0
    return jnp.linalg.cholesky(A + jnp.diag(is_known)) - jnp.diag(is_known).astype(A.dtype)


def solve_lower(L: Float[Array, "n n"], B: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """X with L X = B. A zero on the diagonal gives a zero row."""
    n, inverse = len(L), reciprocal(jnp.diagonal(L))
    if n > SMALL:
        is_zero = jnp.diagonal(L) == 0
        X = jax.scipy.linalg.solve_triangular(L + jnp.diag(is_zero), B, lower=True)
        return jnp.where(jnp.expand_dims(is_zero, range(1, B.ndim)), 0, X)

    def substitute(rest: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        here, below, scale = column
        row = scale * (here @ rest)
        return rest - jnp.tensordot(below, row, 0), row

    return sweep(substitute, B, (np.eye(n, dtype=L.dtype), jnp.tril(L, -1).T, inverse))[1]


def solve_transposed(L: Float[Array, "n n"], B: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """X with L' X = B."""
    return solve_lower(L.T[::-1, ::-1], B[::-1])[::-1]


def solve(A: Float[Array, "n n"], B: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """X with A X = B, for a symmetric positive semidefinite A."""
    L = cholesky(A)
    return solve_transposed(L, solve_lower(L, B))


def inverse(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a symmetric positive definite A."""
    W = solve_lower(cholesky(A), jnp.eye(len(A), dtype=A.dtype))
    return symmetric(W.T @ W)


def mahalanobis(A: Float[Array, "n n"], x: Float[Array, " n"]) -> Float[Array, ""]:
    """x' A^-1 x."""
    return jnp.sum(solve_lower(cholesky(A), x) ** 2)
