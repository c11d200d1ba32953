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
    """P = (Kalman's P^-1 - I / lambda^2)^-1, for the attenuation level `h_infinity_lambda`.

    No such filter exists unless lambda exceeds Kalman's deviation in every direction. A run then
    stops, with the status of an update that is not finite.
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
    """Equations 23 to 27 of Wang, Sun and Dinavahi (2020), in which lambda cancels.

    P is Kalman's if S - threshold * (the observed covariance of the innovations) is positive
    definite, and otherwise phi^2 I. The diagnostic `reset` marks the second case.

    Attributes:
        h_infinity_phi: The bound on each state's deviation.
        switch_threshold: It has no gradient, so it can be set but not tuned.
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
