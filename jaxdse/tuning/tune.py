"""Tuning a filter on a batch of records."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import ArrayLike, Float, PyTree, Scalar

from jaxdse.accelerate.placement import placing, untied
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.drivers import forms
from jaxdse.filters.drivers.problem import Batch, converted, split_by_seed
from jaxdse.tuning import losses
from jaxdse.tuning.changes import changes, give_notice
from jaxdse.tuning.curvature import standard_errors
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.minimise import FailedStart, descend
from jaxdse.tuning.objective import Objective, count_records, drawing_from, for_each
from jaxdse.tuning.records import (
    Parts,
    Record,
    RecordLoss,
    against_windows,
    in_windows,
    split,
    truth_for,
)
from jaxdse.tuning.search import Search
from jaxdse.tuning.space import Free, Space, noise_scales, usual_free

_STEPS = 100
_VALIDATION_SHARE, _MOST_VALIDATION = 1 / 8, 256  # of a network's training records


@placing(untied)
def tune(
    filter: Filter,
    model: Model,
    prior: Gaussian,
    ys: Float[ArrayLike, "B T m"],
    u: PyTree = None,
    *,
    free: Free | None = None,
    loss: str | Callable[[Result, PyTree], Scalar] = "nll",
    truth: PyTree = None,
    held_out: int | None = None,
    per_seed: Sequence[str] = (),
    optimizer: str | optax.GradientTransformation = "adam",
    steps: int | None = None,
    learning_rate: float | None = None,
    batch_size: int | None = None,
    window: int | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Fit:
    """Tune leaves of a filter, a model or a prior by gradient through the filter.

    A network is trained on mini-batches with clipped gradients. An eighth of its training records
    only validate it: they choose the best weights, and stop the training when those stay unbeaten.

    Args:
        filter: As in `run_batch`, and so are `model`, `prior`, `ys`, `u` and `per_seed`.
        free: The names of the leaves, such as `["fading_mean", "R"]`, each of which then keeps its
            natural range. A module's name, such as `"net"`, frees every array under it. Or a range
            for each name: "real", "positive", "unit", `(low, high)`, and for covariances "scale",
            "diagonal", "low-rank" or "positive-definite". As one text, `"fading_mean,R:scale"`.
            The default is every `parameter` and network, or else a factor on Q and one on R.
        loss: "nll" or "student-t", the likelihood of the innovations; "squares", their whitened
            squares alone; "error", the logarithm of the RMSE against `truth`; "calibrated", which
            also keeps the covariance honest; or your own function of one record's `Result` and
            truth.
        truth: The true states (B, T, n), or whatever your loss takes, with B first. A likelihood
            uses them only to report what changed.
        held_out: How many of the last records only score the outcome. The default is a quarter.
        optimizer: "adam"; "lbfgs"; "lm", which is Levenberg and Marquardt's on the whitened
            innovations; or any Optax optimiser that needs only gradients.
        steps: At most this many are made. The default is 100, and 1,000 for a network.
        learning_rate: Adam's first step, which decays. It is in the logarithm or logit of a
            parameter, and 0.2 by default. With a network it is that of the weights, and 0.01.
        batch_size: How many records, drawn afresh, make each step's gradient. The default is all,
            and 32 for a network.
        window: Train on pieces of this many samples, each from the estimate that the untuned filter
            has there. A network gets 250 by default, if the records are over twice as long.
        checkpoint: A file in which the progress is kept. The same call goes on from it.
        progress: Show a progress bar on a terminal or in a notebook.

    Example:
        ```python
        fit = dse.tune(dse.ftekf(fading_mean=0.9), model, prior, ys, free=["fading_mean"])
        fit.parameters["fading_mean"], fit.standard_errors["fading_mean"], fit.filter
        ```
    """
    problem = converted(filter, model, prior, ys, u)
    batch = split_by_seed(problem, per_seed)
    count, samples = problem.y.shape[:2]
    truth = truth_for(loss, truth, shape=(count, samples, problem.prior.mean.shape[-1]))

    parts: Parts = {"filter": problem.filter, "model": problem.model, "prior": problem.prior}
    start = {name: part for name, part in parts.items() if name not in per_seed}
    space = Space(start, (usual_free(start) or noise_scales(start)) if free is None else free)
    search = Search(optimizer, steps, learning_rate, batch_size, progress, window, checkpoint)
    search = search.suited_to(space, samples, _STEPS, against_windows(space, batch, truth))
    if search.window and "u" not in per_seed:
        batch = _with_own_inputs(batch)
    training, unseen = split(Record(batch.own, truth), count // 4 if held_out is None else held_out)

    square_root = bool(forms.with_form(**parts).square_root)
    record_loss = RecordLoss(loss, batch.shared, square_root)
    try:
        tuned, fit = _train(record_loss, space, training, search)
    except FailedStart:  # perhaps precision was lost, so try with roots, as `run` does
        if square_root or not forms.may_take_roots(problem.filter):
            raise
        record_loss = dataclasses.replace(record_loss, square_root=True)
        tuned, fit = _train(record_loss, space, training, search)

    settings = {"loss": loss if isinstance(loss, str) else "custom", **search.settings(space)}
    report = {} if unseen is None else _held_out_report(record_loss, start, tuned, unseen)
    return dataclasses.replace(fit, settings=settings, **report, **(parts | tuned))


def _with_own_inputs(batch: Batch) -> Batch:
    """Each record gets its view of the inputs that all share."""
    own, shared = batch
    u = jax.tree.map(lambda x: np.broadcast_to(x, (len(own.y), *x.shape)), shared.u)
    return Batch(own._replace(u=u), shared._replace(u=own.u))


def _train(loss: RecordLoss, space: Space, records: Record, search: Search) -> tuple[Parts, Fit]:
    if search.window:
        records = in_windows(loss, space.tree, records, search.window)
    objective = _objective(loss, space, records, search)
    outcome = descend(objective, search)
    fit = outcome.fit([space])
    if isinstance(loss.loss, str) and loss.loss in losses.LIKELIHOODS and not search.window:
        errors = standard_errors(objective, outcome.z, samples=records.own.y.shape[1])
        fit = dataclasses.replace(fit, standard_errors=errors)
    return space.at(outcome.z), fit


def _objective(loss: RecordLoss, space: Space, records: Record, search: Search) -> Objective:
    count = count_records(records)
    if not search.trains_network(space) or count == 1:
        return Objective(loss, space, records, search.batch_of(count), search.calls())
    kept_back = min(math.ceil(_VALIDATION_SHARE * count), _MOST_VALIDATION)
    training, validation = split(records, kept_back)
    size = search.batch_of(count - kept_back)
    return Objective(loss, space, validation, size, search.calls(), drawing_from(training, size))


def _held_out_report(
    loss: RecordLoss, start: Parts, tuned: Parts, unseen: Record
) -> dict[str, Any]:
    before, after = (for_each(loss.scores, parts, unseen) for parts in (start, tuned))
    found = changes("", before, after)
    give_notice(found)
    return {
        "held_out": {"before": before.summary(), "after": after.summary()},
        "changes": [change._asdict() for change in found],
    }
