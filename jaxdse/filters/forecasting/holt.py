"""Holt's linear exponential smoothing, in place of a model's transition."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.filters.core.beliefs import Factored, keeps_roots
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Forecast, Prediction
from jaxdse.numerics.angles import difference
from jaxdse.numerics.matrices import Diagonal

# As identified by Wang, Sun and Dinavahi (2020).
ALPHA, BETA = 0.601, 1e-5


class Smoothed(NamedTuple):
    level: Float[Array, " n"]
    trend: Float[Array, " n"]


@keeps_roots
class Holt(Prediction):
    """Forecast each state from its own past estimates. The model's f is not used.

    From the last estimate x and the last forecast x⁻, with the level a and the trend t,

        a′ = α x + (1 − α) x⁻        t ← β (a′ − a) + (1 − β) t        a ← a′
        x⁻ ← a + t                   P⁻ = α² (1 + β)² P + Q

    The covariance takes the last forecast to be exact. Leite da Silva, Do Coutto Filho and de
    Queiroz, *State Forecasting in Electric Power Systems*, 1983.

    Args:
        holt_alpha: α, from 0 to 1. It is how far the forecast's level follows the last estimate.
        holt_beta: β, from 0 to 1. It is how far its trend follows the level's change.
    """

    holt_alpha: Scalar = parameter(ALPHA, high=1)
    holt_beta: Scalar = parameter(BETA, high=1)

    def init(self, prior: Gaussian, channels: int) -> Smoothed:
        return Smoothed(prior.mean, 0 * prior.mean)

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        alpha, beta = self.holt_alpha, self.holt_beta
        foreseen = memory.level + memory.trend
        level = foreseen + alpha * difference(belief.mean, foreseen, model.state_angles)
        trend = beta * (level - memory.level) + (1 - beta) * memory.trend
        F = alpha * (1 + beta)
        predicted = Gaussian(level + trend, F**2 * belief.cov + Q)
        if isinstance(belief, Factored):
            predicted = belief.moved(predicted.mean, Diagonal(jnp.full_like(level, F)), Q)
        return Forecast(predicted, Q, memory=Smoothed(level, trend))
