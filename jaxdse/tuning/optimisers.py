"""The optimisers. They step on the host, around one compiled loss and gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Float, PyTree

_TOLERANCE = 1e-9  # the fall of the loss, relative to its size, at which L-BFGS has converged
_MAX_MOVE = 3.0  # of any coordinate in one L-BFGS step: a factor of twenty in a positive value


class Point(NamedTuple):
    """Coordinates, the mean loss and gradient of the runs that held there, and how many failed.

    `curvature` is the Gauss-Newton matrix, where the optimiser needs one.
    """

    z: np.ndarray
    loss: float
    gradient: np.ndarray
    failed: int
    curvature: np.ndarray | None = None

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better. Losing a hard seed must not pass for an improvement."""
        return self.failed, self.loss if np.isfinite(self.loss) else np.inf


Evaluate = Callable[[np.ndarray], Point]


class Stop(Exception):
    """The optimiser cannot or need not go on. The message says why."""


class Optimiser(NamedTuple):
    """`init(z)` makes the state, and `step(evaluate, point, state)` the next point and state."""

    init: Callable[[np.ndarray], PyTree]
    step: Callable[[Evaluate, Point, PyTree], tuple[Point, PyTree]]


def following(rule: optax.GradientTransformation) -> Optimiser:
    update = jax.jit(rule.update)

    def step(evaluate: Evaluate, point: Point, state: PyTree) -> tuple[Point, PyTree]:
        move, state = update(point.gradient, state, point.z)
        return _finite_step(evaluate, point, np.asarray(move)), state

    return Optimiser(jax.jit(rule.init), step)


def adam(steps: int, rate: float) -> Optimiser:
    schedule = optax.cosine_decay_schedule(rate, max(steps, 1), alpha=0.02)
    # A short memory of the gradient's size, since it falls by decades as a variance settles.
    rule = optax.adam(schedule, b1=0.8, b2=0.95)
    return following(optax.chain(optax.clip_by_global_norm(1.0), rule))


def adam_for_networks(steps: int, rates: Float[np.ndarray, " size"]) -> Optimiser:
    """With a longer memory, for noisy gradients, and a gentle start while that memory fills."""
    warm_up = min(30, steps // 10)
    schedule = optax.warmup_cosine_decay_schedule(0.1, 1.0, warm_up, max(steps, 1), 0.02)
    rule = optax.adam(schedule, b1=0.9, b2=0.99)
    return following(optax.chain(optax.clip_by_global_norm(1.0), rule, optax.scale(rates)))


def _finite_step(evaluate: Evaluate, point: Point, move: np.ndarray) -> Point:
    for share in (1, 0.25, 0.0625):
        trial = evaluate(point.z + share * move)
        if np.isfinite(trial.loss):
            return trial
    raise Stop("the loss or its gradient is not finite beyond the last step")


def lbfgs() -> Optimiser:
    """Its state is Optax's, and the loss before the last step."""
    curvature = optax.scale_by_lbfgs()
    blank, update = jax.jit(curvature.init), jax.jit(curvature.update)

    def step(evaluate: Evaluate, point: Point, state: PyTree) -> tuple[Point, PyTree]:
        memory, last_loss = state
        if 0 <= last_loss - point.loss <= _TOLERANCE * max(1, abs(last_loss)):
            raise Stop("converged")
        direction, memory = update(point.gradient, memory, point.z)
        if not point.gradient @ np.asarray(direction) > 0:  # the memory misleads: forget it
            direction, memory = update(point.gradient, blank(point.z), point.z)
        return _line_search(evaluate, point, -np.asarray(direction)), (memory, point.loss)

    return Optimiser(lambda z: (blank(z), np.nan), step)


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


def levenberg_marquardt(least_gain: float = 1e-7, radius: float = 1.0) -> Optimiser:
    """Gauss-Newton steps, damped to a length of at most `radius`, which follows their success.

    Moré, "The Levenberg-Marquardt Algorithm: Implementation and Theory" (1978). The state is the
    radius. It has converged when a step promises a fall of the loss below `least_gain`.
    """

    def step(evaluate: Evaluate, point: Point, reach: float) -> tuple[Point, float]:
        assert point.curvature is not None
        for _ in range(8):
            move = _damped_move(point.gradient, point.curvature, reach)
            promised = -move @ (point.gradient + point.curvature @ move / 2)
            if not promised > least_gain:
                raise Stop("converged")
            trial, length = evaluate(point.z + move), float(np.linalg.norm(move))
            if trial.rank < point.rank:
                is_foreseen = point.loss - trial.loss > promised / 4
                return trial, min(max(reach, 2 * length), 2 * radius) if is_foreseen else length / 2
            reach = length / 4
        raise Stop("no damped step lowers the loss")

    return Optimiser(lambda z: radius, step)


def _damped_move(gradient: np.ndarray, curvature: np.ndarray, reach: float) -> np.ndarray:
    """-(curvature + damping)⁻¹ gradient, with the least damping that keeps it within reach."""
    values, axes = np.linalg.eigh(curvature)
    values, pull = np.maximum(values, 1e-12 * values.max() + 1e-100), -axes.T @ gradient

    def excess(damping: float) -> float:
        return float(np.linalg.norm(pull / (values + damping))) - reach

    most = 2 * np.linalg.norm(pull) / reach
    damping = scipy.optimize.brentq(excess, 0, most, xtol=1e-9 * most) if excess(0) > 0 else 0
    return axes @ (pull / (values + damping))
