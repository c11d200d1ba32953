"""What tuning minimises for one record. Each loss is a mean over the record's samples."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Scalar

from jaxdse._errors import InputError
from jaxdse.filters.core.result import Result
from jaxdse.montecarlo.metrics import nees_and_volume

STUDENT_T_DEGREES = 4.0
# What each loss needs of a run.
KEEP = {
    "nll": ("loglik",),
    "student-t": ("step_loglik", "nis"),
    "squares": ("nis",),
    "error": ("mean",),
    "calibrated": ("mean", "cov"),
}
_DENSITY_SHARE = 0.3
_SOFTENED_FROM = 5.0  # of the NEES


def as_loss(value: Scalar, out: Result) -> Scalar:
    """`value`, or NaN if the run failed."""
    if jnp.shape(value) != ():
        raise InputError(f"The loss must return one number, not shape {jnp.shape(value)}.")
    return jnp.where(out.status.ok.all(), value, jnp.nan)


def gaussian(out: Result, y: Float[Array, "T m"]) -> Scalar:
    """The negative log-likelihood of the innovations, per sample."""
    return -jnp.asarray(out.loglik) / len(y)


def student_t(out: Result, y: Float[Array, "T m"], degrees: float = STUDENT_T_DEGREES) -> Scalar:
    """The same under a multivariate Student-t of the same scale, which outliers cannot dominate."""
    nis, channels = jnp.asarray(out.nis), jnp.sum(~jnp.isnan(y), axis=1)
    at_zero = out.step_loglik + nis / 2  # the Gaussian density's normalisation
    shape = gammaln((degrees + channels) / 2) - gammaln(degrees / 2)
    scale = channels / 2 * math.log(2 / degrees)
    return -jnp.mean(at_zero + shape + scale - (degrees + channels) / 2 * jnp.log1p(nis / degrees))


def squares(out: Result, y: Float[Array, "T m"]) -> Scalar:
    """Half the squared whitened innovations, per sample: `gaussian` without its determinant."""
    return jnp.mean(jnp.asarray(out.nis)) / 2


LIKELIHOODS = {"nll": gaussian, "student-t": student_t, "squares": squares}


def log_error(errors: Float[Array, "T k"]) -> Scalar:
    """The logarithm of the geometric mean of the columns' RMSE, so that units do not matter."""
    squared = jnp.mean(errors**2, axis=0)
    return jnp.mean(jnp.log(squared + jnp.finfo(squared.dtype).tiny ** 0.5)) / 2


def calibrated(
    log_error: Scalar, errors: Float[Array, "T n"], cov: Float[Array, "T n n"]
) -> Scalar:
    """`log_error`, blended with the negative log-density of the errors under their covariances.

    The error alone lets the covariance drift to any size. In the density alone, the frames of a
    lost track would drown all others, so a large NEES counts by its logarithm.
    """
    nees, log_variance = nees_and_volume(errors, cov)
    beyond = _SOFTENED_FROM * jnp.log(jnp.maximum(nees / _SOFTENED_FROM, 1))
    softened = jnp.minimum(nees, _SOFTENED_FROM) + beyond
    density = jnp.mean(log_variance + softened) / 2
    return (1 - _DENSITY_SHARE) * log_error + _DENSITY_SHARE * density
