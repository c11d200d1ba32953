"""Kalman's update."""

import math

from jaxtyping import PyTree

from jaxdse.filters.core.beliefs import Factored, keeps_roots
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.places import Correction, Evidence, Frame, Update
from jaxdse.numerics.conditioning import condition
from jaxdse.numerics.square_roots import condition_root


def conditioned(predicted: Gaussian, measurement: Measurement) -> tuple[Gaussian, Evidence]:
    """Kalman's estimate, and how well the sample was foreseen."""
    R = measurement.noise if measurement.residual is None else measurement.R
    sample = measurement.slope, R, measurement.innovation
    belief: Gaussian
    if isinstance(predicted, Factored):
        shift, root, nis, logdet = condition_root(predicted.root, *sample)
        belief = Factored(predicted.mean + shift, root, predicted.rounding)
    else:
        shift, cov, nis, logdet = condition(predicted.cov, *sample)
        belief = Gaussian(predicted.mean + shift, cov)
    channels = measurement.present.sum(dtype=nis.dtype)
    loglik = -(nis + logdet + channels * math.log(2 * math.pi)) / 2
    return belief, Evidence(nis, loglik)


def kalman(predicted: Gaussian, measurement: Measurement) -> Gaussian:
    """Kalman's update, for use inside a rule of your own.

        S = H P⁻ Hᵀ + R      K = P⁻ Hᵀ S⁻¹
        x = x⁻ + K v         P = (I − K H) P⁻

    Args:
        predicted: The belief before the sample, such as `frame.predicted`.
        measurement: The sample, such as `frame.measurement` or a reweighted copy of it.
    """
    return conditioned(predicted, measurement)[0]


@keeps_roots
class Kalman(Update):
    """The linear update of least variance.

        S = H P⁻ Hᵀ + R      K = P⁻ Hᵀ S⁻¹
        x = x⁻ + K v         P = (I − K H) P⁻

    Kalman, *A New Approach to Linear Filtering and Prediction Problems*, 1960.
    """

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        belief, evidence = conditioned(frame.predicted, frame.measurement)
        return Correction(belief, evidence=evidence)
