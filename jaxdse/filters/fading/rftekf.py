"""Filters that are told each sample's fading factors.

Wang et al., Resilient Smart Power Grid Synchronization Estimation Method for System Resilience
with Partial Missing Measurements, 2024.
"""

import dataclasses

from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Linearisation, Moments, Taylor
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.fading.ftekf import Fading, KnownFading, scaled, signal_var
from jaxdse.numerics import matrices
from jaxdse.numerics.matrices import Diagonal


class StampedFading(KnownFading):
    """The realised factors γ in the innovation, and only their statistics in the gain.

    With M = diag(μ) and B = H P⁻ Hᵀ, the paper's gain is Kalman's for the slope M H and more noise:

        v = y − γ h        K = P⁻ Hᵀ M (M B M + diag(s² diag(B)) + R)⁻¹

    Wang et al., *Resilient Smart Power Grid Synchronization Estimation Method for System Resilience
    with Partial Missing Measurements*, 2024.

    Args:
        key: The factors are `u[key]`, of shape (T, m).
        fading_mean: μ, from 0 to 1, for all channels or for each. The defaults of μ and s² are
            those of a factor that is uniform from 0 to 1.
        fading_variance: s², at least 0, likewise.
    """

    fading_mean: Float[Array, "#m"] = parameter(1 / 2, high=1)
    fading_variance: Float[Array, "#m"] = parameter(1 / 12)

    def init(self, prior: Gaussian, channels: int) -> None:
        Fading(self.fading_mean, self.fading_variance).init(prior, channels)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        Fading().check_model(model, prior, u)
        super().check_model(model, prior, u)

    def __call__(
        self, signal: Linearisation, R: Array | Diagonal, belief: Gaussian, u: PyTree
    ) -> tuple[Linearisation, Array | Diagonal]:
        realised, _ = super().__call__(signal, R, belief, u)
        noise = matrices.add_diagonal(R, self.fading_variance * signal_var(signal, belief))
        return dataclasses.replace(scaled(signal, self.fading_mean), mean=realised.mean), noise


def rftekf(
    fading_mean: ArrayLike = 1 / 2,
    fading_variance: ArrayLike = 1 / 12,
    *,
    moments: Moments | None = None,
) -> Filter:
    """The resilient fault-tolerant EKF, for readings that fade by known factors.

    It needs every realised factor γ, as `u["fading"]` of shape (T, m), and owes its lead over
    `ftekf` to that knowledge. The gain uses only their mean μ and variance s². With M = diag(μ) and
    B = H P⁻ Hᵀ,

        S = M B M + diag(s² diag(B)) + R       K = P⁻ Hᵀ M S⁻¹
        x = x⁻ + K (y − γ h)                   P = P⁻ − K S Kᵀ

    Wang et al., *Resilient Smart Power Grid Synchronization Estimation Method for System Resilience
    with Partial Missing Measurements*, 2024.

    Args:
        fading_mean: μ, from 0 to 1, for all channels or for each. The defaults of μ and s² are
            those of a factor that is uniform from 0 to 1.
        fading_variance: s², at least 0, likewise.
        moments: The moment rule, for an unscented or a cubature form. The default is Jacobians.
    """
    sensor = StampedFading(fading_mean=fading_mean, fading_variance=fading_variance)
    return Filter(moments=moments or Taylor(), sensor=sensor)


def rftekf_repaired(*, moments: Moments | None = None) -> Filter:
    """`rftekf` with the realised factors in the gain too, which makes it the EKF on γ h.

    It reads them from `u["fading"]`, of shape (T, m). With G = diag(γ),

        S = G H P⁻ Hᵀ G + R          K = P⁻ Hᵀ G S⁻¹
        x = x⁻ + K (y − G h)         P = P⁻ − K S Kᵀ

    The repair is ours, to Wang et al., *Resilient Smart Power Grid Synchronization Estimation
    Method for System Resilience with Partial Missing Measurements*, 2024.

    Args:
        moments: The moment rule, for an unscented or a cubature form. The default is Jacobians.
    """
    return Filter(moments=moments or Taylor(), sensor=KnownFading())
