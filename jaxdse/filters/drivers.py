"""Running a filter over a record, or over a batch of records."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._config import require_precision
from jaxdse._errors import InputError, unknown
from jaxdse.filters import checks
from jaxdse.filters.filter import Filter, State, StepInfo, advance, start
from jaxdse.filters.model import Gaussian, Model, floats
from jaxdse.filters.noise import structured, varying_noise, with_noise
from jaxdse.filters.result import DEFAULT, Result, outputs, reported
from jaxdse.numerics import loops
from jaxdse.numerics.seeds import map_seeds

_ROWS: dict[str, Callable[[State, StepInfo], Any]] = {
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
    "cross": lambda state, info: info.cross,
}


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
        y: The samples. NaN is a missing value.
        u: The inputs: any pytree of arrays with time as their first axis.
        keep: The fields of the `Result` to fill.
    """
    return drive(_run, filter, model, prior, y, u, keep)


def drive(
    compiled: Callable, filter: Filter, model: Model, prior: Gaussian, y: Any, u: PyTree, keep: Any
) -> Result:
    """Check the arguments of `run`, hand them to `compiled`, and report a failure."""
    model, y, u = _prepared(filter, model, prior, y, u)
    return reported(compiled(filter, model, prior, y, u, outputs(keep), loops.budget(len(y))))


@eqx.filter_jit
def _run(
    filter: Filter, model: Model, prior: Gaussian, y: Array, u: PyTree, keep: tuple, limit: int
) -> Result:
    return result_of(*scan_record(filter, model, prior, y, u, keep, limit), keep)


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
    checks.check_kinds(filter, model, prior)
    own, shared = split_seeds(filter, structured(model), prior, ys, u, per_seed)
    return reported(_run_batch(own, shared, outputs(keep), layout == "vmap"))


@eqx.filter_jit
def _run_batch(own: dict, shared: dict, keep: tuple, plain: bool) -> Result:
    return map_seeds(lambda own: run(**eqx.combine(own, shared), keep=keep), own, plain=plain)


def split_seeds(
    filter: Filter, model: Model, prior: Gaussian, ys: Any, u: PyTree, per_seed: Sequence[str]
) -> tuple[dict, dict]:
    """The arguments of `run`, checked, as two trees: what differs by seed, and the rest."""
    require_precision()
    ys, problem = (
        floats(ys),
        {"filter": filter, "model": model, "prior": prior, "u": checks.as_arrays(u)},
    )
    if ys.ndim != 3 or not ys.shape[0]:
        raise InputError(
            f"ys has shape {ys.shape}, but it must be (B, T, m). One record is y[None]."
        )
    per_seed = [per_seed] if isinstance(per_seed, str) else per_seed
    for name in per_seed:
        if name not in problem:
            raise unknown("argument in per_seed", name, problem)
        for path, leaf in jax.tree.leaves_with_path(eqx.filter(problem[name], eqx.is_array)):
            if leaf.shape[:1] != ys.shape[:1]:
                raise InputError(
                    f"{name}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but ys has shape "
                    f"{ys.shape}: per_seed asks for one row for each record."
                )
    is_own = {name: name in per_seed and eqx.is_array for name in problem}
    own, shared = eqx.partition(problem | {"y": ys}, is_own | {"y": True})
    _prepared(**eqx.combine(jax.tree.map(lambda x: x[0], own), shared))
    return own, shared


def _prepared(filter: Filter, model: Model, prior: Gaussian, y: Any, u: PyTree) -> tuple:
    """The model, samples and inputs as the compiled code takes them."""
    require_precision()
    checks.check_kinds(filter, model, prior)
    y, u = floats(y), checks.as_arrays(u)
    checks.check_values(filter, model, prior, checks.check_record(model, prior, y.shape, u))
    return structured(model), y, u


def scan_record(
    filter: Filter, model: Model, prior: Gaussian, y: Array, u: PyTree, keep: tuple, limit: int
) -> tuple[State, dict[str, Any]]:
    """The last state, and for each name in `keep` its value at every step."""

    def take(state: State, sample: tuple) -> tuple[State, dict[str, Any]]:
        y, u, noises = sample
        state, info = advance(filter, with_noise(model, noises), state, y, u)
        return state, {name: row(state, info) for name, row in _ROWS.items() if name in keep}

    state = start(filter, prior, y.shape[1])
    return loops.scan(take, state, (y, u, varying_noise(model)), limit=limit)


def result_of(state: State, rows: dict[str, Any], keep: tuple) -> Result:
    fields: dict[str, Any] = {**rows, "loglik": state.loglik}
    return Result(state.status, state.belief, **{k: x for k, x in fields.items() if k in keep})
