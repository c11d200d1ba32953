"""The optimiser loops. They run on the host, around one compiled loss and gradient."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxdse._errors import unknown

_TOLERANCE = 1e-9  # the fall of the loss, relative to its size, at which L-BFGS has converged
_MAX_MOVE = 3.0  # of any coordinate in one L-BFGS step: a factor of twenty in a positive value


class Point(NamedTuple):
    """Coordinates, the mean loss and gradient of the runs that held there, and how many failed."""

    z: np.ndarray
    loss: float
    gradient: np.ndarray
    failed: int

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better. Losing a hard seed must not pass for an improvement."""
        return self.failed, self.loss if np.isfinite(self.loss) else np.inf


Evaluate = Callable[[np.ndarray], Point]


class Stop(Exception):
    """The optimiser cannot or need not go on. The message says why."""


def descend(
    evaluate: Evaluate, point: Point, optimiser: optax.GradientTransformation
) -> Iterator[Point]:
    update = jax.jit(optimiser.update)
    state = jax.jit(optimiser.init)(point.z)
    while True:
        move, state = update(point.gradient, state, point.z)
        point = _finite_step(evaluate, point, np.asarray(move))
        yield point


def _finite_step(evaluate: Evaluate, point: Point, move: np.ndarray) -> Point:
    for share in (1, 0.25, 0.0625):
        trial = evaluate(point.z + share * move)
        if np.isfinite(trial.loss):
            return trial
    raise Stop("the loss or its gradient is not finite beyond the last step")


def lbfgs(evaluate: Evaluate, point: Point) -> Iterator[Point]:
    curvature = optax.scale_by_lbfgs()
    init, update = jax.jit(curvature.init), jax.jit(curvature.update)
    state = init(point.z)
    while True:
        direction, state = update(point.gradient, state, point.z)
        if not point.gradient @ np.asarray(direction) > 0:  # the memory misleads: forget it
            direction, state = update(point.gradient, init(point.z), point.z)
        trial = _line_search(evaluate, point, -np.asarray(direction))
        yield trial
        if 0 <= point.loss - trial.loss <= _TOLERANCE * max(1, abs(point.loss)):
            raise Stop("converged")
        point = trial


def _line_search(evaluate: Evaluate, point: Point, direction: np.ndarray) -> Point:
    """Bisect for the weak Wolfe conditions. Optax's own search would compile the loss twice."""
    slope = point.gradient @ direction
    if not slope < -1e-15:
        raise Stop("converged")
    longest = _MAX_MOVE / np.abs(direction).max()
    length = min(1.0, longest)
    too_short, too_long = 0.0, np.inf
    best = None
    for _ in range(12):
        trial = evaluate(point.z + length * direction)
        has_fallen = trial.rank <= (point.failed, point.loss + 1e-4 * length * slope)
        is_still_steep = trial.gradient @ direction < 0.9 * slope
        if not has_fallen:
            too_long = length
        elif is_still_steep and length < longest:
            too_short = length
            best = trial
        else:
            return trial
        if too_long == np.inf:
            length = min(4 * length, longest)
        else:
            length = too_short + (too_long - too_short) / 3
    if best is None:
        raise Stop("no step along the gradient lowers the loss")
    return best


def steps_from(
    evaluate: Evaluate,
    point: Point,
    optimiser: str | optax.GradientTransformation,
    steps: int,
    rate: float,
) -> Iterator[Point]:
    if optimiser == "lbfgs":
        return lbfgs(evaluate, point)
    if optimiser == "adam":
        schedule = optax.cosine_decay_schedule(rate, max(steps, 1), alpha=0.02)
        # A short memory of the gradient's size, since it falls by decades as a variance settles.
        optimiser = optax.chain(
            optax.clip_by_global_norm(1.0), optax.adam(schedule, b1=0.8, b2=0.95)
        )
    if isinstance(optimiser, str):
        raise unknown("optimizer", optimiser, ("adam", "lbfgs"))
    return descend(evaluate, point, optimiser)
