"""Scores of one run. Errors have time on their first axis, and like quantities on their second."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxdse.accelerate import loops
from jaxdse.numerics import linalg


def rmse(errors: Float[Array, "T *k"]) -> Scalar:
    """The root of the mean squared error, over every entry, in the errors' unit."""
    return jnp.sqrt(jnp.mean(errors**2))


def mae(errors: Float[Array, "T *k"]) -> Scalar:
    """The mean absolute error, over every entry, in the errors' unit."""
    return jnp.mean(jnp.abs(errors))


def mre(errors: Float[Array, "T *k"], truth: Float[Array, "T *k"]) -> Scalar:
    """The mean relative error, over the entries whose true value is not zero."""
    counted = truth != 0
    return jnp.sum(jnp.abs(errors * linalg.reciprocal(truth))) / jnp.maximum(counted.sum(), 1)


def nees(errors: Float[Array, "T n"], cov: Float[Array, "T n n"]) -> Float[Array, " T"]:
    """e' P^-1 e / n at each step. A filter that knows its own error averages one."""
    return nees_and_volume(errors, cov)[0]


def nees_and_volume(
    errors: Float[Array, "T n"], cov: Float[Array, "T n n"]
) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """`nees`, and ln det P / n without the directions in which P is zero."""

    def at(_: None, step: tuple[Array, Array]) -> tuple[None, tuple[Scalar, Scalar]]:
        error, cov = step
        chol_cov = linalg.cholesky(cov)
        pivots = jnp.diagonal(chol_cov)
        log_variances = 2 * jnp.log(jnp.where(pivots == 0, 1, pivots))
        return None, (jnp.mean(linalg.solve_lower(chol_cov, error) ** 2), log_variances.mean())

    return loops.scan(at, None, (errors, cov))[1]
