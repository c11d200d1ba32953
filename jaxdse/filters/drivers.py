"""Running a filter over a record, or over a batch of records."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PyTree

from jaxdse._errors import unknown
from jaxdse.filters import beliefs, memory
from jaxdse.filters.filter import Filter, State, StepInfo, advance, start
from jaxdse.filters.forms import in_form, run_in_safe_form
from jaxdse.filters.lost_inputs import may_have_gaps
from jaxdse.filters.model import Gaussian, Model
from jaxdse.filters.noise import structured, varying_noise, with_noise
from jaxdse.filters.problem import Batch, Problem, check, converted, split_by_seed
from jaxdse.filters.result import DEFAULT, Result, outputs, reported
from jaxdse.filters.stiffness import filtering_needs_roots
from jaxdse.numerics import loops
from jaxdse.numerics.placement import placing, together, untied
from jaxdse.numerics.seeds import call_batch, map_seeds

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
        budget: The largest step that is worth unrolling.
    """

    keep: tuple[str, ...]
    gaps_in_u: bool
    budget: int = 0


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
    return run_record(_run, problem, keep, filtering_needs_roots)


def run_record(
    compiled: Callable[[Problem, Plan], Result],
    problem: Problem,
    keep: Sequence[str],
    needs_roots: Callable[[Model, Gaussian], Any],
) -> Result:
    check(problem)
    plan = Plan(outputs(keep), may_have_gaps(problem.u), loops.budget(len(problem.y)))

    def run_with(filter: Filter) -> Result:
        return compiled(problem._replace(filter=filter, model=structured(problem.model)), plan)

    is_stiff = needs_roots(problem.model, problem.prior)
    return reported(run_in_safe_form(run_with, problem.filter, is_stiff))


@eqx.filter_jit
def _run(problem: Problem, plan: Plan) -> Result:
    rows = {name: row for name, row in ROWS.items() if name in plan.keep}
    return result_of(*scan_record(problem, plan, rows), plan.keep)


@placing(untied)
def run_batch(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    ys: Float[ArrayLike, "B T m"],
    u: PyTree = None,
    *,
    keep: Sequence[str] = DEFAULT,
    per_seed: Sequence[str] = (),
    layout: Literal["auto", "vmap"] = "auto",
) -> Result:
    """Filter many records: the numbers of `vmap(run)`, by the fastest layout on every device.

    Args:
        filter: As in `run`, and so are `model`, `prior`, `u` and `keep`.
        ys: The records.
        per_seed: Those of "filter", "model", "prior" and "u" that differ from record to record.
            All their arrays then have one more axis in front, of length B.
        layout: "vmap" takes the path that a GPU or TPU always takes.
    """
    if layout not in ("auto", "vmap"):
        raise unknown("layout", layout, ("auto", "vmap"))
    problem = converted(filter, model, prior, ys, u)
    own, shared = split_by_seed(problem._replace(model=structured(problem.model)), per_seed)
    plan = Plan(outputs(keep), may_have_gaps(problem.u))

    def run_with(filter: Filter) -> Result:
        halves = (
            half._replace(filter=in_form(half.filter, filter.square_root)) for half in (own, shared)
        )
        return call_batch(_run_batch, len(own.y), Batch(*halves), plan, layout == "vmap")

    is_stiff = filtering_needs_roots(problem.model, problem.prior)
    return reported(run_in_safe_form(run_with, problem.filter, is_stiff))


@eqx.filter_jit
def _run_batch(batch: Batch, plan: Plan, plain: bool) -> Result:
    def one(own: Problem, shared: Problem) -> Result:
        return _run(eqx.combine(own, shared), plan._replace(budget=loops.budget(len(own.y))))

    return map_seeds(one, batch.own, batch.shared, plain=plain)


def scan_record(problem: Problem, plan: Plan, rows: dict[str, Row]) -> tuple[State, dict[str, Any]]:
    """The last state, and each of `rows` at every step."""
    filter, model, prior, y, u = problem
    samples = y, u, varying_noise(model)

    def advanced(state: State, sample: tuple) -> tuple[State, StepInfo]:
        y, u, noises = sample
        return advance(filter, with_noise(model, noises), state, y, u, plan.gaps_in_u)

    def take(state: State, sample: tuple) -> tuple[State, dict[str, Any]]:
        after, info = advanced(state, sample)
        memory.check_unchanged(state, after)
        return after, {name: row(after, info) for name, row in rows.items()}

    first = jax.tree.map(lambda x: x[0], samples)
    state = start(filter, prior, y.shape[1])
    state = memory.settled(state, lambda state: advanced(state, first)[0])
    return loops.scan(take, state, samples, limit=plan.budget)


def result_of(state: State, rows: dict[str, Any], keep: tuple) -> Result:
    fields: dict[str, Any] = {**rows, "loglik": state.loglik}
    kept = {name: field for name, field in fields.items() if name in keep}
    return Result(state.status, beliefs.plain(state.belief), **kept)
