"""Running a filter one sample at a time."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._config import require_precision
from jaxdse._errors import InputError
from jaxdse.filters import checks
from jaxdse.filters.filter import Filter, State, StepInfo, advance, start
from jaxdse.filters.model import Gaussian, Model, floats
from jaxdse.filters.noise import structured, varying_noise, with_noise


def init(filter: Filter, model: Model, prior: Gaussian, u: PyTree = None) -> State:
    """The state before the first sample. `u` is any one step's input, if the model takes one."""
    require_precision()
    checks.check_kinds(filter, model, prior)
    u = checks.as_arrays(u)
    if u is None and not callable(model.R) and len(model.R.shape) > 1:
        return start(filter, prior, model.R.shape[-1])  # the first step checks the rest
    channels = checks.count_channels(model, prior, u)
    checks.check_values(filter, model, prior, u)
    return start(filter, prior, channels)


def step(
    filter: Filter, model: Model, state: State, y: Float[ArrayLike, " m"], u: PyTree = None
) -> tuple[State, StepInfo]:
    """Take in one sample, for live use. It is compiled, and NaN is a missing value.

    Example:
        ```python
        state = dse.init(filter, model, prior)
        for y in samples:
            state, info = dse.step(filter, model, state, y)
        ```
    """
    y = y if isinstance(y, jax.Array) else np.asarray(y, float)
    u = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.asarray(x), u)
    return _step(filter, structured(model), state, y, u)


@eqx.filter_jit
def _step(filter: Filter, model: Model, state: State, y: Array, u: PyTree) -> tuple:
    if (channels := checks.count_channels(model, state.belief, u),) != y.shape:
        raise InputError(f"y has shape {y.shape}, but h returns shape ({channels},).")
    checks.check_values(filter, model, state.belief, u)
    varying = varying_noise(model)
    now = jax.tree.map(lambda x: x.at[state.steps].get(mode="fill", fill_value=np.nan), varying)
    return advance(filter, with_noise(model, now), state, floats(y), u)
