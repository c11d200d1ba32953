"""An update that lets go of the past when the signal jumps."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

from jaxdse.filters.core import beliefs
from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.kalman import kalman
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Correction, Frame, Update


@keeps_roots
class FollowJumps(Update):
    """Kalman's update, after a large innovation v has widened the variance of some states.

    Each of `states`, which must be in the unit of the channels, gains the variance

        jump_gain * max(0, |v|^2 - jump_tolerance^2)

    They then take up a jump quickly, their deviations show it, and the other states are spared.
    """

    states: tuple[int, ...] = eqx.field(static=True)
    jump_tolerance: Scalar = parameter(0.05)
    jump_gain: Scalar = parameter(0.1)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        sample = frame.measurement
        excess = jnp.maximum(sample.innovation @ sample.innovation - self.jump_tolerance**2, 0)
        is_chosen = np.isin(np.arange(len(frame.predicted.mean)), self.states)
        widened = beliefs.widened(frame.predicted, self.jump_gain * excess * is_chosen)
        return Correction(kalman(widened, sample), predicted=widened)
