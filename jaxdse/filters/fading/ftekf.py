"""Sensors that read y = gamma h(x) + v, with a random factor gamma for each channel and sample.

Wang, Wang, Sun, Dinavahi, Liang and Wang, Resilient Dynamic State Estimation for Multi-Machine
Power System With Partial Missing Measurements, 2024.
"""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Linearisation, Moments, Taylor
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Sensor
from jaxdse.filters.core.recursion import Filter
from jaxdse.numerics import matrices
from jaxdse.numerics.matrices import Diagonal


def scaled(signal: Linearisation, factors: Float[Array, "#m"]) -> Linearisation:
    """The linearisation of `factors * h`."""
    factors = jnp.broadcast_to(factors, signal.mean.shape)
    both = jnp.outer(factors, factors)
    return Linearisation(
        factors * signal.mean,
        matrices.scale_rows(signal.slope, factors),
        both * signal.cov,
        signal.cross * factors[None],
        None if signal.residual is None else both * signal.residual,
    )


def signal_var(signal: Linearisation, belief: Gaussian) -> Float[Array, " m"]:
    """The variance of each channel of h(x), without forming their covariance."""
    if signal.residual is None:
        return matrices.sandwich_diagonal(signal.slope, belief.cov)
    return jnp.diagonal(signal.cov)


class Fading(Sensor):
    """Factors γ of which only the mean μ and the variance s² are known.

        y = γ h(x) + noise    is taken as    μ h(x),  with the noise R + diag(s² E[h²])

    Wang, Wang, Sun, Dinavahi, Liang and Wang, *Resilient Dynamic State Estimation for Multi-Machine
    Power System With Partial Missing Measurements*, 2024.

    Args:
        fading_mean: μ, from 0 to 1, for all channels or for each. The defaults of μ and s² are
            those of a factor that is uniform from 0 to 1.
        fading_variance: s², at least 0, likewise.
        full_variance: Take E[h²] as E[h]² + Var[h]. The paper drops the second term.
    """

    fading_mean: Float[Array, "#m"] = parameter(1 / 2, high=1)
    fading_variance: Float[Array, "#m"] = parameter(1 / 12)
    full_variance: bool = eqx.field(default=True, static=True)

    def init(self, prior: Gaussian, channels: int) -> None:
        for name in ("fading_mean", "fading_variance"):
            if (shape := getattr(self, name).shape) not in ((), (channels,)):
                raise InputError(f"{name} has shape {shape}, but h returns shape ({channels},).")

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        if model.angles:
            raise InputError(
                "A wrapped angle cannot fade: the result would depend on its reference. "
                "Measure the phasor's real and imaginary parts instead."
            )

    def __call__(
        self, signal: Linearisation, R: Array | Diagonal, belief: Gaussian, u: PyTree
    ) -> tuple[Linearisation, Array | Diagonal]:
        power = signal.mean**2 + (signal_var(signal, belief) if self.full_variance else 0)
        noise = matrices.add_diagonal(R, self.fading_variance * power)
        return scaled(signal, self.fading_mean), noise


class KnownFading(Sensor):
    """Factors γ that are known for every sample.

        y = γ h(x) + noise,  with the covariance R

    Args:
        key: The factors are `u[key]`, of shape (T, m). A NaN among them loses its reading.
    """

    key: str = eqx.field(default="fading", static=True)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        if not (isinstance(u, Mapping) and self.key in u):
            raise InputError(f"This filter needs each sample's fading factors as u[{self.key!r}].")

    def __call__(
        self, signal: Linearisation, R: Array | Diagonal, belief: Gaussian, u: PyTree
    ) -> tuple[Linearisation, Array | Diagonal]:
        if u[self.key].shape != signal.mean.shape:
            raise InputError(
                f"A row of u[{self.key!r}] has shape {u[self.key].shape}, but h returns shape "
                f"{signal.mean.shape}."
            )
        # A lost factor spoils its own channel's reading, and stays out of every gradient.
        is_lost = jnp.isnan(u[self.key])
        faded = scaled(signal, jnp.where(is_lost, 0, u[self.key]))
        return dataclasses.replace(faded, mean=jnp.where(is_lost, jnp.nan, faded.mean)), R


def ftekf(
    fading_mean: ArrayLike = 1 / 2,
    fading_variance: ArrayLike = 1 / 12,
    *,
    moments: Moments | None = None,
) -> Filter:
    """The fault-tolerant EKF, for readings that fade by unknown factors.

    Each channel reads y = γ h(x) + noise, and only the mean μ and the variance s² of γ are known.
    The filter is an EKF on μ h with more noise. With M = diag(μ),

        R̃ = R + diag(s² h²)
        K = P⁻ Hᵀ M (M H P⁻ Hᵀ M + R̃)⁻¹
        x = x⁻ + K (y − M h)         P = (I − K M H) P⁻

    Wang, Wang, Sun, Dinavahi, Liang and Wang, *Resilient Dynamic State Estimation for Multi-Machine
    Power System With Partial Missing Measurements*, 2024.

    Args:
        fading_mean: μ, from 0 to 1, for all channels or for each. The defaults of μ and s² are
            those of a factor that is uniform from 0 to 1.
        fading_variance: s², at least 0, likewise.
        moments: The moment rule, for an unscented or a cubature form. The default is Jacobians.
    """
    sensor = Fading(fading_mean, fading_variance, full_variance=False)
    return Filter(moments=moments or Taylor(), sensor=sensor)


def ftekf_repaired(
    fading_mean: ArrayLike = 1 / 2,
    fading_variance: ArrayLike = 1 / 12,
    *,
    moments: Moments | None = None,
) -> Filter:
    """`ftekf` with the part of the fading's noise that the paper drops.

        R̃ = R + diag(s² (h² + diag(H P⁻ Hᵀ)))

    The added term matters when P is large, as at a cold start. The repair is ours, to Wang, Wang,
    Sun, Dinavahi, Liang and Wang, *Resilient Dynamic State Estimation for Multi-Machine Power
    System With Partial Missing Measurements*, 2024.

    Args:
        fading_mean: μ, from 0 to 1, for all channels or for each. The defaults of μ and s² are
            those of a factor that is uniform from 0 to 1.
        fading_variance: s², at least 0, likewise.
        moments: The moment rule, for an unscented or a cubature form. The default is Jacobians.
    """
    return Filter(moments=moments or Taylor(), sensor=Fading(fading_mean, fading_variance))
