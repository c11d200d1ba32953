"""Following a goal downhill, and minimising a mean over records in named leaves of any pytree."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jaxdse._errors import InputError
from jaxdse._progress import progress_bar
from jaxdse.tuning.checkpoints import Checkpoint, Descent
from jaxdse.tuning.factors import as_factors
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.gauss_newton import WithCurvature
from jaxdse.tuning.objective import Goal, Loss, Objective, count_records
from jaxdse.tuning.optimisers import Optimiser, Point, Stop
from jaxdse.tuning.search import Search
from jaxdse.tuning.space import Free, Space

_CHECKS, _CHECKS_OF_A_NETWORK = 4, 20  # in a descent whose steps are on batches
_PATIENCE = 6  # checks without a gain, after which a network's training stops


class Minimum(NamedTuple):
    """The tree with its best values, and the account of how they were found."""

    tree: PyTree
    fit: Fit


class FailedStart(InputError):
    """No run holds at the starting values."""


class Outcome(NamedTuple):
    """The best coordinates of a descent, its `Descent.history`, and why it ended."""

    z: Float[np.ndarray, " size"]
    history: Float[np.ndarray, "points columns"]
    reason: str

    def fit(self, spaces: Sequence[Space]) -> Fit:
        """For cases that share these coordinates."""
        space = spaces[0]
        losses, *trace = self.history.T
        reason = self.reason
        if limited := space.at_limits(self.z):
            reason += f"; {', '.join(limited)} ended at the floor or the end of the range"
        return Fit(
            space.parameters(self.z),
            losses,
            dict(zip(space.scalars(self.z), trace, strict=True)),
            reason,
            factors=as_factors(spaces, self.z),
            architectures=space.architectures(),
        )


def minimise(loss: Loss, tree: PyTree, free: Free, records: PyTree, search: Search) -> Minimum:
    """The tree with the least mean of `loss(tree, record)` over the first axis of `records`."""
    space = Space(tree, free)
    batch_size = search.batch_of(count_records(records))
    outcome = descend(Objective(loss, space, records, batch_size, search.calls()), search)
    return Minimum(space.at(outcome.z), outcome.fit([space]))


def descend(goal: Goal, search: Search) -> Outcome:
    steps = search.steps or 0
    if search.optimizer == "lm":
        goal = WithCurvature(goal)
    stepper = _Stepper(goal, search.optimiser(goal.space), steps, search.trains_network(goal.space))
    patience = _PATIENCE * stepper.spacing if stepper.averages and search.stops_early else math.inf

    with progress_bar("Tuning", steps, search.progress) as advance:
        descent = stepper.start()
        settings = search.settings(goal.space) | {"free": goal.space.names}
        file = search.checkpoint_file(goal.space)
        checkpoint = Checkpoint(file, settings, stepper.marks(descent) if file else [])
        descent, reason = checkpoint.resumed(descent), f"made all {steps} steps"
        advance("", descent.steps)
        try:
            while descent.steps < steps:
                if descent.steps - descent.best_step >= patience:
                    raise Stop(f"the validation loss was least at step {descent.best_step}")
                descent = stepper.step(descent)
                checkpoint.save_if_due(descent)
                advance(f"loss {descent.point.loss:.5g}")
        except Stop as stop:
            reason = str(stop)
        finally:
            checkpoint.save(descent)
    if stepper.averages and descent.steps and not descent.best_step:
        reason += "; no step beat the starting weights, so they are kept: try a lower learning rate"
    if failed := descent.best.failed:
        kind = "validation" if stepper.averages else "training"
        reason += f"; {failed} of {goal.count} {kind} runs failed, and are not in the loss"
    return Outcome(descent.best.z, descent.history[: descent.steps + 1], reason)


class _Stepper(NamedTuple):
    goal: Goal
    optimiser: Optimiser
    steps: int
    is_network: bool

    @property
    def spacing(self) -> int:
        """Of the points that are judged. Losses on different batches cannot be compared."""
        checks = _CHECKS_OF_A_NETWORK if self.is_network else _CHECKS
        return math.ceil(self.steps / checks) if self.goal.is_stochastic else 1

    @property
    def averages(self) -> bool:
        """Weights jitter from batch to batch, so their mean over the last steps is judged."""
        return self.is_network and self.goal.is_stochastic

    def start(self) -> Descent:
        z = np.zeros(self.goal.space.size)
        judged = self.goal.on_all(z)
        if not np.isfinite(judged.loss):
            raise FailedStart(
                "At the starting values the loss or its gradient is not finite on any record. "
                "Run the filter with them, and see its status."
            )
        point = self.goal.on_a_batch(z, 0) if self.averages else judged
        history = np.tile(self._row(point), (self.steps + 1, 1))
        return Descent(0, point, self.optimiser.init(z), z, judged, 0, history)

    def step(self, last: Descent) -> Descent:
        step = last.steps + 1
        evaluate = functools.partial(self.goal.on_a_batch, step=step)
        point, state = self.optimiser.step(evaluate, last.point, last.state)
        last.history[step] = self._row(point)
        descent = last._replace(
            steps=step, point=point, state=state, unjudged=last.unjudged + point.z
        )
        return descent if (self.steps - step) % self.spacing else self._judged(descent)

    def marks(self, start: Descent) -> list[float]:
        """Numbers that differ with the data, the loss, the ranges and the optimiser."""
        first = start.point
        with contextlib.suppress(Stop):
            evaluate = functools.partial(self.goal.on_a_batch, step=1)
            first, _ = self.optimiser.step(evaluate, start.point, start.state)
        return [start.best.loss, first.loss, float(np.abs(first.z).sum())]

    def _judged(self, descent: Descent) -> Descent:
        point = descent.point
        if self.goal.is_stochastic:
            mean = descent.unjudged / min(self.spacing, descent.steps)
            point = self.goal.on_all(mean if self.averages else point.z)
        descent = descent._replace(unjudged=np.zeros_like(point.z))
        is_best = point.rank < descent.best.rank
        return descent._replace(best=point, best_step=descent.steps) if is_best else descent

    def _row(self, point: Point) -> list[float]:
        return [point.loss, *self.goal.space.scalars(point.z).values()]
