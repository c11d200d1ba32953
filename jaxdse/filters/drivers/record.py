"""Running a filter over a record: the one loop over time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse.accelerate import loops, outlook
from jaxdse.accelerate.placement import placing, together
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.lost_inputs import may_have_gaps
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.noise import structured, varying_noise, with_noise
from jaxdse.filters.core.recursion import Filter, State, StepInfo, advance, start
from jaxdse.filters.core.result import DEFAULT, Result, outputs, reported
from jaxdse.filters.drivers import memory
from jaxdse.filters.drivers.forms import run_in_safe_form
from jaxdse.filters.drivers.problem import Problem, check, converted
from jaxdse.filters.drivers.stiffness import filtering_needs_roots

Row = Callable[[State, StepInfo], Any]
ROWS: dict[str, Row] = {
    "mean": lambda state, info: state.mean,
    "cov": lambda state, info: state.cov,
    "var": lambda state, info: jnp.diagonal(state.cov),
    "step_loglik": lambda state, info: info.loglik,
    "nis": lambda state, info: info.nis,
    "innovation": lambda state, info: info.innovation,
    "innovation_var": lambda state, info: info.innovation_var,
    "predicted_mean": lambda state, info: info.predicted.mean,
    "predicted_cov": lambda state, info: info.predicted.cov,
    "diagnostics": lambda state, info: info.diagnostics,
}


class Plan(NamedTuple):
    """What shapes the compiled code, besides the problem itself.

    Attributes:
        keep: The fields of the result.
        gaps_in_u: Whether the inputs may hold NaN.
        outlook: How its loops will be run.
    """

    keep: tuple[str, ...]
    gaps_in_u: bool
    outlook: outlook.Outlook


@placing(together)
def run(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    y: Float[ArrayLike, "T m"],
    u: PyTree = None,
    *,
    keep: Sequence[str] = DEFAULT,
) -> Result:
    """Filter a record. It composes with `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        filter: Such as `ekf()`.
        model: Step k predicts with `f(x, u[k])`, then updates with `h(x, u[k])`.
        prior: The state one step before the first sample.
        y: The samples: an array, a list or a table. NaN, a mask or `pd.NA` is a missing value.
        u: The inputs: any pytree of arrays with time as their first axis.
        keep: The fields of the `Result` to fill.
    """
    problem = converted(filter, model, prior, y, u)
    return run_record(filter_record, problem, keep, filtering_needs_roots)


def run_record(
    compiled: Callable[[Problem, Plan], Result],
    problem: Problem,
    keep: Sequence[str],
    needs_roots: Callable[[Model, Gaussian], Any],
) -> Result:
    """Check a problem, hand it to `compiled` in the form that it needs, and report a failure."""
    check(problem)
    plan = Plan(outputs(keep), may_have_gaps(problem.u), outlook.current())
    is_stiff = needs_roots(problem.model, problem.prior)
    problem = problem._replace(model=structured(problem.model))

    def run_in(square_root: bool | None) -> Result:
        return compiled(problem.in_form(square_root), plan)

    return reported(run_in_safe_form(run_in, problem.filter, is_stiff))


@eqx.filter_jit
def filter_record(problem: Problem, plan: Plan) -> Result:
    rows = {name: row for name, row in ROWS.items() if name in plan.keep}
    return result_of(*scan_record(problem, plan, rows), plan.keep)


class _Sample(NamedTuple):
    """What arrives at one step. `noises` holds those of Q and R that vary from step to step."""

    y: Float[Array, "*T m"]
    u: PyTree
    noises: dict[str, Any]


def scan_record(problem: Problem, plan: Plan, rows: dict[str, Row]) -> tuple[State, dict[str, Any]]:
    """The last state, and each of `rows` at every step."""
    filter, model, prior, y, u = problem
    samples = _Sample(y, u, varying_noise(model))

    def advanced(state: State, sample: _Sample) -> tuple[State, StepInfo]:
        now = with_noise(model, sample.noises)
        return advance(filter, now, state, sample.y, sample.u, plan.gaps_in_u)

    def take(state: State, sample: _Sample) -> tuple[State, dict[str, Any]]:
        after, info = advanced(state, sample)
        memory.check_unchanged(state, after)
        return after, {name: row(after, info) for name, row in rows.items()}

    def after_first(state: State) -> State:
        return advanced(state, jax.tree.map(lambda x: x[0], samples))[0]

    state = memory.settled(start(filter, prior, channels=y.shape[1]), after_first)
    return loops.scan(take, state, samples)


def result_of(state: State, rows: dict[str, Any], keep: tuple) -> Result:
    fields: dict[str, Any] = {**rows, "loglik": state.loglik}
    kept = {name: field for name, field in fields.items() if name in keep}
    return Result(state.status, beliefs.plain(state.belief), **kept)
