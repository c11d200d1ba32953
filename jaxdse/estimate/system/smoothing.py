"""The smoother's backward pass over a record of any length.

It needs three covariances of every frame, which would be 45 GB for ten minutes of 39 buses. So the
filter's state is put on disk before each block, and the blocks are filtered again, last first.
"""

import dataclasses
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxdse._errors import InputError
from jaxdse.estimate.system.problem import Setup
from jaxdse.estimate.system.tracking import (
    BLOCK,
    Block,
    Quantities,
    Run,
    Tracker,
    fill,
    quantities_of,
    tracked,
    unpadded,
)
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.recursion import State
from jaxdse.filters.drivers.smoother import Step, look_back
from jaxdse.models.area import AreaModel, Shown


@dataclasses.dataclass
class _Stack:
    """The frames of each block, and the filter's state before them."""

    file: IO[bytes]
    entries: list[tuple[slice, int]] = dataclasses.field(default_factory=list)
    like: State | None = None

    def push(self, block: Block) -> None:
        self.entries.append((block.frames, self.file.tell()))
        self.like = block.after
        eqx.tree_serialise_leaves(self.file, block.before)

    def pop(self) -> tuple[State, slice]:
        frames, place = self.entries.pop()
        self.file.seek(place)
        return eqx.tree_deserialise_leaves(self.file, self.like), frames


class _Later(NamedTuple):
    """The next frame's smoothed estimate, and the filter's step there."""

    smoothed: Gaussian
    step: Step


@eqx.filter_jit
def _backward(
    equations: AreaModel, later: _Later, steps: Step, u: Shown, has_later: Bool[Array, " k"]
) -> tuple[_Later, PyTree]:
    def take(later: _Later, frame: tuple[Step, Shown, Array]) -> tuple[_Later, PyTree]:
        step, u, has_later = frame
        smoothed, (_, is_lost) = look_back((), later.smoothed, (step.filtered, later.step))
        smoothed = jax.tree.map(lambda *x: jnp.where(has_later, *x), smoothed, step.filtered)
        is_lost = has_later & (is_lost | ~jnp.isfinite(smoothed.mean.sum()))
        worst_to_come = jnp.maximum(step.blur, jnp.where(has_later, later.step.blur, 0))
        row = quantities_of(equations, smoothed, u), is_lost
        return _Later(smoothed, step._replace(blur=worst_to_come)), row

    return jax.lax.scan(take, later, (steps, u, has_later), reverse=True)


def _smoothed_blocks(tracker: Tracker, stack: _Stack) -> Iterator[tuple[slice, Quantities]]:
    setup, later = tracker.setup, None
    while stack.entries:
        before, frames = stack.pop()
        steps = tracker.block(before, frames).steps
        assert steps is not None
        if later is None:  # the last frame has none, so anything of its shape will do
            last = jax.tree.map(lambda x: x[-1], steps)
            later = _Later(last.filtered, last)
        has_later = jnp.asarray(frames.start + np.arange(BLOCK) < tracker.length - 1)
        later, rows = _backward(setup.equations, later, steps, tracker.shown(frames), has_later)
        quantities, is_lost = unpadded(rows, frames)
        if is_lost.any():
            record = setup.readings.record
            time = record.time[frames][is_lost][-1]
            raise InputError(
                f"{record.name}: the smoother lost its precision at {time:g} s. Estimate this "
                "record without --smooth."
            )
        del steps  # or two blocks' would be held at once
        yield frames, quantities


def smoothed(setup: Setup, advanced: Callable[[], None]) -> Run:
    """Only the quantities are smoothed. The findings stay those of the filter."""
    try:
        with tempfile.TemporaryFile() as file:
            stack = _Stack(file)

            def passed(block: Block) -> None:
                stack.push(block)
                advanced()

            run = tracked(setup, passed, keeps_steps=True)
            whole = jax.tree.map(np.empty_like, run.quantities)
            for frames, quantities in _smoothed_blocks(run.tracker, stack):
                fill(whole, frames, quantities)
                advanced()
    except OSError as error:
        raise InputError(
            f"The smoother cannot keep its scratch file: {error.strerror or error}. Set TMPDIR to "
            "a folder with room."
        ) from error
    return run._replace(quantities=whole)
