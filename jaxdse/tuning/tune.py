"""Tuning a filter on a batch of records."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike, Float, PyTree, Scalar

from jaxdse._errors import InputError, unknown
from jaxdse.filters import forms
from jaxdse.filters.drivers import run
from jaxdse.filters.filter import Filter
from jaxdse.filters.model import Gaussian, Model
from jaxdse.filters.problem import Problem, converted, split_by_seed
from jaxdse.filters.result import OUTPUTS, Result
from jaxdse.numerics.angles import difference
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.placement import placing, untied
from jaxdse.tuning import losses
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.minimise import FailedStart, mean_loss, minimise
from jaxdse.tuning.space import Free


class _RecordLoss(eqx.Module):
    """A module, so that tuning the same problem again compiles nothing."""

    loss: str | Callable
    shared: Problem
    square_root: bool

    def __call__(self, tree: dict, datum: tuple[Problem, PyTree]) -> Scalar:
        own, truth = datum
        tuned = {name: part for name, part in tree.items() if part is not None}
        filter, model, prior, y, u = eqx.combine(own, self.shared)._replace(**tuned)
        keep = OUTPUTS if callable(self.loss) else losses.KEEP[self.loss]
        out = run(forms.in_form(filter, self.square_root), model, prior, y, u, keep=keep)
        if callable(self.loss):
            value = self.loss(out, truth)
        elif self.loss == "error":
            value = losses.log_error(difference(out.mean, truth, model.state_angles))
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
    filter, model, prior, ys, _ = problem
    own, shared = split_by_seed(problem, per_seed)
    count = len(ys)
    truth = _truth_for(loss, truth, (*ys.shape[:2], prior.mean.shape[-1]))
    if any(len(x) != count for x in jax.tree.leaves(truth)):
        raise InputError(f"Every array in truth needs a row for each of the {count} records.")
    held_out = count // 4 if held_out is None else held_out
    if not 0 <= held_out < count:
        raise InputError(f"held_out is {held_out}, but must leave one of the {count} records.")

    given: dict[str, Any] = {"filter": filter, "model": model, "prior": prior}
    tree = {name: None if name in per_seed else part for name, part in given.items()}
    square_root = bool(forms.with_form(filter, model, prior).square_root)
    objective = _RecordLoss(loss, shared, square_root)
    train, test = (
        jax.tree.map(lambda x, rows=rows: x[rows], (own, truth))
        for rows in (slice(count - held_out), slice(count - held_out, count))
    )
    options: dict[str, Any] = {
        "steps": steps,
        "learning_rate": learning_rate,
        "batch_size": batch_size,
    }

    def descend(objective: _RecordLoss) -> tuple[PyTree, Fit]:
        return minimise(
            objective, tree, free, train, optimizer=optimizer, progress=progress, **options
        )

    try:
        tuned, fit = descend(objective)
    except FailedStart:  # as `run` does, where precision is lost
        if square_root or not forms.may_take_roots(filter):
            raise
        objective = dataclasses.replace(objective, square_root=True)
        tuned, fit = descend(objective)
    both = {"before": tree, "after": tuned} if held_out else {}
    names = {"loss": loss, "optimizer": optimizer}
    return dataclasses.replace(
        fit,
        held_out={when: mean_loss(objective, tree, test) for when, tree in both.items()},
        settings={key: x if isinstance(x, str) else "custom" for key, x in names.items()} | options,
        **{name: tuned[name] or part for name, part in given.items()},
    )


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
