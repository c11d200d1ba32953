"""Running a filter one sample at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.accelerate.packing import Field, Packed, with_one_vector
from jaxdse.accelerate.placement import placing, together
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.beliefs import Factored
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.noise import structured, varying_noise, with_noise
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.filters.core.recursion import Filter, State, advance, start
from jaxdse.filters.drivers import checks, forms
from jaxdse.filters.drivers.problem import converted, model_in_precision
from jaxdse.numerics.arrays import floats, host_inputs, in_precision, live_sample


class _Bound(NamedTuple):
    """It holds the filter and the model, so that no other objects get their ids."""

    call: Callable
    filter: Filter
    model: Model


# Taking a filter and a model apart costs more than a small step, so the last few are remembered.
_MOST_REMEMBERED = 64
_remembered: dict[tuple[int, int], _Bound] = {}
_MOST_COPIED = 1000  # entries of a filter and a model, which then travel with the state


class LiveState(Packed):
    """A `State`, in one vector."""

    __slots__ = ()
    mean, cov, steps, loglik, status, memory, _roots = (Field() for _ in range(7))


class LiveInfo(Packed):
    """A `StepInfo`, in one vector."""

    __slots__ = ()
    predicted, innovation, innovation_var, nis, loglik, diagnostics = (Field() for _ in range(6))


class _Constants(Packed):
    arrays = Field()


@placing(together)
def init(filter: Filter, model: Model, prior: Gaussian, u: PyTree = None) -> LiveState:
    """The state before the first sample. `u` is any one step's input, if the model takes one.

    A state is a pytree with the attributes `mean`, `cov`, `loglik`, `steps` and `status`.
    """
    filter, model, prior, _, u = converted(filter, model, prior, None, u)
    filter = forms.with_form(filter, model, prior)
    if u is None and not callable(model.R) and len(model.R.shape) > 1:
        return _packed(start(filter, prior, model.R.shape[-1]))  # the first step checks the rest
    channels = checks.count_channels(model, prior, u)
    checks.check_values(filter, model, prior, u)
    return _packed(start(filter, prior, channels))


def step(
    filter: Filter, model: Model, state: LiveState, y: Float[ArrayLike, " m"], u: PyTree = None
) -> tuple[LiveState, LiveInfo]:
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
    call = known.call if known else _bind(filter, model)
    return call(state, live_sample(y), u if u is None else host_inputs(u))


def _packed(state: State) -> LiveState:
    belief = state.belief
    roots = (belief.root, belief.rounding) if isinstance(belief, Factored) else None
    return LiveState.of(**vars(state), mean=belief.mean, cov=belief.cov, _roots=roots)


def _unpacked(packed: LiveState) -> State:
    if not isinstance(packed, LiveState):
        raise InputError("state must be what init gave, or the first of step's two results.")
    roots = packed._roots
    belief = Gaussian(packed.mean, packed.cov) if roots is None else Factored(packed.mean, *roots)
    return State(belief, packed.steps, packed.loglik, packed.status, packed.memory)


def _bind(filter: Filter, model: Model) -> Callable:
    """The compiled step of this filter and model, as a function of the state, y and u."""
    checks.check_kinds(filter, model)
    parts = in_precision(filter), structured(model_in_precision(model))
    leaves, structure = jax.tree.flatten(parts)
    arrays, fixed = eqx.partition(leaves, eqx.is_array)
    # NumPy arrays can change in place, so each step reads them again.
    mutable, frozen = eqx.partition(arrays, lambda x: isinstance(x, np.ndarray))
    if sum(x.size for x in jax.tree.leaves(arrays)) <= _MOST_COPIED:
        frozen = _Constants.of(arrays=frozen)
    call = functools.partial(_compiled(structure, tuple(fixed)), frozen, mutable)
    if is_concrete(arrays):
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[id(filter), id(model)] = _Bound(call, filter, model)
    return call


@functools.lru_cache(_MOST_REMEMBERED)
def _compiled(structure: Any, fixed: tuple) -> Callable:
    def take(
        frozen: Any, mutable: list, packed: LiveState, y: Array, u: PyTree
    ) -> tuple[LiveState, LiveInfo]:
        arrays = frozen.arrays if isinstance(frozen, _Constants) else frozen
        filter, model = structure.unflatten(eqx.combine(arrays, mutable, list(fixed)))
        return _step(filter, model, packed, floats(y, "y"), u)

    return with_one_vector(take)


def _step(
    filter: Filter, model: Model, packed: LiveState, y: Array, u: PyTree
) -> tuple[LiveState, LiveInfo]:
    state = _unpacked(packed)
    if not (filter.square_root or forms.may_take_roots(filter)):  # another filter made the state
        state = dataclasses.replace(state, belief=beliefs.plain(state.belief))
    channels = checks.count_channels(model, state.belief, u)
    if y.shape != (channels,):
        raise InputError(f"y has shape {y.shape}, but h returns shape ({channels},).")
    checks.check_values(filter, model, state.belief, u)

    def at_this_step(noise: Array) -> Array:
        return noise.at[state.steps].get(mode="fill", fill_value=np.nan)

    model = with_noise(model, jax.tree.map(at_this_step, varying_noise(model)))
    state, info = advance(filter, model, state, y, u, gaps_in_u=True)
    info = dataclasses.replace(info, predicted=beliefs.plain(info.predicted))
    return _packed(state), LiveInfo.of(**vars(info))
