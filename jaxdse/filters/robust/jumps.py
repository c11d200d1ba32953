"""An update that lets go of the past when the signal jumps."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Frame
from jaxdse.filters.core.widening import Widening


@keeps_roots
class FollowJumps(Widening):
    """Widens the variance of some states after a large innovation v.

    Each of `states`, which must be in the unit of the channels, gains the variance

        jump_gain * max(0, |v|^2 - jump_tolerance^2)

    They then take up a jump quickly, their deviations show it, and the other states are spared.
    """

    states: tuple[int, ...] = eqx.field(static=True)
    jump_tolerance: Scalar = parameter(0.05)
    jump_gain: Scalar = parameter(0.1)

    def widening(self, frame: Frame) -> Float[Array, " n"]:
        innovation = frame.measurement.innovation
        excess = jnp.maximum(innovation @ innovation - self.jump_tolerance**2, 0)
        is_chosen = np.isin(np.arange(len(frame.predicted.mean)), self.states)
        return self.jump_gain * excess * is_chosen
