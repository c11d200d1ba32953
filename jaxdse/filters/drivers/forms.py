"""Choosing between the covariance form, which is faster, and the square-root form."""

import copy
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxdse.accelerate.seeds import any_seed
from jaxdse.filters.core.beliefs import does_keep_roots
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Cubature, Moments, Taylor, Unscented
from jaxdse.filters.core.parameters import is_concrete
from jaxdse.filters.core.places import Stage
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.core.status import Status
from jaxdse.filters.drivers.stiffness import filtering_needs_roots

_SIGNS_OF_ROUNDING = (Status.PRECISION_LOST, Status.NEGATIVE_VARIANCE, Status.SMOOTHER_NOT_FINITE)


def run_in_safe_form(
    run_in: Callable[[bool | None], Result], filter: Filter, needs_roots: bool | Bool[Array, ""]
) -> Result:
    """The run in the form that its numbers ask for, and again with roots if rounding spoils it.

    `run_in` takes the filter's `square_root`.
    """
    if not may_take_roots(filter):
        return run_in(filter.square_root)
    with_roots = functools.partial(run_in, True)
    with_covariances = functools.partial(run_in, False)
    if not isinstance(needs_roots, bool):
        # The form that is seldom taken should cost a gradient no memory.
        return jax.lax.cond(any_seed(needs_roots), jax.checkpoint(with_roots), with_covariances)
    if needs_roots:
        return with_roots()
    result = with_covariances()
    is_spoilt = is_concrete(result.status) and np.isin(result.status.code, _SIGNS_OF_ROUNDING).any()
    return with_roots() if is_spoilt else result


def with_form(filter: Filter, model: Model, prior: Gaussian) -> Filter:
    """The filter with `square_root` settled beforehand, as far as the numbers can be seen."""
    if filter.square_root is not None:
        return filter
    is_open = may_take_roots(filter) and is_concrete(prior.cov)
    return in_form(filter, is_open and bool(filtering_needs_roots(model, prior)))


def in_form(filter: Filter, square_root: bool | None) -> Filter:
    filter = copy.copy(filter)  # building it again would take another snapshot
    object.__setattr__(filter, "square_root", square_root)
    return filter


def may_take_roots(filter: Filter) -> bool:
    """Whether the choice is left to us, and each of the filter's parts has a square-root form."""
    return (
        filter.square_root is None
        and all(map(does_keep_roots, _with_inner_rules(filter.prediction, filter.update)))
        and _has_semidefinite_residual(filter.moments)
    )


def _with_inner_rules(*parts: Stage) -> list[Stage]:
    """A gate, for one, hands the sample on to another update rule."""
    inner = [part for outer in parts for part in vars(outer).values() if isinstance(part, Stage)]
    return [*parts, *_with_inner_rules(*inner)] if inner else list(parts)


def _has_semidefinite_residual(moments: Moments) -> bool:
    if type(moments) is Unscented and moments.redraw:
        if not is_concrete(moments):
            return moments.kappa is not None
        is_spread_out = moments.kappa is not None and np.all(np.asarray(moments.kappa) >= 0)
        return bool(is_spread_out or np.all(np.asarray(moments.beta) >= np.square(moments.alpha)))
    return type(moments) is Taylor or (type(moments) is Cubature and moments.redraw)
