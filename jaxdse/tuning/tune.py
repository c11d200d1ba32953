"""Tuning a filter on a batch of records."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike, Float, PyTree, Scalar

from jaxdse._errors import InputError, unknown
from jaxdse.accelerate.placement import placing, untied
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import OUTPUTS, Result
from jaxdse.filters.drivers import forms
from jaxdse.filters.drivers.problem import Problem, converted, split_by_seed
from jaxdse.filters.drivers.record import run
from jaxdse.numerics.angles import difference
from jaxdse.numerics.arrays import floats
from jaxdse.tuning import losses
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.minimise import FailedStart, Search, minimise
from jaxdse.tuning.objective import mean_loss
from jaxdse.tuning.space import Free


class _Record(NamedTuple):
    """What belongs to one record alone, or with a first axis, to each of several."""

    own: Problem
    truth: PyTree


class _RecordLoss(eqx.Module):
    """A module, so that tuning the same problem again compiles nothing."""

    loss: str | Callable
    shared: Problem
    square_root: bool

    def __call__(self, tuned: dict[str, PyTree], record: _Record) -> Scalar:
        filter, model, prior, y, u = eqx.combine(record.own, self.shared)._replace(**tuned)
        filter = forms.in_form(filter, self.square_root)
        keep = OUTPUTS if callable(self.loss) else losses.KEEP[self.loss]
        out = run(filter, model, prior, y, u, keep=keep)
        if callable(self.loss):
            value = self.loss(out, record.truth)
        elif self.loss == "error":
            value = losses.log_error(difference(out.mean, record.truth, model.state_angles))
        else:
            value = losses.LIKELIHOODS[self.loss](out, y)
        if jnp.shape(value) != ():
            raise InputError(f"The loss must return one number, not shape {jnp.shape(value)}.")
        return jnp.where(out.status.ok, value, jnp.nan)


@placing(untied)
def tune(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    ys: Float[ArrayLike, "B T m"],
    u: PyTree = None,
    *,
    free: Free,
    loss: str | Callable[[Result, PyTree], Scalar] = "nll",
    truth: PyTree = None,
    held_out: int | None = None,
    per_seed: Sequence[str] = (),
    optimizer: str | optax.GradientTransformation = "adam",
    steps: int = 100,
    learning_rate: float = 0.2,
    batch_size: int | None = None,
    progress: bool = True,
) -> Fit:
    """Tune leaves of a filter, a model or a prior by gradient through the filter.

    Args:
        filter: As in `run_batch`, and so are `model`, `prior`, `ys`, `u` and `per_seed`.
        free: The names of the leaves, such as `["fading_mean", "R"]`, each of which then keeps its
            natural range. Or a range for each name: "real", "positive", "unit", `(low, high)`, and
            for covariances "scale", "diagonal", "low-rank" or "positive-definite". As one text,
            `"fading_mean,R:scale"`.
        loss: "nll" or "student-t", the likelihood of the innovations; "error", the logarithm of
            the RMSE against `truth`; or your own function of one record's `Result` and truth.
        truth: The true states (B, T, n), or whatever your loss takes, with B first.
        held_out: How many of the last records only score the outcome. The default is a quarter.
        optimizer: "adam", "lbfgs", or any Optax optimiser that needs only gradients.
        steps: At most this many are made.
        learning_rate: Adam's first step, in the logarithm or logit of a parameter. It decays.
        batch_size: How many records, drawn afresh, make each step's gradient. The default is all.
        progress: Show a progress bar on a terminal or in a notebook.

    Example:
        ```python
        fit = dse.tune(dse.ftekf(fading_mean=0.9), model, prior, ys, free=["fading_mean"])
        fit.parameters["fading_mean"], fit.held_out["after"]["loss"], fit.filter
        ```
    """
    problem = converted(filter, model, prior, ys, u)
    batch = split_by_seed(problem, per_seed)
    truth = _truth_for(loss, truth, shape=(*problem.y.shape[:2], problem.prior.mean.shape[-1]))
    training, unseen = _split(_Record(batch.own, truth), held_out)

    parts: dict[str, Any] = {
        "filter": problem.filter,
        "model": problem.model,
        "prior": problem.prior,
    }
    start = {name: part for name, part in parts.items() if name not in per_seed}
    search = Search(optimizer, steps, learning_rate, batch_size, progress)
    square_root = bool(forms.with_form(**parts).square_root)
    record_loss = _RecordLoss(loss, batch.shared, square_root)
    try:
        tuned, fit = minimise(record_loss, start, free, training, search)
    except FailedStart:  # perhaps precision was lost, so try with roots, as `run` does
        if square_root or not forms.may_take_roots(problem.filter):
            raise
        record_loss = dataclasses.replace(record_loss, square_root=True)
        tuned, fit = minimise(record_loss, start, free, training, search)

    scores = {}
    if unseen is not None:
        scores["before"] = mean_loss(record_loss, start, unseen)._asdict()
        scores["after"] = mean_loss(record_loss, tuned, unseen)._asdict()
    loss_name = loss if isinstance(loss, str) else "custom"
    settings = {"loss": loss_name, **search.settings(), "batch_size": batch_size}
    return dataclasses.replace(fit, held_out=scores, settings=settings, **(parts | tuned))


def _split(records: _Record, held_out: int | None) -> tuple[_Record, _Record | None]:
    """Those to tune on, and those that are held out."""
    count = len(records.own.y)
    if any(len(leaf) != count for leaf in jax.tree.leaves(records.truth)):
        raise InputError(f"Every array in truth needs a row for each of the {count} records.")
    if held_out is None:
        held_out = count // 4
    if not 0 <= held_out < count:
        raise InputError(f"held_out is {held_out}, but must leave one of the {count} records.")
    if held_out == 0:
        return records, None
    training = jax.tree.map(lambda x: x[:-held_out], records)
    return training, jax.tree.map(lambda x: x[-held_out:], records)


def _truth_for(loss: str | Callable, truth: Any, shape: tuple[int, ...]) -> PyTree:
    """As much of the truth as the loss reads. `shape` is that of all records' states."""
    if callable(loss):
        return jax.tree.map(lambda leaf: floats(leaf, "truth"), truth)
    if loss not in losses.KEEP:
        raise unknown("loss", loss, losses.KEEP)
    if loss != "error":
        return None
    states = None if truth is None else floats(truth, "truth")
    if states is None or states.shape != shape:
        found = "none was given" if states is None else f"it has shape {states.shape}"
        raise InputError(f'The loss "error" needs truth of shape {shape}, but {found}.')
    return states
