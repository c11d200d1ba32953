"""Running a filter one sample at a time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._config import require_precision
from jaxdse._errors import InputError
from jaxdse.filters import checks
from jaxdse.filters.filter import Filter, State, advance, start
from jaxdse.filters.model import Gaussian, Model, floats
from jaxdse.filters.noise import structured, varying_noise, with_noise
from jaxdse.filters.parameters import is_concrete
from jaxdse.numerics.loops import as_one_kernel
from jaxdse.numerics.packing import Packed, pack

# Taking a filter and a model apart costs more than a small step, so the last few are remembered.
_MOST_REMEMBERED = 64
_remembered: dict[tuple[int, int], tuple[Callable, Any]] = {}


def init(filter: Filter, model: Model, prior: Gaussian, u: PyTree = None) -> Packed:
    """The state before the first sample. `u` is any one step's input, if the model takes one.

    A state is a pytree with the attributes `mean`, `cov`, `loglik`, `steps` and `status`.
    """
    require_precision()
    checks.check_kinds(filter, model, prior)
    u = checks.as_arrays(u)
    if u is None and not callable(model.R) and len(model.R.shape) > 1:
        return _packed(start(filter, prior, model.R.shape[-1]))  # the first step checks the rest
    channels = checks.count_channels(model, prior, u)
    checks.check_values(filter, model, prior, u)
    return _packed(start(filter, prior, channels))


def step(
    filter: Filter, model: Model, state: Packed, y: Float[ArrayLike, " m"], u: PyTree = None
) -> tuple[Packed, Packed]:
    """Take in one sample, for live use. It is fastest with the same filter and model objects.

    Returns:
        The next state, and this step's `innovation`, `innovation_var`, `nis`, `loglik`,
        `predicted` belief and `diagnostics`. A failure shows only in the state's `status`.

    Example:
        ```python
        state = dse.init(filter, model, prior)
        for y in samples:
            state, info = dse.step(filter, model, state, y)
        ```
    """
    known = _remembered.get((id(filter), id(model)))
    call = known[0] if known else _bind(filter, model)
    return call(state, np.asarray(y, float) if isinstance(y, list | tuple) else y, u)


def _packed(state: State) -> Packed:
    fields = vars(state) | vars(state.belief)
    return pack({name: value for name, value in fields.items() if name != "belief"})


def _bind(filter: Filter, model: Model) -> Callable:
    leaves, structure = jax.tree.flatten((filter, structured(model)))
    arrays, fixed = eqx.partition(leaves, eqx.is_array)
    call = functools.partial(_compiled(structure, tuple(fixed)), arrays)
    if is_concrete(arrays):
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[id(filter), id(model)] = call, (filter, model)  # held, so the ids stay theirs
    return call


@functools.lru_cache(_MOST_REMEMBERED)
def _compiled(structure: Any, fixed: tuple) -> Callable:
    def take(arrays: list, packed: Packed, y: Array, u: PyTree) -> tuple[Packed, Packed]:
        filter, model = structure.unflatten(eqx.combine(arrays, list(fixed)))
        if not isinstance(packed, Packed):
            raise InputError("state must be what init gave, or the first of step's two results.")
        belief = Gaussian(packed.mean, packed.cov)
        checks.check_kinds(filter, model, belief)
        if (channels := checks.count_channels(model, belief, u),) != y.shape:
            raise InputError(f"y has shape {y.shape}, but h returns shape ({channels},).")
        checks.check_values(filter, model, belief, u)
        state = State(belief, packed.steps, packed.loglik, packed.status, packed.memory)
        now = jax.tree.map(
            lambda x: x.at[state.steps].get(mode="fill", fill_value=np.nan), varying_noise(model)
        )
        state, info = advance(filter, with_noise(model, now), state, floats(y), u)
        return _packed(state), pack({k: x for k, x in vars(info).items() if k != "cross"})

    return as_one_kernel(take)
