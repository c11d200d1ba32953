"""The mean of a loss over many records, and its gradient in the coordinates of a `Space`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from jaxdse.accelerate.seeds import map_seeds
from jaxdse.filters.closures.snapshot import Current
from jaxdse.filters.core.noise import find_diagonal_noise, structured, with_diagonal_noise
from jaxdse.numerics.jacobians import value_and_slope
from jaxdse.tuning.optimisers import Point
from jaxdse.tuning.space import Space

# Of the tuned tree and one record. A value that is not finite marks a run that failed.
Loss = Callable[[PyTree, PyTree], Scalar]
Draw = Callable[[int], PyTree]  # the batch of records for the step of this number
_MOST_PULL = 5.0  # of one record's gradient on a network, in medians of the batch's
_CASES_IN_A_STEP = 4


class Goal(Protocol):
    """What is minimised."""

    @property
    def space(self) -> Space: ...

    @property
    def count(self) -> int:
        """How many records `on_all` takes."""

    @property
    def is_stochastic(self) -> bool:
        """Whether `on_a_batch` differs from `on_all`."""

    def on_a_batch(self, z: Float[np.ndarray, " size"], step: int) -> Point:
        """What the step of this number follows."""

    def on_all(self, z: Float[np.ndarray, " size"]) -> Point:
        """What points are judged by."""


class ByRecord(NamedTuple):
    """Each record's own loss and gradient, so that one that fails does not spoil the others."""

    losses: Float[np.ndarray, " records"]
    gradients: Float[np.ndarray, "records size"]

    def mean(self, z: Float[np.ndarray, " size"], clips: bool = False) -> Point:
        with np.errstate(over="ignore"):
            lengths = np.linalg.norm(self.gradients, axis=1)
        held = np.isfinite(self.losses) & np.isfinite(lengths)
        failed = int((~held).sum())
        if not held.any():
            return Point(z, np.nan, np.zeros_like(z), failed)
        gradients = self.gradients[held] * (_clipping(lengths[held])[:, None] if clips else 1)
        return Point(z, float(self.losses[held].mean()), gradients.mean(axis=0), failed)


def _clipping(lengths: Float[np.ndarray, " records"]) -> Float[np.ndarray, " records"]:
    """A factor on each gradient. That of a run that has lost its track would drown the others."""
    most = _MOST_PULL * np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    return most / np.maximum(lengths, most)


class Objective:
    """One compiled gradient, which takes `batch_size` of the records at a time.

    Args:
        loss: Of `space`'s tree and one record.
        space: The free leaves.
        records: Arrays with the records on their first axis.
        batch_size: How many records make one gradient.
        calls: How many gradients will be asked for, which decides how much compiling repays.
        draw: Gives the steps their batches, so that `records` only judge. Otherwise the batches
            are drawn from `records`.
    """

    def __init__(
        self,
        loss: Loss,
        space: Space,
        records: PyTree,
        batch_size: int,
        calls: int,
        draw: Draw | None = None,
    ) -> None:
        self.given_loss = loss
        self.loss = Current(loss, space.tree)
        self.space = space
        self.records = records
        self.count = count_records(records)
        self.batch_size = batch_size
        self.runs = batch_size * calls
        self.is_stochastic = draw is not None or batch_size < self.count
        self.draw = draw or drawing_from(records, batch_size)
        self.clips = bool(space.is_weight.any())
        # An R that is diagonal at an arbitrary point is diagonal everywhere.
        anywhere = jnp.asarray(np.random.default_rng(0).uniform(0.1, 0.2, space.size))
        self.is_diagonal = find_diagonal_noise(space(anywhere))

    def on_a_batch(self, z: Float[np.ndarray, " size"], step: int) -> Point:
        batch = self.draw(step) if self.is_stochastic else self.records
        return self.on(batch, z).mean(z, self.clips and self.is_stochastic)

    def on_all(self, z: Float[np.ndarray, " size"]) -> Point:
        return self.by_record(z).mean(z)

    def by_record(self, z: Float[np.ndarray, " size"]) -> ByRecord:
        if self.count == self.batch_size:
            return self.on(self.records, z)
        firsts = range(0, self.count, self.batch_size)
        # The last batch is filled up from the start, so that it needs no compilation of its own.
        batches = [(first + np.arange(self.batch_size)) % self.count for first in firsts]
        found = [self.on(rows(self.records, chosen), z) for chosen in batches]
        return rows(joined(found), slice(self.count))

    def on(self, batch: PyTree, z: Float[np.ndarray, " size"]) -> ByRecord:
        if self.is_stochastic:  # wherever a batch lay, it then takes the same compiled code
            batch = jax.device_get(batch)
        found = _gradients(self.loss, self.space, z, batch, self.is_diagonal, self.runs)
        return ByRecord(*jax.device_get(found))


class Joint:
    """The mean of several objectives, whose spaces share their coordinates."""

    def __init__(self, objectives: Sequence[Objective]) -> None:
        self.objectives = objectives
        self.space = objectives[0].space
        self.count = sum(objective.count for objective in objectives)
        self.is_stochastic = any(objective.is_stochastic for objective in objectives)

    def on_a_batch(self, z: Float[np.ndarray, " size"], step: int) -> Point:
        """Steps that are noisy anyway take a few of the objectives at random."""
        chosen = np.arange(len(self.objectives))
        if self.is_stochastic:
            chosen = np.random.default_rng(step).permutation(chosen)[:_CASES_IN_A_STEP]
        return _averaged([self.objectives[k].on_a_batch(z, step) for k in chosen.tolist()])

    def on_all(self, z: Float[np.ndarray, " size"]) -> Point:
        return _averaged([objective.on_all(z) for objective in self.objectives])


def _averaged(points: Sequence[Point]) -> Point:
    """A case in which every run fails is counted, and spoils no other."""
    held = [point for point in points if np.isfinite(point.loss)] or points
    loss = float(np.mean([point.loss for point in held]))
    gradient = np.mean([point.gradient for point in held], axis=0)
    return Point(points[0].z, loss, gradient, sum(point.failed for point in points))


def drawing_from(records: PyTree, size: int) -> Draw:
    def draw(step: int) -> PyTree:
        chosen = np.random.default_rng(step).choice(count_records(records), size, replace=False)
        return rows(records, chosen)

    return draw


def rows(records: PyTree, chosen: Int[np.ndarray, " k"] | slice) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x)[chosen], records)


def joined(batches: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def count_records(records: PyTree) -> int:
    return len(jax.tree.leaves(records)[0])


@eqx.filter_jit
def _gradients(
    loss: Loss, space: Space, z: Any, batch: PyTree, is_diagonal: tuple[bool, ...], runs: int
) -> tuple[Array, Array]:
    def on_record(record: PyTree) -> tuple[Scalar, Array]:
        def loss_at(z: Array) -> Scalar:
            return loss(with_diagonal_noise(space(z), is_diagonal), record)

        # Forward mode stores nothing, but takes a pass for each coordinate.
        return value_and_slope(loss_at, z) if z.size == 1 else jax.value_and_grad(loss_at)(z)

    return map_seeds(on_record, batch, runs=runs)


def for_each(
    function: Callable, tree: PyTree, records: PyTree, runs: int = 1
) -> PyTree[np.ndarray]:
    """`function(tree, record)` for every record. `runs` is how many there will be in all calls."""
    return jax.device_get(_for_each(Current(function, tree), structured(tree), records, runs))


@eqx.filter_jit
def _for_each(function: Callable, tree: PyTree, records: PyTree, runs: int) -> PyTree[Array]:
    return map_seeds(lambda record: function(tree, record), records, runs=runs)
