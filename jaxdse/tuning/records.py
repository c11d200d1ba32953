"""A user's records as tuning sees them: the loss of each, and their windows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.noise import varying_noise
from jaxdse.filters.core.result import OUTPUTS, Result
from jaxdse.filters.drivers import forms
from jaxdse.filters.drivers.problem import Batch, Problem
from jaxdse.filters.drivers.record import run
from jaxdse.numerics.angles import difference
from jaxdse.numerics.arrays import floats
from jaxdse.tuning import losses
from jaxdse.tuning.changes import Scores
from jaxdse.tuning.leaves import find
from jaxdse.tuning.objective import count_records, for_each
from jaxdse.tuning.space import Space
from jaxdse.tuning.whitening import Whitened, whitening
from jaxdse.tuning.windows import Windows

Parts = dict[str, PyTree]  # the filter, the model and the prior, as far as all records share them


class Record(NamedTuple):
    """What belongs to one record alone, or with a first axis, to each of several.

    `start` is the belief before a window, which takes the place of the prior.
    """

    own: Problem
    truth: PyTree
    start: Gaussian | None = None


class RecordLoss(eqx.Module):
    """A module, so that tuning the same problem again compiles nothing."""

    loss: str | Callable
    shared: Problem
    square_root: bool

    def __call__(self, tuned: Parts, record: Record) -> Scalar:
        return self.scores(tuned, record).loss

    def scores(self, tuned: Parts, record: Record) -> Scores:
        """With the RMSE of each state, if the truth is that of the states."""
        problem = self._problem(tuned, record)
        keep = OUTPUTS if callable(self.loss) else ("mean", *losses.KEEP[self.loss])
        out = run(*problem, keep=keep)
        errors = None
        if getattr(record.truth, "shape", None) == out.mean.shape:
            errors = difference(out.mean, record.truth, problem.model.state_angles)
        value = losses.as_loss(self._value(out, problem, record.truth, errors), out)
        rmse = () if errors is None else jnp.sqrt(jnp.mean(errors**2, axis=0))
        return Scores(value, {f"x{k}": x for k, x in enumerate(rmse)})

    def whitened(self, tuned: Parts, record: Record) -> Whitened:
        problem = self._problem(tuned, record)
        problem = problem._replace(filter=whitening(problem.filter))
        return Whitened.of(run(*problem, keep=("diagnostics",)))

    def _value(self, out: Result, problem: Problem, truth: PyTree, errors: Any) -> Scalar:
        if callable(self.loss):
            return self.loss(out, truth)
        if self.loss in losses.LIKELIHOODS:
            return losses.LIKELIHOODS[self.loss](out, problem.y)
        log_error = losses.log_error(errors)
        return log_error if self.loss == "error" else losses.calibrated(log_error, errors, out.cov)

    def _problem(self, tuned: Parts, record: Record) -> Problem:
        problem = eqx.combine(record.own, self.shared)._replace(**tuned)
        filter = forms.in_form(problem.filter, self.square_root)
        return problem._replace(filter=filter, prior=record.start or problem.prior)

    def beliefs_before(self, windows: Windows, tuned: Parts, record: Record) -> Gaussian:
        problem = self._problem(tuned, record)
        return windows.beliefs_before(problem.prior, run(*problem, keep=("mean", "cov")))


def against_windows(space: Space, batch: Batch, truth: PyTree) -> str | None:
    """Why these records cannot be cut, if they cannot."""
    first = eqx.combine(jax.tree.map(lambda x: x[0], batch.own), batch.shared)
    if varying := varying_noise(first.model):
        return f"{next(iter(varying))} is given for each step"
    if any(np.shape(leaf)[1:2] != (len(first.y),) for leaf in jax.tree.leaves(truth)):
        return "the truth has no row for each sample"
    if any(find(space.tree, leaf.name).path[0] == "prior" for leaf in space.free):
        return "the prior is tuned"
    return None


def in_windows(loss: RecordLoss, start: Parts, records: Record, length: int) -> Record:
    """Each window as a record of its own. The inputs must be the records' own, and not shared."""
    own, samples = records.own, records.own.y.shape[1]
    windows = Windows.over(samples, length)
    beliefs = for_each(eqx.Partial(loss.beliefs_before, windows), start, records)
    y, u, truth = windows.cut((own.y, own.u, records.truth))
    filter, model, prior = windows.repeated((own.filter, own.model, own.prior))
    return Record(Problem(filter, model, prior, y, u), truth, windows.joined(beliefs))


def truth_for(loss: str | Callable, truth: Any, shape: tuple[int, ...]) -> PyTree:
    """As much of the truth as the loss and the report read. `shape` is that of all the states."""
    if callable(loss):
        truth = jax.tree.map(lambda leaf: floats(leaf, "truth"), truth)
        if any(np.shape(leaf)[:1] != shape[:1] for leaf in jax.tree.leaves(truth)):
            raise InputError(
                f"Every array in truth needs a row for each of the {shape[0]} records."
            )
        return truth
    if loss not in losses.KEEP:
        raise unknown("loss", loss, losses.KEEP)
    if loss in losses.LIKELIHOODS:
        return floats(truth, "truth") if getattr(truth, "shape", None) == shape else None
    states = None if truth is None else floats(truth, "truth")
    if states is None or states.shape != shape:
        found = "none was given" if states is None else f"it has shape {states.shape}"
        raise InputError(f'The loss "{loss}" needs truth of shape {shape}, but {found}.')
    return states


def split(records: Record, last: int) -> tuple[Record, Record | None]:
    """All but the `last` records, and those."""
    count = count_records(records)
    if not 0 <= last < count:
        raise InputError(f"held_out is {last}, but must leave one of the {count} records.")
    if last == 0:
        return records, None
    return jax.tree.map(lambda x: x[:-last], records), jax.tree.map(lambda x: x[-last:], records)
