"""The adaptive robust cubature Kalman filter as published. Numbers are those of its equations.

Wang, Sun, Dinavahi, Cao and Hou, Adaptive Robust Cubature Kalman Filter for Power System Dynamic
State Estimation Against Outliers, 2019.
"""

import dataclasses
import math
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jaxdse._errors import unknown
from jaxdse.filters.core.kalman import kalman
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.moments import Cubature, Moments, Unscented
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.robust.regression import Column, Regression, Rows
from jaxdse.filters.robust.reweighting import LEAST_THRESHOLD, check_iterations, taper
from jaxdse.numerics import linalg
from jaxdse.numerics.matrices import Diagonal
from jaxdse.numerics.medians import MAD_TO_SD, median

CHI_SQUARE = -2 * math.log(1 - 0.975)  # the 97.5 % point with two degrees of freedom: 7.378
_SMALL_SAMPLE = 1.129  # the paper's b_m, which it leaves open. This suits eight rows.
Covariance = Literal["switched", "influence", "kalman", "weighted"]


class GM(Update):
    """The generalised maximum-likelihood update of `arckf`, with a switch on each piece.

    The sample and the prediction are stacked and whitened into one regression z = C Δ for the
    correction Δ. A row's projection statistic PS says how far it lies from the others. With Huber's
    loss ρ, the residuals r = z − C Δ and their robust scale s,

        w = min(1, d² / PS²)
        Δ minimises Σ w² ρ(r / (s w))
        P = μ (CᵀC)⁻¹ Cᵀ diag(w²) C (CᵀC)⁻¹

    P is Kalman's unless a row is flagged, by a PS over 7.378. The factor μ follows from λ.

    It reports each row's final weight as `weights` and `prediction_weights`, and whether a row was
    flagged as `flagged`.

    Wang, Sun, Dinavahi, Cao and Hou, *Adaptive Robust Cubature Kalman Filter for Power System
    Dynamic State Estimation Against Outliers*, 2019. Numbers in brackets are its equations.

    Args:
        huber_lambda: λ, where Huber's loss turns linear, in robust deviations. At least 0.001.
            Infinity leaves least squares.
        projection_threshold: d, how far out a row may lie before it loses weight, in robust
            deviations. At least 0.001. Infinity gives every row the weight one.
        flagged_only: Apply w (30) only to the flagged rows.
        robust_scale: Measure residuals against their median. If false, s is one.
        covariance: "switched" is (37): "influence", which is the P above (36), in a flagged frame,
            and else "kalman". "weighted" is that of the last weighted regression.
        tolerance: The iteration stops at a step this small, in the units of the states.
        iterations: It stops after this many steps at the latest. At least 1.
    """

    huber_lambda: Scalar = parameter(1.5, low=LEAST_THRESHOLD)
    projection_threshold: Scalar = parameter(1.5, low=LEAST_THRESHOLD)
    flagged_only: bool = eqx.field(default=False, static=True, kw_only=True)
    robust_scale: bool = eqx.field(default=True, static=True, kw_only=True)
    covariance: Covariance = eqx.field(default="switched", static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-2, static=True, kw_only=True)
    iterations: int = eqx.field(default=10, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_iterations(self.iterations)
        if self.covariance not in get_args(Covariance):
            raise unknown("covariance", self.covariance, get_args(Covariance))

    def init(self, prior: Gaussian, channels: int) -> Column:
        return Column.blank(prior, channels)

    def __call__(self, frame: Frame, memory: Column) -> Correction:
        predicted, sample = frame.predicted, frame.measurement
        regression = Regression.of(predicted, _independent(sample))
        column = jnp.concatenate([sample.innovation, predicted.mean])  # (28)
        outlyingness, memory = memory.beside(column, regression.present)
        is_outlier = outlyingness > CHI_SQUARE
        trust = taper((outlyingness / self.projection_threshold) ** 2)  # (30)
        if self.flagged_only:
            trust = jnp.where(is_outlier, trust, 1)

        belief, weights = self._minimise(regression, trust)
        plain = kalman(predicted, sample).cov
        influence = _influence_cov(regression, trust, self.huber_lambda)
        covariances = {
            "switched": jnp.where(is_outlier.any(), influence, plain),
            "influence": influence,
            "kalman": plain,
            "weighted": belief.cov,
        }
        of_sample, of_prediction = regression.split(weights)
        report = {"weights": of_sample, "prediction_weights": of_prediction}
        belief = Gaussian(belief.mean, covariances[self.covariance])
        return Correction(belief, memory, report | {"flagged": is_outlier.any()})

    def _minimise(self, regression: Regression, trust: Rows) -> tuple[Gaussian, Rows]:
        """Iteratively reweighted least squares (35), from the prediction."""

        def again(last: tuple, _: None) -> tuple[tuple, None]:
            belief, _weights, is_done = last
            misfits = regression.misfits(belief.mean)
            scale = MAD_TO_SD * _SMALL_SAMPLE * median(misfits, regression.present)
            # With fewer readings than states, most residuals start at zero.
            scale = jnp.where((scale > 0) & self.robust_scale, scale, 1)
            weights = taper(misfits / (scale * trust) / self.huber_lambda)
            fitted = regression.solve(weights)
            new = fitted, weights, jnp.abs(fitted.mean - belief.mean).max() <= self.tolerance
            return jax.tree.map(lambda a, b: jnp.where(is_done, a, b), last, new), None

        first = regression.predicted, jnp.ones_like(trust), jnp.array(False)
        return linalg.sweep(again, first, None, self.iterations)[0][:2]


def _independent(sample: Measurement) -> Measurement:
    """Correlated channels are whitened by the Cholesky factor of their noise (26)."""
    if isinstance(sample.noise, Diagonal):
        return sample
    chol_noise = linalg.cholesky(sample.noise)
    return dataclasses.replace(
        sample,
        innovation=linalg.solve_lower(chol_noise, sample.innovation),
        slope=linalg.solve_lower(chol_noise, sample.H),
        noise=Diagonal(jnp.ones_like(sample.innovation)),
    )


def huber_variance(huber_lambda: ScalarLike) -> Scalar:
    """E[psi^2] / E[psi']^2 for Gaussian residuals: the paper's mu, which is 1.037 at 1.5."""
    corner = jnp.minimum(huber_lambda, 10.0)  # beyond it there is no tail left
    inside = jax.lax.erf(corner / math.sqrt(2))
    density = jnp.exp(-(corner**2) / 2) / math.sqrt(2 * math.pi)
    return (inside - 2 * corner * density + corner**2 * (1 - inside)) / inside**2


def _influence_cov(
    regression: Regression, trust: Rows, huber_lambda: Scalar
) -> Float[Array, "n n"]:
    """mu (C'C)^-1 C' diag(trust^2) C (C'C)^-1 (36)."""
    unweighted = kalman(regression.predicted, regression.sample).cov
    influence = trust[:, None] * regression.design_times(unweighted)
    return huber_variance(huber_lambda) * linalg.symmetric(influence.T @ influence)


def arckf(
    huber_lambda: ScalarLike = 1.5,
    projection_threshold: ScalarLike = 1.5,
    *,
    moments: Moments | None = None,
) -> Filter:
    """The adaptive robust cubature Kalman filter, as published.

    The sample and the prediction are stacked and whitened into one regression z = C Δ for the
    correction Δ. A row's projection statistic PS says how far it lies from the others. With Huber's
    loss ρ, the residuals r = z − C Δ and their robust scale s,

        w = min(1, d² / PS²)
        Δ minimises Σ w² ρ(r / (s w))
        P = μ (CᵀC)⁻¹ Cᵀ diag(w²) C (CᵀC)⁻¹

    P is Kalman's unless a row is flagged, by a PS over 7.378. The factor μ follows from λ.

    It compares innovations with raw states, so its result depends on their units, and it becomes
    surer of itself when it meets an outlier. For your own data, use `arckf_repaired`.

    Wang, Sun, Dinavahi, Cao and Hou, *Adaptive Robust Cubature Kalman Filter for Power System
    Dynamic State Estimation Against Outliers*, 2019.

    Args:
        huber_lambda: λ, where Huber's loss turns linear, in robust deviations. At least 0.001.
            Infinity leaves least squares.
        projection_threshold: d, how far out a row may lie before it loses weight, in robust
            deviations. At least 0.001. Infinity gives every row the weight one.
        moments: The moment rule. The default is cubature points that are not drawn again after Q.
    """
    update = GM(huber_lambda, projection_threshold)
    return Filter(moments=moments or Cubature(redraw=False), update=update)


def gm_ukf(huber_lambda: ScalarLike = 1.5, projection_threshold: ScalarLike = 1.5) -> Filter:
    """The generalised maximum-likelihood UKF, which the paper of `arckf` compares itself with.

    It is `arckf` with unscented points, weights w on the flagged rows only, and in every frame

        P = μ (CᵀC)⁻¹ Cᵀ diag(w²) C (CᵀC)⁻¹

    Zhao and Mili, *Robust Unscented Kalman Filter for Power System Dynamic State Estimation With
    Unknown Noise Statistics*, 2019. It is rebuilt from its description in Wang et al. (2019), not
    from the original.

    Args:
        huber_lambda: λ, where Huber's loss turns linear, in robust deviations. At least 0.001.
            Infinity leaves least squares.
        projection_threshold: d, how far out a row may lie before it loses weight, in robust
            deviations. At least 0.001. Infinity gives every row the weight one.
    """
    update = GM(huber_lambda, projection_threshold, flagged_only=True, covariance="influence")
    return Filter(moments=Unscented(kappa=None), update=update)
