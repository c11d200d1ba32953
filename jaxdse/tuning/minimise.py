"""Minimise a mean over seeds in named leaves of any pytree."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse._progress import progress_bar
from jaxdse.filters.noise import declaring, independence, structured
from jaxdse.filters.snapshot import Current
from jaxdse.numerics.seeds import map_seeds
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.optimisers import Point, Stop, steps_from
from jaxdse.tuning.space import Free, Space

Loss = Callable[[PyTree, PyTree], Scalar]
_FORWARD_MODE_UP_TO = 1  # coordinates: it stores nothing, but takes a pass for each


class FailedStart(InputError):
    """No run holds at the starting values."""


@eqx.filter_jit
def _gradients(
    loss: Loss, space: Space, z: Array, data: PyTree, independent: tuple, runs: int
) -> tuple:
    """Each seed's own loss and gradient, so that one that fails does not spoil the others."""

    def one(datum: PyTree) -> tuple[Scalar, Array]:
        def at(z: Array) -> Scalar:
            return loss(declaring(space(z), independent), datum)

        if z.size > _FORWARD_MODE_UP_TO:
            return jax.value_and_grad(at)(z)
        value, slope = jax.jvp(at, (z,), (jnp.ones_like(z),))
        return value, slope[None]

    return map_seeds(one, data, runs=runs)


def _summary(z: np.ndarray, losses: np.ndarray, gradients: np.ndarray) -> Point:
    held = np.isfinite(losses) & np.isfinite(gradients).all(axis=1)
    if not held.any():
        return Point(z, np.nan, np.zeros_like(z), len(losses))
    return Point(z, float(losses[held].mean()), gradients[held].mean(axis=0), int((~held).sum()))


@eqx.filter_jit
def _losses(loss: Loss, tree: PyTree, data: PyTree) -> Float[Array, " seeds"]:
    return map_seeds(lambda datum: loss(tree, datum), data, runs=1)


def mean_loss(loss: Loss, tree: PyTree, data: PyTree) -> dict[str, Any]:
    """The mean `loss` of the runs that held, and how many `diverged`."""
    values = np.asarray(_losses(Current(loss, tree), structured(tree), data))
    held = np.isfinite(values)
    return {
        "loss": float(values[held].mean()) if held.any() else np.nan,
        "diverged": int((~held).sum()),
    }


def minimise(
    loss: Loss,
    tree: PyTree,
    free: Free,
    data: PyTree,
    *,
    optimizer: str | optax.GradientTransformation = "adam",
    steps: int = 100,
    learning_rate: float = 0.2,
    batch_size: int | None = None,
    progress: bool = True,
) -> tuple[PyTree, Fit]:
    """The tree at which the mean of `loss(tree, datum)` over the first axis of `data` is least.

    The options are those of `tune`. A loss that is not finite marks a run that failed.
    """
    loss = Current(loss, tree)
    space, count = Space(tree, free), len(jax.tree.leaves(data)[0])
    size = min(batch_size or count, count)
    if steps < 0 or size < 1 or not learning_rate > 0:
        raise InputError("steps, batch_size and learning_rate must be positive.")
    if size < count and optimizer == "lbfgs":
        raise InputError(
            'L-BFGS needs the same loss at every step: drop batch_size, or use "adam".'
        )
    runs = size * 4 ** math.ceil(math.log(2 * steps + 1, 4))  # coarse, so that it seldom recompiles
    random = np.random.default_rng(0)
    # The structure at an arbitrary point is the structure everywhere.
    independent = independence(space(jnp.asarray(random.uniform(0.1, 0.2, space.size))))

    def on(chosen: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch = data if size == count else jax.tree.map(lambda x: np.asarray(x)[chosen], data)
        return jax.device_get(_gradients(loss, space, jnp.asarray(z), batch, independent, runs))

    def evaluate(z: np.ndarray) -> Point:
        return _summary(z, *on(random.choice(count, size, replace=False), z))

    def evaluate_all(z: np.ndarray) -> Point:
        parts = [on(np.arange(first, first + size) % count, z) for first in range(0, count, size)]
        return _summary(z, *(np.concatenate(column)[:count] for column in zip(*parts, strict=True)))

    with progress_bar("Tuning", steps, progress) as advance:
        points, reason = [evaluate_all(np.zeros(space.size))], f"made all {steps} steps"
        if not np.isfinite(points[0].loss):
            raise FailedStart(
                "At the starting values the loss or its gradient is not finite on any record. "
                "Run the filter with them, and see its status."
            )
        try:
            walk = steps_from(evaluate, points[0], optimizer, steps, learning_rate)
            for point in itertools.islice(walk, steps):
                points.append(point)
                advance(f"loss {point.loss:.5g}")
        except Stop as stop:
            reason = str(stop)

    # Losses on different batches cannot be compared, so a few points are scored on all records.
    spaced = points[:: -max(1, len(points) // 4)]
    candidates = points if size == count else [points[0], *(evaluate_all(p.z) for p in spaced)]
    best = min(candidates, key=lambda point: point.rank)
    if limited := space.at_limits(best.z):
        reason += f"; {', '.join(limited)} ended at the floor or the end of the range"
    if best.failed:
        reason += f"; {best.failed} of {count} training runs failed, and are not in the loss"
    path = zip(*(space.values(jnp.asarray(point.z)) for point in points), strict=True)
    trace = {name: np.array(x) for name, x in zip(space.names, path, strict=True) if not x[0].ndim}
    z = jnp.asarray(best.z)
    values = dict(zip(space.names, map(np.asarray, space.values(z)), strict=True))
    return space(z), Fit(values, np.array([point.loss for point in points]), trace, reason)
