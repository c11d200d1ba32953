"""Which few of many candidates explain a vector: sparse Bayesian learning.

    v = Σₖ Aₖ wₖ + e        wₖ ~ N(0, gₖ I)        e ~ N(0, S)

Each variance gₖ is found by MacKay's iteration, under which those that are not needed vanish.
Tipping, "Sparse Bayesian Learning and the Relevance Vector Machine" (2001).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxdse.numerics import linalg

Columns = Float[Array, "m candidates width"]
Variances = Float[Array, " candidates"]
_FIRST_ITERATIONS, _ITERATIONS = 16, 25


class Explanation(NamedTuple):
    """The vector and the candidates' columns, whitened by their covariance under `variances`."""

    variances: Variances
    white: Float[Array, " m"]
    columns: Columns
    logdet: Scalar

    @property
    def cost(self) -> Scalar:
        """Minus twice the log-likelihood, but for a constant."""
        return self.white @ self.white + self.logdet

    @property
    def pull(self) -> Float[Array, "candidates width"]:
        return jnp.tensordot(self.white, self.columns, 1)

    @property
    def precision(self) -> Float[Array, "candidates width"]:
        return jnp.sum(self.columns**2, axis=0)

    @property
    def sizes(self) -> Float[Array, "candidates width"]:
        """The mean of each w."""
        return self.variances[:, None] * self.pull

    @property
    def significance(self) -> Float[Array, " candidates"]:
        """The squared size of each w, in its own deviations."""
        variances = self.variances[:, None]
        unexplained = jnp.maximum(1 - variances * self.precision, jnp.finfo(variances.dtype).eps)
        return jnp.sum(variances * self.pull**2 / unexplained, axis=1)


def spread(columns: Columns, variances: Variances) -> Float[Array, "m m"]:
    """Σₖ gₖ Aₖ Aₖᵀ"""
    return jnp.tensordot(columns * variances[:, None], columns, ((1, 2), (1, 2)))


def explanation(
    v: Float[Array, " m"], S: Float[Array, "m m"], columns: Columns, variances: Variances
) -> Explanation:
    root = jnp.linalg.cholesky(S + spread(columns, variances))
    both = jnp.column_stack([v, columns.reshape(len(v), -1)])
    white = jax.scipy.linalg.solve_triangular(root, both, lower=True)
    logdet = 2 * jnp.log(jnp.diagonal(root)).sum()
    return Explanation(variances, white[:, 0], white[:, 1:].reshape(columns.shape), logdet)


def relevant(
    v: Float[Array, " m"],
    S: Float[Array, "m m"],
    columns: Columns,
    first: Variances,
    severity: Variances,
) -> Variances:
    """The variances that the iteration ends with. It favours those that start large.

    A candidate vanishes unless it explains `severity` times what noise would. All are treated
    alike at first, or the iteration would settle on a worse explanation by the favoured ones.
    """

    def revised(k: int, variances: Variances) -> Variances:
        now = explanation(v, S, columns, variances)
        need = jnp.sum(now.pull**2, axis=1) * linalg.reciprocal(now.precision.sum(axis=1))
        return variances * need / jnp.where(k < _FIRST_ITERATIONS, severity.min(), severity)

    return severity * jax.lax.fori_loop(0, _ITERATIONS, revised, first)
