"""The curvature of a loss, from differences of the gradient that `minimise` has compiled."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxdse.filters.noise import independence
from jaxdse.filters.snapshot import Current
from jaxdse.tuning.minimise import Loss, _gradients
from jaxdse.tuning.space import Space

_STEP = 1e-3
_RUNS = 64  # as `minimise` reckons for 8 to 31 steps. Another number would only trace again.


def curvature(loss: Loss, space: Space, data: PyTree) -> Float[np.ndarray, "size size"]:
    """The Hessian of the loss summed over `data`'s first axis, at zero in `space`'s coordinates."""
    loss = Current(loss, space.tree)
    independent, runs = independence(space.tree), _RUNS * len(jax.tree.leaves(data)[0])

    def gradient(z: np.ndarray) -> np.ndarray:
        _, each = _gradients(loss, space, jnp.asarray(z), data, independent, runs)
        return np.asarray(each).sum(axis=0)

    rows = np.array([gradient(z) - gradient(-z) for z in _STEP * np.eye(space.size)]) / (2 * _STEP)
    return (rows + rows.T) / 2
