"""Diagonal and sparse matrices, and the few products that filters take of any matrix."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse.numerics.arrays import floats


@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """A NumPy array, usually of indices, that is compiled into the code instead of traced."""

    array: np.ndarray

    @functools.cached_property
    def _key(self) -> tuple:
        return self.array.shape, self.array.dtype, self.array.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Constant) and self._key == other._key


class Diagonal(eqx.Module):
    """A diagonal matrix. As a model's R it says that the channels' errors are independent.

    Args:
        diagonal: The variances, or a row of them for each step.
    """

    diagonal: Float[Array, "*steps n"] = eqx.field(converter=lambda x: floats(x, "A Diagonal"))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the matrix that it stands for."""
        return self.diagonal.shape + self.diagonal.shape[-1:]


class Sparse(eqx.Module):
    """The entries of a matrix at the places where `pattern` is true, row by row."""

    values: Float[Array, " nonzeros"]
    pattern: Constant = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.array.shape


Matrix = Array | Diagonal | Sparse


def dense(A: Matrix) -> Float[Array, "m n"]:
    if isinstance(A, Diagonal):
        return jnp.diag(A.diagonal)
    if isinstance(A, Sparse):
        return jnp.zeros(A.shape, A.values.dtype).at[np.nonzero(A.pattern.array)].set(A.values)
    return A


def diagonal(A: Matrix) -> Float[Array, " n"]:
    return A.diagonal if isinstance(A, Diagonal) else jnp.diagonal(dense(A))


def add_diagonal(A: Array | Diagonal, d: Float[Array, " n"]) -> Array | Diagonal:
    return Diagonal(A.diagonal + d) if isinstance(A, Diagonal) else A + jnp.diag(d)


def scale_rows(A: Matrix, w: Float[Array, " m"]) -> Matrix:
    """diag(w) A. A weight of zero clears its row, even of NaN."""

    def scaled(values: Array, w: Array) -> Array:
        return jnp.where(jnp.broadcast_to(w == 0, values.shape) & jnp.isnan(values), 0, values) * w

    if isinstance(A, Diagonal):
        return Diagonal(scaled(A.diagonal, w))
    if isinstance(A, Sparse):
        return Sparse(scaled(A.values, w[np.nonzero(A.pattern.array)[0]]), A.pattern)
    return scaled(A, w[:, None])


def squared(A: Matrix) -> Matrix:
    """The square of each entry."""
    return jax.tree.map(jnp.square, A)


def times(A: Matrix, B: Float[Array, "n *k"]) -> Float[Array, "m *k"]:
    """A B."""
    if isinstance(A, Diagonal):
        return jnp.expand_dims(A.diagonal, range(1, B.ndim)) * B
    if isinstance(A, Sparse) and B.ndim == 1:
        rows, columns = np.nonzero(A.pattern.array)
        return jax.ops.segment_sum(A.values * B[columns], rows, A.shape[0], indices_are_sorted=True)
    return dense(A) @ B


def transposed_times(A: Matrix, v: Float[Array, " m"]) -> Float[Array, " n"]:
    """A' v."""
    if isinstance(A, Sparse):
        rows, columns = np.nonzero(A.pattern.array)
        return jax.ops.segment_sum(A.values * v[rows], columns, A.shape[1])
    return v @ dense(A)


def sandwich(A: Matrix, P: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """A P A'."""
    if isinstance(A, Diagonal):
        return jnp.outer(A.diagonal, A.diagonal) * P
    return dense(A) @ P @ dense(A).T


def _pairs(A: Sparse) -> tuple[np.ndarray, ...]:
    """Every two entries that share a row: the row, their two places, their two columns."""
    rows, columns = np.nonzero(A.pattern.array)
    places = np.split(np.arange(len(rows)), np.cumsum(A.pattern.array.sum(axis=1))[:-1])
    first = np.concatenate([np.repeat(row, len(row)) for row in places])
    second = np.concatenate([np.tile(row, len(row)) for row in places])
    return rows[first], first, second, columns[first], columns[second]


def sandwich_diagonal(A: Matrix, P: Float[Array, "n n"]) -> Float[Array, " m"]:
    """The diagonal of A P A'."""
    if isinstance(A, Sparse):
        row, first, second, i, j = _pairs(A)
        terms = A.values[first] * A.values[second] * P[i, j]
        return jax.ops.segment_sum(terms, row, A.shape[0], indices_are_sorted=True)
    return jnp.sum(times(A, P) * dense(A), axis=1)


def gram(A: Matrix, w: Float[Array, " m"]) -> Float[Array, "n n"]:
    """A' diag(w) A."""
    if isinstance(A, Sparse):
        row, first, second, i, j = _pairs(A)
        terms = w[row] * A.values[first] * A.values[second]
        return jnp.zeros((A.shape[1],) * 2, terms.dtype).at[i, j].add(terms)
    return (dense(A) * w[:, None]).T @ dense(A)
