"""A function that is called very often, such as a live step, as a single call of the machine."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import Traced
from jaxdse.accelerate.lanes.scan import lane_scan

_MOST_OPERANDS = 1_000_000  # beyond it, one lane is slower than XLA's vectors within each matrix


def as_one_kernel(fn: Callable) -> Callable:
    """`fn` under `jit`, as a loop of one turn if it is small enough for the machine."""

    def compiled(*args: PyTree) -> PyTree:
        turns = np.zeros((1, 0), bool)
        step = Traced(lambda *_: (None, fn(*args)), None, turns[0])
        if in_lanes := attempt(lane_scan, step, None, turns, _MOST_OPERANDS):
            return jax.tree.map(lambda x: x[0], in_lanes(None, turns)[1])
        return step(None, turns[0])[1]

    return jax.jit(compiled)
