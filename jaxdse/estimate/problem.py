"""A user's record, with the model that goes with it."""

import dataclasses

import numpy as np
from jaxtyping import Float, PyTree

from jaxdse.filters.core.model import Gaussian, Model


@dataclasses.dataclass(frozen=True, repr=False)
class Problem:
    """What any filter needs, as in `dse.run(filter, p.model, p.prior, p.y, p.u)`.

    Attributes:
        model: With the noise levels that the record shows.
        prior: The state before the first frame.
        y: The readings, which are NaN where they are missing.
        u: The inputs of each frame.
        time: Of each frame, in seconds.
        names: Of the states.
    """

    model: Model
    prior: Gaussian
    y: Float[np.ndarray, "T m"]
    u: PyTree
    time: Float[np.ndarray, " T"]
    names: tuple[str, ...]

    def __repr__(self) -> str:
        frames, channels = self.y.shape
        return f"Problem({len(self.names)} states, {channels} channels, {frames} frames)"
