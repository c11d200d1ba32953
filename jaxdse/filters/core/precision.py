"""Seeing when rounding has erased what the sensors tell.

A stored covariance is rounded to a share of its variances. That does no harm while the sensors'
noise is larger. Beyond that point, an update that takes most of a variance away leaves rounding
errors in place of the rest.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxdse.filters.core.beliefs import Factored
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.numerics import linalg, matrices, square_roots
from jaxdse.numerics.conditioning import takes_information_form

# Of `blur`, which is an estimate: a deviation can be off by 1 % below this, and right above it.
MAX_BLUR = 1e-3
_STEEP = 1e-2  # the share of a variance that a steep update leaves


def blur(predicted: Gaussian, sample: Measurement, belief: Gaussian) -> Scalar:
    """The prediction's rounding error as a share of the noise, in the channel where it is most.

    It is zero unless the update, which gave `belief`, has cut a variance steeply.
    """
    predicted, sample, belief = jax.lax.stop_gradient((predicted, sample, belief))
    before, after = jnp.diagonal(predicted.cov), jnp.diagonal(belief.cov)
    rounding = _rounding(predicted)
    if len(before) == 1 and not isinstance(predicted, Factored):
        # One variance has no other to be lost beside. Only its sigma points are rounded.
        rounding *= 0 if sample.residual is None else jnp.finfo(before.dtype).eps
    if _is_inverted(predicted, sample):
        rounding = jnp.where(_is_uncorrelated(predicted.cov), _rounding(belief), rounding)
    seen = matrices.times(matrices.squared(sample.slope), rounding)
    if isinstance(predicted, Factored) and sample.residual is not None:
        seen *= _share_not_cancelled(predicted, sample)
    # An exact sensor asks for a variance of zero, which rounding errors stand for well enough.
    shares = seen * linalg.reciprocal(matrices.diagonal(sample.noise))
    is_steep = (after < _STEEP * before).any()
    return jnp.where(is_steep, shares.max(), 0)


def _is_inverted(predicted: Gaussian, sample: Measurement) -> bool:
    """The information form loses nothing of uncorrelated variances until it stores its result."""
    is_plain = not isinstance(predicted, Factored) and sample.residual is None
    return is_plain and takes_information_form(len(predicted.mean), sample.noise)


def _is_uncorrelated(cov: Float[Array, "n n"]) -> Bool[Array, ""]:
    """So nearly that no eigenvalue of the correlations is below 0.1 (Gershgorin)."""
    scales = linalg.reciprocal(linalg.root(jnp.diagonal(cov)))
    return (scales * (jnp.abs(cov) @ scales)).max() < 1.9


def _share_not_cancelled(predicted: Factored, sample: Measurement) -> Float[Array, " m"]:
    """Over a singular belief, sigma points find a slope whose entries may be huge, and cancel."""
    apart = matrices.times(matrices.squared(sample.slope), jnp.diagonal(predicted.cov))
    together = jnp.sum(matrices.times(sample.slope, predicted.root) ** 2, axis=1)
    return jnp.minimum(1, together * linalg.reciprocal(apart))


def _rounding(belief: Gaussian) -> Float[Array, " n"]:
    variances = jnp.diagonal(belief.cov)
    if not isinstance(belief, Factored):
        return jnp.finfo(variances.dtype).eps * variances
    # This error is made once, and not anew in every operation of every step.
    given = belief.rounding / (20 * len(variances))
    return square_roots.resolution(variances.dtype) * variances + given


def negligible(predicted: Gaussian) -> Float[Array, " n"]:
    """The variances that the smoother must not divide by, for they are near to rounding errors.

    Where the dynamics forget a direction and no noise refills it, the backward pass would magnify
    those errors, of the covariance and of the mean, at every step.
    """
    predicted = jax.lax.stop_gradient(predicted)
    safe = jnp.finfo(predicted.cov.dtype).eps ** 0.75
    of_mean = (safe * predicted.mean) ** 2
    return (
        of_mean if isinstance(predicted, Factored) else of_mean + safe * jnp.diagonal(predicted.cov)
    )


def has_cancelled(
    predicted: Gaussian, gain: Float[Array, "n n"], smoothed: Gaussian
) -> Bool[Array, ""]:
    """Whether a backward step in covariance form has left rounding errors for a variance."""
    errors = gain**2 @ _rounding(predicted)
    return (errors > MAX_BLUR * jnp.diagonal(smoothed.cov)).any()


def has_dropped(
    predicted: Gaussian, chol_predicted: Float[Array, "n n"], later_blur: Scalar
) -> Bool[Array, ""]:
    """Whether it took a variance for negligible, though later sensors could see it."""
    is_dropped = (jnp.diagonal(chol_predicted) == 0) & (jnp.diagonal(predicted.cov) > 0)
    return is_dropped.any() & (later_blur > jnp.finfo(later_blur.dtype).eps ** 0.5)
