"""The mean of a loss over many records, and its gradient in the coordinates of a `Space`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.accelerate.seeds import map_seeds
from jaxdse.filters.closures.snapshot import Current
from jaxdse.filters.core.noise import find_diagonal_noise, structured, with_diagonal_noise
from jaxdse.numerics.jacobians import value_and_slope
from jaxdse.tuning.optimisers import Point
from jaxdse.tuning.space import Space

# Of the tuned tree and one record. A value that is not finite marks a run that failed.
Loss = Callable[[PyTree, PyTree], Scalar]


class ByRecord(NamedTuple):
    """Each record's own loss and gradient, so that one that fails does not spoil the others."""

    losses: Float[np.ndarray, " records"]
    gradients: Float[np.ndarray, "records size"]

    def mean(self, z: Float[np.ndarray, " size"]) -> Point:
        held = np.isfinite(self.losses) & np.isfinite(self.gradients).all(axis=1)
        failed = int((~held).sum())
        if not held.any():
            return Point(z, np.nan, np.zeros_like(z), failed)
        return Point(z, float(self.losses[held].mean()), self.gradients[held].mean(axis=0), failed)


class Objective:
    """One compiled gradient, which takes `batch_size` of the records at a time.

    Args:
        loss: Of `space`'s tree and one record.
        space: The free leaves.
        records: Arrays with the records on their first axis.
        batch_size: How many records make one gradient.
        calls: How many gradients will be asked for, which decides how much compiling repays.
    """

    def __init__(
        self, loss: Loss, space: Space, records: PyTree, batch_size: int, calls: int
    ) -> None:
        self.loss = Current(loss, space.tree)
        self.space = space
        self.records = records
        self.count = count_records(records)
        self.batch_size = batch_size
        self.runs = batch_size * calls
        self.random = np.random.default_rng(0)
        # An R that is diagonal at an arbitrary point is diagonal everywhere.
        anywhere = jnp.asarray(self.random.uniform(0.1, 0.2, space.size))
        self.is_diagonal = find_diagonal_noise(space(anywhere))

    @property
    def is_stochastic(self) -> bool:
        return self.batch_size < self.count

    def on_a_batch(self, z: Float[np.ndarray, " size"]) -> Point:
        """On records that are drawn afresh."""
        chosen = self.random.choice(self.count, self.batch_size, replace=False)
        return self._on(chosen, z).mean(z)

    def on_all(self, z: Float[np.ndarray, " size"]) -> Point:
        return self.by_record(z).mean(z)

    def by_record(self, z: Float[np.ndarray, " size"]) -> ByRecord:
        firsts = range(0, self.count, self.batch_size)
        # The last batch is filled up from the start, so that it needs no compilation of its own.
        batches = [(first + np.arange(self.batch_size)) % self.count for first in firsts]
        found = [self._on(chosen, z) for chosen in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.count], *found)

    def _on(self, chosen: np.ndarray, z: Float[np.ndarray, " size"]) -> ByRecord:
        batch = self.records
        if self.is_stochastic:
            batch = jax.tree.map(lambda x: np.asarray(x)[chosen], batch)
        found = _gradients(
            self.loss, self.space, jnp.asarray(z), batch, self.is_diagonal, self.runs
        )
        return ByRecord(*jax.device_get(found))


def count_records(records: PyTree) -> int:
    return len(jax.tree.leaves(records)[0])


@eqx.filter_jit
def _gradients(
    loss: Loss, space: Space, z: Array, batch: PyTree, is_diagonal: tuple[bool, ...], runs: int
) -> tuple[Array, Array]:
    def on_record(record: PyTree) -> tuple[Scalar, Array]:
        def loss_at(z: Array) -> Scalar:
            return loss(with_diagonal_noise(space(z), is_diagonal), record)

        # Forward mode stores nothing, but takes a pass for each coordinate.
        return value_and_slope(loss_at, z) if z.size == 1 else jax.value_and_grad(loss_at)(z)

    return map_seeds(on_record, batch, runs=runs)


class MeanLoss(NamedTuple):
    """The mean of the runs that held, and how many did not."""

    loss: float
    diverged: int


def mean_loss(loss: Loss, tree: PyTree, records: PyTree) -> MeanLoss:
    losses = np.asarray(_losses(Current(loss, tree), structured(tree), records))
    held = np.isfinite(losses)
    mean = float(losses[held].mean()) if held.any() else np.nan
    return MeanLoss(mean, int((~held).sum()))


@eqx.filter_jit
def _losses(loss: Loss, tree: PyTree, records: PyTree) -> Float[Array, " records"]:
    return map_seeds(lambda record: loss(tree, record), records, runs=1)
