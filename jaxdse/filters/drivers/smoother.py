"""The Rauch-Tung-Striebel smoother, for any moment rule, in covariance and in square-root form."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.accelerate import loops
from jaxdse.accelerate.placement import placing, together
from jaxdse.filters.core import beliefs, precision
from jaxdse.filters.core.beliefs import Factored
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter, State, StepInfo
from jaxdse.filters.core.result import DEFAULT, Result
from jaxdse.filters.core.status import Status, record
from jaxdse.filters.drivers.problem import Problem, converted
from jaxdse.filters.drivers.record import ROWS, Plan, result_of, run_record, scan_record
from jaxdse.filters.drivers.stiffness import smoothing_needs_roots
from jaxdse.numerics import linalg, square_roots
from jaxdse.numerics.angles import difference


class Step(NamedTuple):
    """What the forward pass found at one sample."""

    filtered: Gaussian
    predicted: Gaussian
    cross: Float[Array, "n n"] | None
    blur: Scalar

    @classmethod
    def of(cls, state: State, info: StepInfo) -> Self:
        return cls(state.belief, info.predicted, info.cross, info.blur)


@placing(together)
def smooth(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    y: Float[ArrayLike, "T m"],
    u: PyTree = None,
    *,
    keep: Sequence[str] = DEFAULT,
) -> Result:
    """Estimate each state from the whole record. The arguments are those of `run`.

    After the filter, it runs backward with C = Cov[xₖ, x⁻ₖ₊₁] from the filter's moment rule:

        G = C (P⁻ₖ₊₁)⁻¹
        xˢₖ = xₖ + G (xˢₖ₊₁ − x⁻ₖ₊₁)        Pˢₖ = Pₖ + G (Pˢₖ₊₁ − P⁻ₖ₊₁) Gᵀ

    Rauch, Tung and Striebel, *Maximum Likelihood Estimates of Linear Dynamic Systems*, 1965.

    `mean`, `cov` and `var` are smoothed. The other fields are those of the forward pass.
    """
    return run_record(_smooth, converted(filter, model, prior, y, u), keep, smoothing_needs_roots)


@eqx.filter_jit
def _smooth(problem: Problem, plan: Plan) -> Result:
    wanted = {name: row for name, row in ROWS.items() if name in plan.keep}
    wanted["steps"] = Step.of
    state, rows = scan_record(problem, plan, wanted)
    steps = rows.pop("steps")
    if steps.cross is None:
        prediction = type(problem.filter.prediction).__name__
        raise InputError(f"A filter with {prediction} cannot be smoothed.")

    # Each estimate meets the next one's prediction. The last has none, and stays as it is.
    earlier = jax.tree.map(lambda x: x[:-1], steps.filtered)
    worst_to_come = jax.lax.cummax(steps.blur, reverse=True)
    following = jax.tree.map(lambda x: x[1:], steps._replace(blur=worst_to_come))
    smoothed, is_lost = steps.filtered, jnp.zeros(0, bool)
    if len(problem.y) > 1:
        step_back = functools.partial(look_back, problem.model.state_angles)
        pairs = earlier, following
        _, (smoothed, is_lost) = loops.scan(step_back, state.belief, pairs, reverse=True)
        smoothed = jax.tree.map(
            lambda xs, x: jnp.concatenate([xs, x[None]]), smoothed, beliefs.plain(state.belief)
        )

    var = jnp.diagonal(smoothed.cov, axis1=1, axis2=2)
    is_broken = ~jnp.isfinite((smoothed.mean + var).sum(axis=1))
    status = _with_failure(state.status, Status.PRECISION_LOST, is_lost)
    status = _with_failure(status, Status.SMOOTHER_NOT_FINITE, is_broken)
    rows |= {"mean": smoothed.mean, "cov": smoothed.cov, "var": var}
    return result_of(dataclasses.replace(state, status=status), rows, plan.keep)


def _with_failure(status: Status, code: int, has_failed: Bool[Array, " T"]) -> Status:
    """Going backward, the first step to fail is the last in time."""
    steps = jnp.arange(len(has_failed), dtype=jnp.int32)
    return record(status, steps.max(where=has_failed, initial=-1), {code: ~has_failed.any()})


def look_back(angles: tuple[int, ...], later: Gaussian, pair: tuple[Gaussian, Step]) -> tuple:
    """One step of the backward scan. `pair` is a sample's estimate, and the next sample's step."""
    filtered, step = pair
    surprise = difference(later.mean, step.predicted.mean, angles)
    if isinstance(later, Factored):
        smoothed = _by_roots(filtered, step.predicted, later, surprise)
        return smoothed, (beliefs.plain(smoothed), jnp.array(False))
    smoothed_, is_lost = _by_covariances(filtered, step, later, surprise)
    return smoothed_, (smoothed_, is_lost)


def _by_covariances(
    filtered: Gaussian, step: Step, later: Gaussian, surprise: Float[Array, " n"]
) -> tuple[Gaussian, Bool[Array, ""]]:
    """P + G (the later P - the predicted P) G', with G = cross (the predicted P)^-1."""
    assert step.cross is not None
    chol_predicted = linalg.cholesky(step.predicted.cov, precision.negligible(step.predicted))
    gain = linalg.solve_transposed(
        chol_predicted, linalg.solve_lower(chol_predicted, step.cross.T)
    ).T
    cov = linalg.symmetric(filtered.cov + gain @ (later.cov - step.predicted.cov) @ gain.T)
    smoothed = Gaussian(filtered.mean + gain @ surprise, cov)
    is_lost = precision.has_cancelled(step.predicted, gain, smoothed)
    return smoothed, is_lost | precision.has_dropped(step.predicted, chol_predicted, step.blur)


def _by_roots(
    filtered: Gaussian, predicted: Gaussian, later: Factored, surprise: Float[Array, " n"]
) -> Factored:
    """The same with no difference of covariances, by regressing one root on the other."""
    assert isinstance(filtered, Factored) and isinstance(predicted, Factored)
    noises = predicted.root.shape[1] - filtered.root.shape[1]
    earlier_root = jnp.pad(filtered.root, ((0, 0), (0, noises)))
    values = jnp.column_stack([surprise, later.root])
    found = square_roots.regress(
        earlier_root, predicted.root, values, precision.negligible(predicted)
    )
    root = jnp.hstack([found.residual_root, found.fitted[:, 1:]])
    return Factored(filtered.mean + found.fitted[:, 0], root, later.rounding).compact()
