"""Running a filter over a batch of records, on every device."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
from jaxtyping import ArrayLike, Float, PyTree

from jaxdse._errors import unknown
from jaxdse.accelerate import outlook
from jaxdse.accelerate.placement import placing, untied
from jaxdse.accelerate.seeds import call_batch, map_seeds
from jaxdse.filters.core.lost_inputs import may_have_gaps
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.noise import structured
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import DEFAULT, Result, outputs, reported
from jaxdse.filters.drivers.forms import run_in_safe_form
from jaxdse.filters.drivers.problem import Batch, Problem, converted, split_by_seed
from jaxdse.filters.drivers.record import Plan, filter_record
from jaxdse.filters.drivers.stiffness import filtering_needs_roots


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
    batch = split_by_seed(problem._replace(model=structured(problem.model)), per_seed)
    plan = Plan(outputs(keep), may_have_gaps(problem.u), outlook.current())

    def run_in(square_root: bool | None) -> Result:
        halves = Batch(batch.own.in_form(square_root), batch.shared.in_form(square_root))
        return call_batch(_filter_batch, len(problem.y), halves, plan, layout == "vmap")

    needs_roots = filtering_needs_roots(problem.model, problem.prior)
    return reported(run_in_safe_form(run_in, problem.filter, needs_roots))


@eqx.filter_jit
def _filter_batch(batch: Batch, plan: Plan, plain: bool) -> Result:
    def filter_one(own: Problem, shared: Problem) -> Result:
        return filter_record(eqx.combine(own, shared), plan._replace(outlook=outlook.current()))

    return map_seeds(filter_one, batch.own, batch.shared, plain=plain)
