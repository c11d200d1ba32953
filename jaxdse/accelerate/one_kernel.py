"""A function that has no loop of its own as a single call of the machine: a loop of one turn."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdse.accelerate.fallback import attempt
from jaxdse.accelerate.jaxprs import Traced, first_row
from jaxdse.accelerate.lanes.scan import lane_scan
from jaxdse.accelerate.loops import MOST_OPERANDS

_MOST_FOR_ONE_LANE = 1_000_000  # operands. Beyond it, XLA is as fast with vectors within a matrix.


def as_one_kernel(fn: Callable) -> Callable:
    """`fn` under `jit`, for one that is called very often, such as a live step."""

    def compiled(*args: PyTree) -> PyTree:
        nothing = np.zeros((1, 0), bool)
        return _in_one_turn(lambda _: fn(*args), nothing, _MOST_FOR_ONE_LANE)(nothing[0])

    return jax.jit(compiled)


def map_in_lanes(fn: Callable, rows: Array) -> PyTree:
    """`vmap(fn)(rows)`. A step that calls this is itself left to XLA, so it is for large ones."""
    return jax.vmap(_in_one_turn(fn, rows, MOST_OPERANDS))(rows)


def _in_one_turn(fn: Callable, rows: Array | np.ndarray, most_operands: int) -> Callable:
    """`fn` of one such row."""
    step = Traced(lambda _, row: (None, fn(row)), None, first_row(rows))
    if in_lanes := attempt(lane_scan, step, None, rows, most_operands):
        return lambda row: jax.tree.map(lambda x: x[0], in_lanes(None, row[None])[1])
    return lambda row: step(None, row)[1]
