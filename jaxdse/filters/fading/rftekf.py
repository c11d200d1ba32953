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
    """The factors `u[key]` in the innovation, and only their statistics in the gain.

    With B = H P H' and M = diag(mean), the paper's gain is P H' M (E[gamma gamma'] o B + R)^-1.
    That is Kalman's for the slope M H and the noise R + variance diag(B).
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
    """The resilient fault-tolerant EKF of Wang et al. (2024).

    It needs every realised factor, as `u["fading"]` of shape (T, m), and owes its lead over
    `ftekf` to that knowledge.
    """
    sensor = StampedFading(fading_mean=fading_mean, fading_variance=fading_variance)
    return Filter(moments=moments or Taylor(), sensor=sensor)


def rftekf_repaired(*, moments: Moments | None = None) -> Filter:
    """`rftekf` with the realised factors in the gain too: the EKF of y = gamma h(x) + v."""
    return Filter(moments=moments or Taylor(), sensor=KnownFading())
