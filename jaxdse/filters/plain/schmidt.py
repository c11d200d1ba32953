"""An update that allows for the uncertainty of some states, and does not estimate them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxdse.filters.core.kalman import conditioned
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.places import Correction, Frame, Update


class Schmidt(Update):
    """Kalman's update with no gain on the states that are `held`.

    They keep their mean and their covariance with each other. The rest is as Kalman has it.

    Schmidt, *Application of State-Space Methods to Navigation Problems*, 1966.
    """

    held: Bool[Array, " n"]

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        before, (after, evidence) = frame.predicted, conditioned(frame.predicted, frame.measurement)
        mean = jnp.where(self.held, before.mean, after.mean)
        cov = jnp.where(jnp.outer(self.held, self.held), before.cov, after.cov)
        return Correction(Gaussian(mean, cov), evidence=evidence)
