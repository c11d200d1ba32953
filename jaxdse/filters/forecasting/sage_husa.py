"""Q and R as fading averages of what the filter sees (Sage and Husa, 1969)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Adaptation, Frame
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.matrices import Diagonal

_FLOOR = 1e-6  # of a channel's first variance: one that never changes would reach zero


class Learnt(NamedTuple):
    """Each mass is 1 + b + b^2 + ..., with a term for each sample that went into the average."""

    Q: Float[Array, "n n"]
    Q_mass: Scalar
    variances: Float[Array, " m"]
    masses: Float[Array, " m"]
    floors: Float[Array, " m"]


class SageHusa(Adaptation):
    """Q and R as fading averages of what the filter sees.

    With the residual r = y − h(x) after the update, at the k-th sample,

        d = (1 − b) / (1 − bᵏ)
        Q ← (1 − d) Q + d (K v vᵀ Kᵀ + P)
        Rᵢᵢ ← (1 − d) Rᵢᵢ + d (rᵢ² + (H P Hᵀ)ᵢᵢ)

    This overstates Q, but cannot make it indefinite, and each variance in R stays positive. R keeps
    its correlations, and a missing channel its variance. The diagnostics `Q_diagonal` and
    `R_diagonal` hold the values for the next sample.

    After Sage and Husa, *Adaptive Filtering with Unknown Prior Statistics*, 1969.

    Args:
        sage_husa_b: b, the forgetting factor, from 0 to 1. About 1 / (1 − b) samples count.
        learn_Q: If false, the model's Q stays.
        learn_R: If false, the model's R stays.
    """

    sage_husa_b: Scalar = parameter(0.95, high=1)
    learn_Q: bool = eqx.field(default=True, static=True)
    learn_R: bool = eqx.field(default=True, static=True)

    def init(self, prior: Gaussian, channels: int) -> Learnt:
        zeros = jnp.zeros(channels, prior.cov.dtype)
        return Learnt(jnp.zeros_like(prior.cov), zeros.sum(), zeros, zeros, zeros)

    def process_noise(self, Q: Float[Array, "n n"], memory: PyTree) -> Float[Array, "n n"]:
        return jnp.where(memory.Q_mass > 0, memory.Q, Q) if self.learn_Q else Q

    def sensor_noise(self, R: Array | Diagonal, memory: PyTree) -> Array | Diagonal:
        if not self.learn_R:
            return R
        given = matrices.diagonal(R)
        variances = jnp.where(memory.masses > 0, memory.variances, given)
        if isinstance(R, Diagonal):
            return Diagonal(variances)
        return _scaled(R, variances * linalg.reciprocal(given))

    def __call__(
        self, frame: Frame, R: Array | Diagonal, belief: Gaussian, memory: PyTree
    ) -> tuple[PyTree, dict[str, Array]]:
        present, Q, used = frame.measurement.present, frame.forecast.Q, matrices.diagonal(R)
        Q_mass, masses = 1 + self.sage_husa_b * memory.Q_mass, 1 + self.sage_husa_b * memory.masses
        floors, variances = jnp.where(memory.masses > 0, memory.floors, _FLOOR * used), used
        # An empty sample says nothing of Q, and would make it grow by P at every step.
        informed = present.any()
        if self.learn_Q:
            shift = belief.mean - frame.predicted.mean
            Q += jnp.where(informed, (jnp.outer(shift, shift) + belief.cov - Q) / Q_mass, 0)
        if self.learn_R:
            learnt = self.next_variances(frame, belief, used, 1 / masses)
            variances = jnp.where(present, jnp.maximum(learnt, floors), used)
        Q_mass = jnp.where(informed, Q_mass, memory.Q_mass)
        memory = Learnt(Q, Q_mass, variances, jnp.where(present, masses, memory.masses), floors)
        return memory, {"Q_diagonal": jnp.diagonal(Q), "R_diagonal": variances}

    def next_variances(
        self, frame: Frame, belief: Gaussian, used: Float[Array, " m"], weights: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        sample, residual = frame.measurement, frame.relinearise(belief).innovation
        seen = residual**2 + matrices.sandwich_diagonal(sample.slope, belief.cov)
        # The sample's noise is R and whatever the sensors add to it, as fading ones do.
        return used + weights * (seen - matrices.diagonal(sample.noise))


class ExponentialSageHusa(SageHusa):
    """`SageHusa` for Q, with the rule of `ahekf` for R.

        Rᵢᵢ ← Rᵢᵢ exp |vᵢ|

    A sample's innovation v is in R for that same sample's gain. R can only grow, at a pace that
    depends on the channel's unit. These are equations 22 and 31 of Wang, Sun and Dinavahi, *Robust
    Forecasting-Aided State Estimation for Power System Against Uncertainties*, 2020.

    Args:
        sage_husa_b: b, the forgetting factor, from 0 to 1. About 1 / (1 − b) samples count.
        learn_Q: If false, the model's Q stays.
        learn_R: If false, the model's R stays.
    """

    def revised_noise(self, R: Array | Diagonal, sample: Measurement) -> Array | Diagonal | None:
        return _scaled(R, jnp.exp(jnp.abs(sample.innovation))) if self.learn_R else None

    def next_variances(
        self, frame: Frame, belief: Gaussian, used: Float[Array, " m"], weights: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        return used


def _scaled(R: Array | Diagonal, factors: Float[Array, " m"]) -> Array | Diagonal:
    """Each variance times its factor, with the correlations kept."""
    if isinstance(R, Diagonal):
        return Diagonal(factors * R.diagonal)
    return R * jnp.outer(linalg.root(factors), linalg.root(factors))
