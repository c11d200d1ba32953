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

    The forecast is level + trend. The level moves from the last forecast toward the last estimate
    by the share `holt_alpha`, and the trend toward the level's change by `holt_beta`. The
    covariance is F^2 P + Q with F = alpha (1 + beta), which takes the last forecast to be exact
    (Leite da Silva, Do Coutto Filho and de Queiroz, State Forecasting in Electric Power Systems,
    1983).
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
