"""Minimise a mean over records in named leaves of any pytree."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxdse._errors import InputError
from jaxdse._progress import progress_bar
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.objective import Loss, Objective, count_records
from jaxdse.tuning.optimisers import Point, Stop, steps_from
from jaxdse.tuning.space import Free, Space


@dataclasses.dataclass(frozen=True)
class Search:
    """How to look for the minimum. `jaxdse.tune` describes each option."""

    optimizer: str | optax.GradientTransformation = "adam"
    steps: int = 100
    learning_rate: float = 0.2
    batch_size: int | None = None
    progress: bool = True

    def settings(self) -> dict[str, Any]:
        """As a file records them."""
        optimizer = self.optimizer if isinstance(self.optimizer, str) else "custom"
        return {"optimizer": optimizer, "steps": self.steps, "learning_rate": self.learning_rate}


class Minimum(NamedTuple):
    """The tree with its best values, and the account of how they were found."""

    tree: PyTree
    fit: Fit


class FailedStart(InputError):
    """No run holds at the starting values."""


class _Path(NamedTuple):
    points: list[Point]
    reason: str  # why it ends


def minimise(loss: Loss, tree: PyTree, free: Free, records: PyTree, search: Search) -> Minimum:
    """The tree with the least mean of `loss(tree, record)` over the first axis of `records`."""
    space = Space(tree, free)
    batch_size = _batch_size(search, count_records(records))
    # Rounded up to a power of four, so that another number of steps seldom compiles again.
    calls = 4 ** math.ceil(math.log(2 * search.steps + 1, 4))
    objective = Objective(loss, space, records, batch_size, calls)

    path = _descend(objective, search)
    best = _best(objective, path.points)
    fit = Fit(
        parameters=space.parameters(best.z),
        losses=np.array([point.loss for point in path.points]),
        trace=_trace(space, path.points),
        reason=path.reason + _caveats(objective, best),
    )
    return Minimum(space(jnp.asarray(best.z)), fit)


def _batch_size(search: Search, count: int) -> int:
    size = min(search.batch_size or count, count)
    if search.steps < 0 or size < 1 or not search.learning_rate > 0:
        raise InputError("steps, batch_size and learning_rate must be positive.")
    if size < count and search.optimizer == "lbfgs":
        raise InputError(
            'L-BFGS needs the same loss at every step: drop batch_size, or use "adam".'
        )
    return size


def _descend(objective: Objective, search: Search) -> _Path:
    with progress_bar("Tuning", search.steps, search.progress) as advance:
        start = objective.on_all(np.zeros(objective.space.size))
        if not np.isfinite(start.loss):
            raise FailedStart(
                "At the starting values the loss or its gradient is not finite on any record. "
                "Run the filter with them, and see its status."
            )
        points = [start]
        steps = steps_from(
            objective.on_a_batch, start, search.optimizer, search.steps, search.learning_rate
        )
        try:
            for point in itertools.islice(steps, search.steps):
                points.append(point)
                advance(f"loss {point.loss:.5g}")
        except Stop as stop:
            return _Path(points, str(stop))
    return _Path(points, f"made all {search.steps} steps")


def _best(objective: Objective, points: list[Point]) -> Point:
    if objective.is_stochastic:
        # Losses on different batches cannot be compared, so a few points are scored on all records.
        spacing = max(1, len(points) // 4)
        points = [points[0], *(objective.on_all(point.z) for point in points[::-spacing])]
    return min(points, key=lambda point: point.rank)


def _trace(space: Space, points: list[Point]) -> dict[str, np.ndarray]:
    """The value of each single-number parameter at each point."""
    values = [space.parameters(point.z) for point in points]
    scalars = [name for name, value in values[0].items() if value.ndim == 0]
    return {name: np.array([at_point[name] for at_point in values]) for name in scalars}


def _caveats(objective: Objective, best: Point) -> str:
    text = ""
    if limited := objective.space.at_limits(best.z):
        text += f"; {', '.join(limited)} ended at the floor or the end of the range"
    if best.failed:
        text += (
            f"; {best.failed} of {objective.count} training runs failed, and are not in the loss"
        )
    return text
