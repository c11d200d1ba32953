"""An update for fading sensors that uses the factors' whole distribution.

Given the factor gamma, a reading y = gamma h(x) + v is Gaussian and Kalman's update is exact. This
update averages those updates over gamma's posterior, one channel at a time.
"""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments, Taylor
from jaxdse.filters.core.parameters import is_concrete, parameter
from jaxdse.filters.core.places import Assembly, Correction, Evidence, Frame, Intact, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.fading.ftekf import Fading
from jaxdse.numerics import linalg, matrices

Law = Literal["uniform", "beta", "bernoulli"]
_LAWS = ("uniform", "beta", "bernoulli")
_REACH = 6.0  # standard deviations, past which a factor cannot explain the reading


class _Reading(eqx.Module):
    """y = gamma (m + e) + v, where e has the variance `spread` and v the variance `noise`."""

    y: Scalar
    m: Scalar
    spread: Scalar
    noise: Scalar

    def given(self, gamma: Array) -> tuple[Array, Array]:
        """The innovation and its variance."""
        return self.y - gamma * self.m, gamma**2 * self.spread + self.noise

    def window(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """The factors from `low` to `high` whose likelihood is not negligible."""
        innovation, S = self.given(jnp.stack([low, high]))
        is_outside = innovation[0] * innovation[1] > 0
        reach = jnp.sqrt(_REACH**2 + jnp.where(is_outside, (innovation**2 / S).min(), 0))
        y, m = jnp.where(self.m < 0, -self.y, self.y), jnp.abs(self.m)
        slack, swing = reach * jnp.sqrt(self.noise), reach * jnp.sqrt(self.spread)
        # From gamma (m - swing) - slack <= y <= gamma (m + swing) + slack, for gamma >= 0.
        first = jnp.where(y > slack, (y - slack) * linalg.reciprocal(m + swing), -jnp.inf)
        last = jnp.where((m > swing) & (y > -slack), (y + slack) / (m - swing), jnp.inf)
        first, last = jax.lax.stop_gradient((first, last))
        return jnp.where(first > low, first, low), jnp.where(last < high, last, high)


class Quadrature(Update):
    """The mean and covariance of the exact posterior, for fading factors of a known distribution.

    Given its factor γ, a reading y = γ h(x) + noise is Gaussian. Kalman's updates are averaged over
    the posterior of γ, one channel at a time. With k = P Hᵀ,

        S = γ² H P Hᵀ + R        t = γ (y − γ h) / S
        x ← x + k E[t]           P ← P − k kᵀ (E[γ² / S] − Var[t])

    It trusts the distribution: a reading that no factor can explain pulls the estimate hard. The
    channels' noises are taken to be independent.

    Args:
        fading_mean: Of the factors, from 0 to 1, for all channels or for each.
        fading_variance: Of the factors, at least 0. A Beta law needs it between 0 and mean (1 −
            mean), and a Bernoulli factor's follows from its mean.
        law: "uniform", "beta" or "bernoulli".
        nodes: Gauss-Legendre nodes for each reading, placed where its likelihood is. At least 2.
    """

    fading_mean: Float[Array, "#m"] = parameter(1 / 2, high=1)
    fading_variance: Float[Array, "#m"] = parameter(1 / 12)
    law: Law = eqx.field(default="uniform", static=True)
    nodes: int = eqx.field(default=32, static=True)

    def __check_init__(self) -> None:
        if self.law not in _LAWS:
            raise unknown("fading law", self.law, _LAWS)
        if self.nodes < 2:
            raise InputError(f"nodes must be at least 2, not {self.nodes}.")

    def init(self, prior: Gaussian, channels: int) -> None:
        Fading(self.fading_mean, self.fading_variance).init(prior, channels)

    def check_filter(self, filter: Assembly) -> None:
        if not isinstance(filter.sensor, Intact):
            raise InputError("The quadrature update models the fading itself: give it no sensor.")
        if self.law == "beta" and is_concrete(self):
            mean, variance = np.asarray(self.fading_mean), np.asarray(self.fading_variance)
            if not ((variance > 0) & (variance < mean * (1 - mean))).all():
                raise InputError("A Beta law needs 0 < fading_variance < mean (1 - mean).")

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        Fading().check_model(model, prior, u)
        if isinstance(model.R, jax.Array) and is_concrete(model.R) and np.triu(model.R, 1).any():
            raise InputError("The quadrature update needs independent channels: a diagonal R.")

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        def take(belief: tuple[Array, Array], channel: tuple) -> tuple[tuple, tuple]:
            (shift, P), (h, y, expected, noise, residual, present, mean, variance) = belief, channel
            cross = P @ h
            spread = jnp.maximum(h @ cross + residual, 0)
            reading = _Reading(y, expected + h @ shift, spread, noise)
            gamma, log_prior = self._nodes(reading, mean, variance)
            innovation, S = reading.given(gamma)
            exponent = log_prior - innovation**2 / (2 * S)
            peak = jax.lax.stop_gradient(exponent.max())
            weights = jnp.exp(exponent - peak) * jax.lax.rsqrt(2 * math.pi * S)
            loglik, weights = peak + jnp.log(weights.sum()), weights / weights.sum()
            pulls = gamma * innovation / S
            pull = weights @ pulls
            shrink = weights @ (gamma**2 / S - (pulls - pull) ** 2)
            belief = shift + cross * pull, linalg.symmetric(P - shrink * jnp.outer(cross, cross))
            miss, S = reading.given(mean)
            nis = miss**2 / (S + variance * (reading.m**2 + spread))
            return belief, (jnp.where(present, nis, 0), jnp.where(present, loglik, 0))

        sample, predicted = frame.measurement, frame.predicted
        mean = jnp.broadcast_to(self.fading_mean, sample.expected.shape)
        variance = jnp.broadcast_to(self.fading_variance, mean.shape)
        channels = (
            sample.H,
            sample.expected + sample.innovation,
            sample.expected,
            matrices.diagonal(sample.noise),
            jnp.zeros_like(mean) if sample.residual is None else jnp.diagonal(sample.residual),
            sample.present,
            mean,
            mean * (1 - mean) if self.law == "bernoulli" else variance,
        )
        start = jnp.zeros_like(predicted.mean), predicted.cov
        (shift, P), (nis, loglik) = linalg.sweep(take, start, channels)
        evidence = Evidence(nis.sum(), loglik.sum())
        return Correction(Gaussian(predicted.mean + shift, P), evidence=evidence)

    def _nodes(self, reading: _Reading, mean: Scalar, variance: Scalar) -> tuple[Array, Array]:
        """Factors, and the logarithm of the prior probability that each stands for."""
        limits = jnp.finfo(mean.dtype)
        if self.law == "bernoulli":
            chances = jnp.maximum(jnp.stack([1 - mean, mean]), limits.tiny)
            return jnp.arange(2, dtype=mean.dtype), jnp.log(chances)
        if self.law == "uniform":
            half = jnp.sqrt(jnp.maximum(3 * variance, limits.eps))
            gamma, widths = self._placed(reading, mean - half, mean + half)
            return gamma, jnp.log(widths / (2 * half))
        gamma, widths = self._placed(reading, jnp.zeros_like(mean), jnp.ones_like(mean))
        gamma, total = jnp.clip(gamma, limits.eps, 1 - limits.eps), mean * (1 - mean) / variance - 1
        a, b = mean * total, (1 - mean) * total
        density = (a - 1) * jnp.log(gamma) + (b - 1) * jnp.log1p(-gamma)
        return gamma, jnp.log(widths) + density + gammaln(total) - gammaln(a) - gammaln(b)

    def _placed(self, reading: _Reading, low: Scalar, high: Scalar) -> tuple[Array, Array]:
        """Nodes and weights, even in asinh(gamma sqrt(spread / noise)): dense where S is small."""
        scale = jax.lax.stop_gradient(jnp.sqrt(reading.spread / reading.noise + 1))
        first, last = (jnp.arcsinh(scale * end) for end in reading.window(low, high))
        places, weights = np.polynomial.legendre.leggauss(self.nodes)
        half = jnp.maximum((last - first) / 2, jnp.finfo(scale.dtype).eps)
        grown = jnp.exp(first + half * (1 + places.astype(scale.dtype)))
        sinh, cosh = (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
        return sinh / scale, half * weights.astype(scale.dtype) * cosh / scale


def quadrature(
    fading_mean: ArrayLike = 1 / 2,
    fading_variance: ArrayLike = 1 / 12,
    *,
    law: Law = "uniform",
    nodes: int = 32,
    moments: Moments | None = None,
) -> Filter:
    """A filter for fading sensors that uses the true likelihood of a reading, on any model.

    Given its factor γ, a reading y = γ h(x) + noise is Gaussian. Kalman's updates are averaged over
    the posterior of γ, one channel at a time. With k = P Hᵀ,

        S = γ² H P Hᵀ + R        t = γ (y − γ h) / S
        x ← x + k E[t]           P ← P − k kᵀ (E[γ² / S] − Var[t])

    It is ours, and from no paper. It beats `ftekf` when `law` is right, and loses to it when `law`
    is wrong, when there are outliers, or when it starts confidently from a wrong state.

    Args:
        fading_mean: Of the factors, from 0 to 1, for all channels or for each.
        fading_variance: Of the factors, at least 0. A Beta law needs it between 0 and mean (1 −
            mean), and a Bernoulli factor's follows from its mean.
        law: "uniform", "beta" or "bernoulli".
        nodes: Gauss-Legendre nodes for each reading, placed where its likelihood is. At least 2.
        moments: The moment rule, for an unscented or a cubature form. The default is Jacobians.
    """
    update = Quadrature(fading_mean, fading_variance, law, nodes)
    return Filter(moments=moments or Taylor(), update=update)
