"""The curvature of a loss, from differences of the gradient that `minimise` has compiled."""

import numpy as np
from jaxtyping import Float, PyTree

from jaxdse.tuning.objective import Loss, Objective, count_records
from jaxdse.tuning.space import Space

_STEP = 1e-3
_CALLS = 64  # as `minimise` reckons for 8 to 31 steps. Another number would only trace again.


def curvature(loss: Loss, space: Space, records: PyTree) -> Float[np.ndarray, "size size"]:
    """The Hessian of the loss summed over the records, at zero in `space`'s coordinates."""
    objective = Objective(loss, space, records, count_records(records), _CALLS)

    def gradient(z: np.ndarray) -> np.ndarray:
        return objective.by_record(z).gradients.sum(axis=0)

    rows = np.array([gradient(z) - gradient(-z) for z in _STEP * np.eye(space.size)]) / (2 * _STEP)
    return (rows + rows.T) / 2
