"""Updates that keep Kalman's estimate and enlarge its covariance, to bound the worst error."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from jaxdse.filters.core.kalman import conditioned
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.arrays import floats

_RHO = 0.98  # the paper's equation 26


class HInfinity(Update):
    """Kalman's estimate, with a covariance that is enlarged to bound the worst error.

    After Kalman's update,

        P ← (P⁻¹ − I / λ²)⁻¹

    No such filter exists unless λ exceeds Kalman's deviation in every direction. A run then stops,
    with the status of an update that is not finite. It is a comparator in Wang, Sun and Dinavahi,
    *Robust Forecasting-Aided State Estimation for Power System Against Uncertainties*, 2020.

    Args:
        h_infinity_lambda: λ, the attenuation level, in the states' units. It must exceed every
            deviation in P.
    """

    h_infinity_lambda: Scalar = parameter(1.0)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        belief, evidence = conditioned(frame.predicted, frame.measurement)
        P = belief.cov
        margin = matrices.add_diagonal(-P, jnp.full(len(P), self.h_infinity_lambda**2))
        excess = linalg.solve_lower(linalg.cholesky(matrices.dense(margin)), P)
        return Correction(Gaussian(belief.mean, P + excess.T @ excess), evidence=evidence)


class Observed(NamedTuple):
    """The running covariance of the innovations."""

    cov: Float[Array, "m m"]
    started: Bool[Array, ""]


class SwitchedHInfinity(Update):
    """Kalman's estimate, with a covariance that is reset when the innovations grow too large.

    With C the observed covariance of the innovations, and t the threshold,

        C ← (0.98 C + v vᵀ) / 1.98
        P = Kalman's, if S − t C is positive definite, and otherwise φ² I

    The diagnostic `reset` marks the second case. These are equations 23 to 27, in which λ cancels,
    of Wang, Sun and Dinavahi, *Robust Forecasting-Aided State Estimation for Power System Against
    Uncertainties*, 2020.

    Args:
        h_infinity_phi: φ, the bound on each state's deviation, in the states' units. At least 0.
        switch_threshold: t, without a unit. It has no gradient, so it can be set but not tuned.
    """

    h_infinity_phi: Scalar = parameter(0.01)
    switch_threshold: Scalar = eqx.field(default=1.0, converter=floats)

    def init(self, prior: Gaussian, channels: int) -> Observed:
        return Observed(jnp.zeros((channels, channels), prior.cov.dtype), jnp.array(False))

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        sample = frame.measurement
        belief, evidence = conditioned(frame.predicted, sample)
        latest = jnp.outer(sample.innovation, sample.innovation)
        observed = jnp.where(memory.started, (_RHO * memory.cov + latest) / (_RHO + 1), latest)
        seen = jnp.where(jnp.outer(sample.present, sample.present), observed, 0)
        margin = sample.innovation_cov(frame.predicted) - self.switch_threshold * seen
        reset = ~linalg.is_definite(margin)
        bound = jnp.diag(jnp.full_like(belief.mean, self.h_infinity_phi**2))
        return Correction(
            Gaussian(belief.mean, jnp.where(reset, bound, belief.cov)),
            Observed(jax.lax.stop_gradient(observed), jnp.array(True)),
            {"reset": reset},
            evidence,
        )
