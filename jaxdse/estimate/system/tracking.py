"""The filter's run over a record, a block of frames at a time, with no covariance kept."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.accelerate.memory import trim
from jaxdse.estimate.system.problem import Setup
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter, State, advance, start
from jaxdse.filters.drivers.smoother import Step
from jaxdse.models.area import AreaModel, Shown, with_deviations

BLOCK = 60  # frames
_NOISE_FACTORS = (1, 2, 4, 8, 16)
_PILOT, _MOST_UPSET = 2, 0.5  # blocks, and the share of their frames that may be upset
_MANY_SUSPECTS = 0.15  # of the phasors


class Quantities(NamedTuple):
    """Those of `AreaModel.quantities`."""

    mean: dict[str, Float[np.ndarray, "frames k"]]
    sd: dict[str, Float[np.ndarray, "frames k"]]


class Track(NamedTuple):
    """What the filter found at each frame. All but `filtered` is for finding events.

    `injections` and `jumps` are of the buses that are fed, and are to be turned by `turn`. `errors`
    are those of each phasor and then of each PMU, and zero where they are not significant.
    """

    filtered: Quantities
    turn: Float[np.ndarray, " frames"]
    injections: Complex[np.ndarray, "frames fed"]
    is_alarm: Bool[np.ndarray, " frames"]
    jumps: Complex[np.ndarray, "frames fed"]
    errors: Complex[np.ndarray, "frames errors"]


class Block(NamedTuple):
    """`track` has a row for each of the `frames`, and `steps` are padded to a whole block."""

    frames: slice
    before: State
    after: State
    track: Track
    steps: Step | None


def quantities_of(equations: AreaModel, belief: Gaussian, u: Shown) -> Quantities:
    mean, sd = with_deviations(equations.quantities, belief, u)
    return Quantities(mean, jax.tree.map(lambda x: x.astype(jnp.float32), sd))


@eqx.filter_jit
def _filtered(
    filter: Filter,
    model: Model,
    equations: AreaModel,
    state: State,
    frames: tuple[Any, Shown],
    keeps_steps: bool,
) -> tuple[State, tuple[Track, Step | None]]:
    def take(state: State, frame: tuple[Array, Shown]) -> tuple[State, tuple[Track, Step | None]]:
        state, info = advance(filter, model, state, *frame, gaps_in_u=False)
        x, found = equations.state(state.mean), info.diagnostics
        findings: dict[str, Any] = {
            "turn": x.turn,
            "injections": _as_complex(x.injections.T),
            "is_alarm": found["alarm"],
            "jumps": _as_complex(found["jumps"]),
            "errors": _as_complex(found["errors"]),
        }
        track = Track(quantities_of(equations, state.belief, frame[1]), **findings)
        return state, (track, Step.of(state, info) if keeps_steps else None)

    return jax.lax.scan(take, state, frames)


def _as_complex(parts: Float[Array, "k 2"]) -> Complex[Array, " k"]:
    return jax.lax.complex(*parts.T).astype(jnp.complex64)


def _padded(x: np.ndarray, **how: Any) -> np.ndarray:
    return np.pad(x, [(0, BLOCK - len(x))] + [(0, 0)] * (x.ndim - 1), **how)


def unpadded(rows: PyTree, frames: slice) -> PyTree:
    return jax.tree.map(lambda x: x[: frames.stop - frames.start], jax.device_get(rows))


def fill(whole: PyTree, frames: slice, rows: PyTree) -> None:
    for track, part in zip(jax.tree.leaves(whole), jax.tree.leaves(rows), strict=True):
        track[frames] = part


@dataclasses.dataclass(frozen=True)
class Tracker:
    """`factor` is on the noise that the record shows. A smoother needs the steps."""

    setup: Setup
    factor: int
    keeps_steps: bool

    @property
    def length(self) -> int:
        return len(self.setup.readings.record.time)

    def shown(self, frames: slice) -> Shown:
        u = jax.tree.map(functools.partial(_padded, mode="edge"), self.setup.shown(frames))
        return u._replace(noise=self.factor * u.noise)

    def block(self, before: State, frames: slice) -> Block:
        setup, record = self.setup, self.setup.readings.record
        given = _padded(setup.readings.y(frames), constant_values=np.nan), self.shown(frames)
        after, (track, steps) = _filtered(
            setup.filter, setup.model, setup.equations, before, given, self.keeps_steps
        )
        after = jax.device_get(after)
        if not after.status.ok and after.status.step < self.length:
            raise InputError(
                f"{record.name}: the filter broke down at {record.time[after.status.step]:g} s. "
                "Check that the record is of this system. If its controls are in doubt, try "
                "--without-controls."
            )
        return Block(frames, before, after, unpadded(track, frames), steps)

    def blocks(self) -> Iterator[Block]:
        setup = self.setup
        state = start(setup.filter, setup.prior, 2 * len(setup.readings.channels))
        for first in range(0, self.length, BLOCK):
            block = self.block(state, slice(first, min(first + BLOCK, self.length)))
            block = block._replace(steps=None)  # they are large, and are made again when needed
            state = block.after
            yield block


class Run(NamedTuple):
    """`quantities` are the estimates to give, filtered or smoothed."""

    tracker: Tracker
    track: Track
    quantities: Quantities


def _is_upset(blocks: list[Block], phasors: int) -> bool:
    is_alarm = np.concatenate([block.track.is_alarm for block in blocks])
    errors = np.concatenate([block.track.errors for block in blocks])
    has_many_suspects = np.count_nonzero(errors, axis=1) > max(_MANY_SUSPECTS * phasors, 2)
    return np.mean(is_alarm | has_many_suspects) > _MOST_UPSET


def _begun(setup: Setup, keeps_steps: bool) -> tuple[Tracker, Iterator[Block]]:
    """With the least noise under which the first frames are mostly ordinary.

    A PMU's own filter hides noise from differences, and wrong data act like more of it.
    """
    for factor in _NOISE_FACTORS:
        tracker = Tracker(setup, factor, keeps_steps)
        blocks = tracker.blocks()
        pilot = list(itertools.islice(blocks, _PILOT))
        if not _is_upset(pilot, len(setup.readings.channels)):
            break
    return tracker, itertools.chain(pilot, blocks)


def tracked(setup: Setup, passed: Callable[[Block], None], keeps_steps: bool = False) -> Run:
    tracker, blocks = _begun(setup, keeps_steps)
    trim()  # what the compiler has freed makes room for the tracks

    def room_for(x: np.ndarray) -> np.ndarray:
        return np.empty((tracker.length, *x.shape[1:]), x.dtype)

    whole = None
    for block in blocks:
        whole = whole or jax.tree.map(room_for, block.track)
        fill(whole, block.frames, block.track)
        passed(block)
    assert whole is not None
    return Run(tracker, whole, whole.filtered)
