"""ARCKF with standardised rows, an honest covariance, and a way to tell who is at fault.

docs/methods/outliers.md gives each departure from the paper and its reason.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from jaxdse.filters.core.kalman import conditioned
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.moments import Cubature, Moments
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.robust.arckf import CHI_SQUARE
from jaxdse.filters.robust.regression import Column, Regression, Rows
from jaxdse.filters.robust.reweighting import LEAST_THRESHOLD, check_iterations, standardised, taper
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.medians import middle_pair

THRESHOLD = math.sqrt(CHI_SQUARE)  # 2.716
_DISAGREEMENT = 2.0  # deviations, at which a channel half speaks against the prediction
_TIED_DISAGREEMENT, _GROSS = 3.0, 15.0  # deviations
_PATIENCE = 10  # frames, in which doubt can grow from none to full
_SETTLING = 2  # passes, before a residual says whether its reading can be fitted


class RepairedGM(Update):
    """A GM update that withstands bad readings and bad predictions, and finds a lost track again.

    The sample and the prediction form one whitened regression z = C Δ, with the residuals r. The
    projection statistics PS compare standardised innovations, and the predicted steps that the
    sample takes back. With the doubt q that the track is lost,

        w = min(1, d² / PS²)                w′ = w + (1 − w) q⁸
        f = min(1, 4 d² / ((1 − q) r²))     for a reading, and else 1
        Ω = diag(min(1, λ w′ f / |r|))
        Δ = (Cᵀ Ω C)⁻¹ Cᵀ Ω z               P = (Cᵀ Ω C)⁻¹

    docs/methods/outliers.md gives every step and its reason.

    It reports each row's final weight as `weights` and `prediction_weights`, and its `doubt` of the
    track, from 0 to 1. It is our repair of `GM`.

    Args:
        huber_lambda: λ, where the loss turns linear, in deviations. At least 0.001.
        projection_threshold: d, how far out a row may lie before it loses weight, in deviations. At
            least 0.001.
        dispute: Distrust a predicted step that the sample takes back.
        recover: Widen the prediction, and heed the sensors again, while most of them disagree.
        redescend: Let go of a reading that the fit leaves far behind.
        iterations: Passes of reweighted least squares, at least 1.
    """

    huber_lambda: Scalar = parameter(1.5, low=LEAST_THRESHOLD)
    projection_threshold: Scalar = parameter(THRESHOLD, low=LEAST_THRESHOLD)
    dispute: bool = eqx.field(default=True, static=True, kw_only=True)
    recover: bool = eqx.field(default=True, static=True, kw_only=True)
    redescend: bool = eqx.field(default=True, static=True, kw_only=True)
    iterations: int = eqx.field(default=6, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_iterations(self.iterations)

    def init(self, prior: Gaussian, channels: int) -> tuple[Column, Scalar]:
        # No sample has confirmed the prior yet, so it may be doubted at once.
        return Column.blank(prior, channels), jnp.ones((), prior.mean.dtype)

    def __call__(self, frame: Frame, memory: tuple[Column, Scalar]) -> Correction:
        (column, doubt), predicted, sample = memory, frame.predicted, frame.measurement
        plain, evidence = conditioned(predicted, sample)
        disputed, refuted = self.dispute * self._bad_steps(frame, plain, evidence.nis)
        doubt = self.recover * jnp.minimum(_dissent(sample, predicted), doubt + 1 / _PATIENCE)
        widened = Gaussian(predicted.mean, (1 + doubt) * (predicted.cov + jnp.diag(refuted**2)))

        regression = Regression.of(widened, _with_residual_as_noise(sample))
        variances = jnp.diagonal(predicted.cov)
        steps = disputed * linalg.reciprocal(linalg.root(variances))
        rows = jnp.concatenate([standardised(sample, widened), steps])
        outlyingness, column = column.beside(rows, regression.present, least_spread=1.0)
        trust = taper((outlyingness / self.projection_threshold) ** 2)
        belief, weights = self._minimise(regression, trust, doubt)

        used = regression.loosened(weights)
        kept = jnp.where(variances > 0, variances * linalg.reciprocal(jnp.diagonal(used.cov)), 1)
        report = {"weights": regression.split(weights)[0], "prediction_weights": kept}
        return Correction(belief, (column, doubt), report | {"doubt": doubt}, evidence, used)

    def _bad_steps(self, frame: Frame, plain: Gaussian, nis: Scalar) -> Float[Array, "2 n"]:
        """The part of each state's predicted step that the sample takes back, in two strengths.

        It is disputed if an error in that state would explain much of the innovation, and refuted
        if it would explain all. `plain` is Kalman's estimate, which gives H' S^-1 v and H' S^-1 H
        without any m x m matrix.
        """
        predicted = frame.predicted
        precision = linalg.inverse(predicted.cov)
        score = precision @ (plain.mean - predicted.mean)
        information = matrices.sandwich_diagonal(precision, predicted.cov - plain.cov)
        excess = -score * linalg.reciprocal(jnp.maximum(information, 0))
        explained = jnp.minimum(-score * excess, nis)
        against = self.projection_threshold**2 + jnp.stack([0 * explained, nis - explained])
        odds = (explained[None] / against) ** 2
        step = predicted.mean - frame.previous.mean
        taken_back = jnp.clip(excess, jnp.minimum(step, 0), jnp.maximum(step, 0))
        return odds / (1 + odds) * taken_back[None]

    def _minimise(
        self, regression: Regression, trust: Rows, doubt: Scalar
    ) -> tuple[Gaussian, Rows]:
        """Iteratively reweighted least squares, from the prediction."""
        is_reading = np.arange(len(trust)) < len(regression.sample.innovation)
        strictness = self.redescend * jnp.where(is_reading, 1 - doubt, 0)
        restored = trust + (1 - trust) * doubt**8  # only near full doubt

        def again(last: tuple[Gaussian, Rows], is_settled: Array) -> tuple[tuple, None]:
            misfits = regression.misfits(last[0].mean)
            # At first a vague prediction leaves even a good reading far behind.
            suspicion = strictness * jnp.where(is_settled, 1, 1 - trust)
            fit = taper(suspicion * (misfits / (2 * self.projection_threshold)) ** 2)
            weights = taper(misfits / (restored * fit) / self.huber_lambda)
            return (regression.solve(weights), weights), None

        first = regression.predicted, jnp.ones_like(trust)
        return linalg.sweep(again, first, np.arange(self.iterations) >= _SETTLING)[0]


def _dissent(sample: Measurement, predicted: Gaussian) -> Scalar:
    """Near one if the channels speak against the prediction, else near zero.

    More than half of them always do. Exactly half do unless one is grossly out: a track drifts
    off by degrees, and a sensor fails at once.
    """

    def beyond(square: Scalar, deviations: float) -> Scalar:
        return 1 - 1 / (1 + (square / deviations**2) ** 3)

    squares = standardised(sample, predicted) ** 2
    majority, half = middle_pair(squares, sample.present)
    tie = beyond(half, _TIED_DISAGREEMENT) * (1 - beyond(squares.max(), _GROSS))
    return jnp.maximum(beyond(majority, _DISAGREEMENT), tie)


def _with_residual_as_noise(sample: Measurement) -> Measurement:
    """Only its diagonal, through which one channel's outlier cannot leak into another."""
    if sample.residual is None:
        return sample
    noise = matrices.add_diagonal(sample.noise, jnp.diagonal(sample.residual))
    return dataclasses.replace(sample, noise=noise)


def arckf_repaired(
    huber_lambda: ScalarLike = 1.5,
    projection_threshold: ScalarLike = THRESHOLD,
    *,
    moments: Moments | None = None,
) -> Filter:
    """The robust filter to try first: `arckf`, mended where it loses to the plain CKF.

    The sample and the prediction form one whitened regression z = C Δ, with the residuals r. The
    projection statistics PS compare standardised innovations, and the predicted steps that the
    sample takes back. With the doubt q that the track is lost,

        w = min(1, d² / PS²)                w′ = w + (1 − w) q⁸
        f = min(1, 4 d² / ((1 − q) r²))     for a reading, and else 1
        Ω = diag(min(1, λ w′ f / |r|))
        Δ = (Cᵀ Ω C)⁻¹ Cᵀ Ω z               P = (Cᵀ Ω C)⁻¹

    docs/methods/outliers.md gives every step and its reason.

    Both thresholds are in standard deviations, so the result does not depend on any unit. The
    repair is ours, to Wang, Sun, Dinavahi, Cao and Hou, *Adaptive Robust Cubature Kalman Filter for
    Power System Dynamic State Estimation Against Outliers*, 2019.

    Args:
        huber_lambda: λ, where the loss turns linear, in deviations. At least 0.001.
        projection_threshold: d, how far out a row may lie before it loses weight, in deviations. At
            least 0.001.
        moments: The moment rule. The default is cubature points.
    """
    update = RepairedGM(huber_lambda, projection_threshold)
    return Filter(moments=moments or Cubature(), update=update)
