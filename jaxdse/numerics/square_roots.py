"""A covariance P held as a root: any matrix B with B B' = P.

P's entries are rounded to 1e-16 of its largest variances, which erases what a precise sensor has
told of a vague state. B's are rounded to 1e-16 of the deviations, so it holds twice the digits.
Everything here takes singular covariances, and does the same at every size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.matrices import Diagonal, Matrix


def resolution(dtype: np.dtype) -> float:
    """The share of a variance below which a root counts what is left of it as zero."""
    return float(jnp.finfo(dtype).eps) ** 1.5


class Factorised(NamedTuple):
    """`rounding` is by how much each variance is in doubt, if the matrix is nearly singular."""

    root: Float[Array, "n n"]
    rounding: Float[Array, " n"]


def factorise(A: Float[Array, "n n"]) -> Factorised:
    """Cholesky's method with pivoting, which finds the rank. NaN if A is indefinite."""
    n, eps = len(A), jnp.finfo(A.dtype).eps
    variances = jnp.diagonal(A)
    scales = linalg.reciprocal(variances)

    def eliminate(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        shares = jnp.diagonal(rest) * scales
        largest = shares.max()
        here = _at_largest(shares)
        entries = rest @ here
        pivot = jnp.where(largest > 4 * n * eps, entries @ here, 0)
        column = entries * linalg.reciprocal(linalg.root(pivot))
        return rest - jnp.outer(column, column), (column, largest)

    rest, (columns, shares) = linalg.sweep(eliminate, A, None, n)
    deviations = jnp.sqrt(variances)
    is_semidefinite = (jnp.abs(rest) <= eps**0.4 * jnp.outer(deviations, deviations)).all()
    is_nearly_singular = (shares > eps**0.75).sum() < (variances > 0).sum()
    return Factorised(
        jnp.where(is_semidefinite, columns.T, jnp.nan),
        jnp.where(is_nearly_singular, eps * variances, 0),
    )


def _at_largest(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """A row of the identity. Unlike an index, it has a cheap gradient."""
    places = np.arange(len(x))
    first = jnp.where(x == x.max(), places, len(x)).min()
    return (places == first).astype(x.dtype)


def triangular(B: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """What `linalg.cholesky` makes of B B', by Gram-Schmidt on the rows of B."""

    def eliminate(rest: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        here, from_here_on, least = row
        left = here @ rest
        square = left @ left
        square = jnp.where(square <= least, 0, square)
        direction = left * linalg.reciprocal(linalg.root(square))
        column = jnp.where(from_here_on, rest @ direction, 0)
        return rest - jnp.outer(column, direction), column

    n = len(B)
    least = resolution(B.dtype) * jnp.sum(B**2, axis=1)
    rows = np.eye(n, dtype=B.dtype), np.tri(n, dtype=bool).T, least
    return linalg.sweep(eliminate, B, rows)[1].T


class Regression(NamedTuple):
    """Of x on z: G times the values of z that were given, and a root of Cov[x - G z]."""

    fitted: Float[Array, "n columns"]
    residual_root: Float[Array, "n k"]


def regress(
    x_root: Float[Array, "n k"],
    z_root: Float[Array, "m k"],
    values: Float[Array, "m columns"],
    negligible: Float[Array, " m"],
) -> Regression:
    """The roots share their columns. An entry of z that adds a `negligible` variance is ignored.

    The entry of which most is left goes next. In any other order, a nearly singular z would
    magnify rounding errors.
    """
    variances = jnp.sum(z_root**2, axis=1)
    least = resolution(z_root.dtype) * variances + negligible

    def eliminate(left: tuple[Regression, Array, Array], _: None) -> tuple[tuple, None]:
        (fitted, x_left), z_left, values_left = left
        squares = jnp.sum(z_left**2, axis=1)
        squares = jnp.where(squares <= least, 0, squares)
        here = _at_largest(squares * linalg.reciprocal(variances))
        whitening = here * linalg.reciprocal(linalg.root(here @ squares))
        direction = whitening @ z_left
        white_values = whitening @ values_left
        in_x, in_z = x_left @ direction, z_left @ direction
        found = Regression(
            fitted + jnp.outer(in_x, white_values), x_left - jnp.outer(in_x, direction)
        )
        z_left -= jnp.outer(in_z, direction)
        return (found, z_left, values_left - jnp.outer(in_z, white_values)), None

    nothing = Regression(jnp.zeros((len(x_root), values.shape[1]), values.dtype), x_root)
    (found, _, _), _ = linalg.sweep(eliminate, (nothing, z_root, values), None, len(z_root))
    return found


class ConditionedRoot(NamedTuple):
    """As `Conditioned`, with a root in place of the covariance."""

    shift: Float[Array, " n"]
    root: Float[Array, "n k"]
    nis: Float[Array, ""]
    logdet: Float[Array, ""]


def condition_root(
    B: Float[Array, "n k"], H: Matrix, R: Array | Diagonal, v: Float[Array, " m"]
) -> ConditionedRoot:
    """Condition N(0, B B') on v = H x + e, a channel at a time (Potter and Stern, 1963)."""

    def take(belief: tuple[Array, Array], channel: tuple[Array, Array, Array]) -> tuple:
        shift, B = belief
        h, r, measured = channel
        seen = h @ B
        s = seen @ seen + r
        gain = B @ seen * (1 / s)
        innovation = measured - h @ shift
        B = B - jnp.outer(gain / (1 + linalg.root(r / s)), seen)
        return (shift + gain * innovation, B), (innovation**2 * (1 / s), s)

    channels = linalg.decorrelated(matrices.dense(H), R, v)
    (shift, B), (nis, s) = linalg.sweep(take, (jnp.zeros_like(B[:, 0]), B), channels)
    return ConditionedRoot(shift, B, nis.sum(), jnp.log(s).sum())
