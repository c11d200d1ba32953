"""Updates that trust the prediction, and give an unlikely reading less weight.

Each reports `weights`: for every channel, the factor by which its noise variance was divided.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar, ScalarLike

from jaxdse._errors import InputError
from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.kalman import kalman
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.moments import Cubature, Moments
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.numerics import linalg, matrices

LEAST_THRESHOLD = 1e-3  # at zero, every weight is 0 / 0


def taper(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """min(1, 1 / ratio), with a finite gradient at zero."""
    return 1 / jnp.maximum(ratio, 1)


def standardised(sample: Measurement, belief: Gaussian) -> Float[Array, " m"]:
    """Each innovation in its own standard deviations."""
    return sample.innovation / jnp.sqrt(sample.innovation_var(belief))


def check_iterations(iterations: int) -> None:
    if iterations < 1:
        raise InputError(f"iterations must be at least 1, not {iterations}.")


class Reweighting(Update):
    """Kalman's update, with each sensor's variance divided by a weight."""

    @abc.abstractmethod
    def weights(self, predicted: Gaussian, sample: Measurement) -> Float[Array, " m"]: ...

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        sample = frame.measurement
        weights = jnp.where(sample.present, self.weights(frame.predicted, sample), 1)
        belief = kalman(frame.predicted, sample.reweighted(weights))
        return Correction(belief, diagnostics={"weights": weights})


@keeps_roots
class Huber(Reweighting):
    """Kalman's update, with less weight for a reading that lies far from its prediction.

    Each channel's variance in R is divided by its weight, which is reported in `weights`:

        wᵢ = min(1, λ √Sᵢᵢ / |vᵢ|)

    The weight is that of Huber, *Robust Estimation of a Location Parameter*, 1964.

    Args:
        huber_lambda: λ, in standard deviations of the innovation. At least 0.001.
    """

    huber_lambda: Scalar = parameter(1.5, low=LEAST_THRESHOLD)

    def weights(self, predicted: Gaussian, sample: Measurement) -> Float[Array, " m"]:
        """What each channel's variance is divided by."""
        return taper(jnp.abs(standardised(sample, predicted)) / self.huber_lambda)


@keeps_roots
class Gate(Reweighting):
    """Kalman's update, without the readings that lie too far from their prediction.

    This is the textbook validation gate. Each channel's weight is reported in `weights`:

        wᵢ = 1 if |vᵢ| ≤ g √Sᵢᵢ, and otherwise 0

    Args:
        gate_width: g, in standard deviations of the innovation, at least 0. It has no gradient.
    """

    gate_width: Scalar = parameter(3.0)

    def weights(self, predicted: Gaussian, sample: Measurement) -> Float[Array, " m"]:
        """What each channel's variance is divided by."""
        inside = jnp.abs(standardised(sample, predicted)) <= self.gate_width
        return inside.astype(sample.innovation.dtype)


@keeps_roots
class WeightedLikelihood(Reweighting):
    """Kalman's update, with one weight for the whole sample.

    R is divided by the weight, which is reported in `weights`:

        w = 1 / (1 + vᵀ R⁻¹ v / c²)

    Duran-Martin et al., *Outlier-robust Kalman Filtering through Generalised Bayes*, 2024.

    Args:
        wolf_c: c, the distance at which a sample has half its weight, in standard deviations of the
            sensors' noise. At least 0.001.
    """

    wolf_c: Scalar = parameter(4.0, low=LEAST_THRESHOLD)

    def weights(self, predicted: Gaussian, sample: Measurement) -> Float[Array, " m"]:
        """What each channel's variance is divided by."""
        v, R = sample.innovation, sample.noise
        if isinstance(R, matrices.Diagonal):
            distance = v**2 @ linalg.reciprocal(R.diagonal)
        else:
            distance = linalg.mahalanobis(R, v)
        return jnp.full_like(v, 1 / (1 + distance / self.wolf_c**2))


@keeps_roots
class StudentT(Reweighting):
    """Variational Bayes for independent Student-t noises, whose squared scales are R's diagonal.

    From w = 1, it alternates Kalman's update, in which each variance in R is divided by its weight,
    with

        wᵢ = (ν + 1) / (ν + E[eᵢ²] / Rᵢᵢ)

    where e is what the new estimate leaves of the reading. It reports the last `weights`. For the
    method, see Agamennoni, Nieto and Nebot, *Approximate Inference in State-Space Models With
    Heavy-Tailed Noise*, 2012.

    Args:
        degrees: ν, the degrees of freedom, at least 0.001. Fewer mean heavier tails.
        iterations: How many updates are made, at least 1.
    """

    degrees: Scalar = parameter(4.0, low=LEAST_THRESHOLD)
    iterations: int = eqx.field(default=5, static=True)

    def __check_init__(self) -> None:
        check_iterations(self.iterations)

    def weights(self, predicted: Gaussian, sample: Measurement) -> Float[Array, " m"]:
        """What each channel's variance is divided by."""
        precision = linalg.reciprocal(matrices.diagonal(sample.noise))

        def again(weights: Array, _: None) -> tuple[Array, None]:
            belief = kalman(predicted, sample.reweighted(weights))
            left = sample.innovation - matrices.times(sample.slope, belief.mean - predicted.mean)
            squared = left**2 + matrices.sandwich_diagonal(sample.slope, belief.cov)
            return 1 / (1 + (squared * precision - 1) / (self.degrees + 1)), None

        return linalg.sweep(again, jnp.ones_like(precision), None, self.iterations - 1)[0]


def huber(huber_lambda: ScalarLike = 1.5, *, moments: Moments | None = None) -> Filter:
    """The CKF, with Huber's weight on each channel. An outlier's pull is bounded, but not zero.

    Each channel's variance in R is divided by its weight, which is reported in `weights`:

        wᵢ = min(1, λ √Sᵢᵢ / |vᵢ|)

    The weight is that of Huber, *Robust Estimation of a Location Parameter*, 1964.

    Args:
        huber_lambda: λ, in standard deviations of the innovation. At least 0.001.
        moments: The moment rule. The default is cubature points.
    """
    return Filter(moments=moments or Cubature(), update=Huber(huber_lambda))


def gated(gate_width: ScalarLike = 3.0, *, moments: Moments | None = None) -> Filter:
    """The CKF, dropping each reading that lies too far from its prediction.

    This is the textbook validation gate. Each channel's weight is reported in `weights`:

        wᵢ = 1 if |vᵢ| ≤ g √Sᵢᵢ, and otherwise 0

    Once it has lost track it drops the good readings too, and may never find it again.

    Args:
        gate_width: g, in standard deviations of the innovation, at least 0. It has no gradient.
        moments: The moment rule. The default is cubature points.
    """
    return Filter(moments=moments or Cubature(), update=Gate(gate_width))


def wolf(wolf_c: ScalarLike = 4.0, *, moments: Moments | None = None) -> Filter:
    """The CKF with a weighted likelihood, whose weight is the inverse multiquadric.

    R is divided by the weight, which is reported in `weights`:

        w = 1 / (1 + vᵀ R⁻¹ v / c²)

    Duran-Martin et al., *Outlier-robust Kalman Filtering through Generalised Bayes*, 2024.

    Args:
        wolf_c: c, the distance at which a sample has half its weight, in standard deviations of the
            sensors' noise. At least 0.001.
        moments: The moment rule. The default is cubature points.
    """
    return Filter(moments=moments or Cubature(), update=WeightedLikelihood(wolf_c))


def student_t(
    degrees: ScalarLike = 4.0, iterations: int = 5, *, moments: Moments | None = None
) -> Filter:
    """The CKF for heavy-tailed sensors and a trusted model, by variational Bayes.

    From w = 1, it alternates Kalman's update, in which each variance in R is divided by its weight,
    with

        wᵢ = (ν + 1) / (ν + E[eᵢ²] / Rᵢᵢ)

    where e is what the new estimate leaves of the reading. It reports the last `weights`. For the
    method, see Agamennoni, Nieto and Nebot, *Approximate Inference in State-Space Models With
    Heavy-Tailed Noise*, 2012.

    Args:
        degrees: ν, the degrees of freedom, at least 0.001. Fewer mean heavier tails.
        iterations: How many updates are made, at least 1.
        moments: The moment rule. The default is cubature points.
    """
    return Filter(moments=moments or Cubature(), update=StudentT(degrees, iterations))
