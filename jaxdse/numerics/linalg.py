"""Factorisations and solves for covariances.

A LAPACK call on a small matrix costs far more than its arithmetic, so those are eliminated
column by column in plain array operations. So is a large one that LAPACK finds to be singular.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdse.accelerate.outlook import on_cpu
from jaxdse.accelerate.seeds import any_seed
from jaxdse.numerics.matrices import Diagonal

SMALL = 16
_MOST_UNROLLED = 64
_MOST_MIRRORED = 100


def sweep(
    step: Callable, carry: PyTree, xs: PyTree, length: int | None = None
) -> tuple[PyTree, PyTree]:
    """A short scan over rows. An accelerator pays for each turn of a loop, a CPU for its code."""
    return jax.lax.scan(step, carry, xs, length, unroll=1 if on_cpu() else _MOST_UNROLLED)


def symmetric(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    if len(A) > _MOST_MIRRORED:
        return averaged(A)
    return jnp.where(np.tri(len(A), dtype=bool), A, A.T)  # the upper half is then never computed


def averaged(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """With its transpose, which cancels much of the error that a solve leaves."""
    return (A + A.T) / 2


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / x, and 0 at zero, with a finite gradient there."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a finite gradient at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def ldl(A: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A = L diag(d) L' with a unit lower triangular L. NaN if A is indefinite."""
    if len(A) <= SMALL:
        return _eliminated(A, _rounding(A))
    L = cholesky(A)
    pivots = jnp.diagonal(L)
    return L * reciprocal(pivots)[None, :] + jnp.diag(pivots == 0), pivots**2


def _rounding(A: Float[Array, "n n"]) -> Float[Array, " n"]:
    """What is left of a variance after rounding is judged against that variance: no jitter."""
    return jnp.finfo(A.dtype).eps * jnp.diagonal(A)


def _eliminated(A: Float[Array, "n n"], negligible: Float[Array, " n"]) -> tuple[Array, Array]:
    n, eps = len(A), jnp.finfo(A.dtype).eps

    def eliminate(rest: Array, column: tuple[Array, ...]) -> tuple[Array, tuple]:
        here, below, variance, least = column
        entries = rest @ here
        pivot = entries @ here
        nothing = jnp.where(pivot >= -(eps**0.4) * variance, 0, jnp.nan)
        pivot = jnp.where(pivot > least, pivot, nothing)
        multipliers = jnp.where(below, entries * reciprocal(pivot), 0)
        return rest - jnp.outer(multipliers, entries), (here + multipliers, pivot)

    columns = np.eye(n, dtype=A.dtype), ~np.tri(n, dtype=bool), jnp.diagonal(A), negligible
    _, (Lt, d) = sweep(eliminate, A, columns)
    return Lt.T, d


def cholesky(
    A: Float[Array, "n n"], negligible: Float[Array, " n"] | None = None
) -> Float[Array, "n n"]:
    """The lower triangular L with L L' = A. NaN if A is indefinite.

    A state has a zero column if those before it determine it, but for a `negligible` variance.
    """
    negligible = _rounding(A) if negligible is None else negligible
    return _by_columns(A, negligible) if len(A) <= SMALL else _by_lapack(A, negligible)


def _by_columns(A: Float[Array, "n n"], negligible: Float[Array, " n"]) -> Float[Array, "n n"]:
    L, d = _eliminated(A, negligible)
    return L * root(d)[None, :]


@jax.custom_jvp
def _by_lapack(A: Float[Array, "n n"], negligible: Float[Array, " n"]) -> Float[Array, "n n"]:
    variances = jnp.diagonal(A)
    known = jnp.diag(variances == 0).astype(A.dtype)
    L = jnp.linalg.cholesky(A + known) - known
    is_regular = (jnp.diagonal(L) ** 2 >= jnp.where(variances == 0, 0, negligible)).all()
    is_singular = ~is_regular & jnp.isfinite(variances).all()

    def again() -> Array:
        return jnp.where(is_singular, _by_columns(symmetric(A), negligible), L)

    return jax.lax.cond(any_seed(is_singular), again, lambda: L)


@_by_lapack.defjvp
def _by_lapack_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    L = _by_lapack(*primals)
    is_zero = jnp.diagonal(L) == 0
    invertible = L + jnp.diag(is_zero)
    whiten = functools.partial(jax.scipy.linalg.solve_triangular, invertible, lower=True)
    white = whiten(whiten(symmetric(tangents[0])).T)
    lower_half = np.tri(len(L), dtype=L.dtype) - np.eye(len(L), dtype=L.dtype) / 2
    return L, invertible @ (white * lower_half * ~is_zero[None, :])


def is_definite(A: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix is positive definite."""
    A = jax.lax.stop_gradient(A)
    L = cholesky(A) if len(A) <= SMALL else jnp.linalg.cholesky(A)
    return (jnp.diagonal(L) > 0).all()


def decorrelated(
    H: Float[Array, "m n"], R: Array | Diagonal, v: Float[Array, " m"]
) -> tuple[Float[Array, "m n"], Float[Array, " m"], Float[Array, " m"]]:
    """v = H x + e with Cov[e] = R, as independent channels: their rows, variances and values."""
    if isinstance(R, Diagonal):
        return H, R.diagonal, v
    L, variances = ldl(R)
    independent = solve_lower(L, jnp.column_stack([H, v]))
    return independent[:, :-1], variances, independent[:, -1]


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
