"""The filter's run over a record, a block of frames at a time, with no covariance kept."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdse._errors import InputError
from jaxdse.estimate.system.problem import Setup
from jaxdse.filters.core.model import Model
from jaxdse.filters.core.recursion import Filter, State, advance, start
from jaxdse.models.area import AreaModel, Shown, with_deviations

BLOCK = 60  # frames
_NOISE_FACTORS = (1, 2, 4, 8, 16)
_PILOT, _MOST_UPSET = 2, 0.5  # blocks, and the share of their frames that may be upset
_MANY_SUSPECTS = 0.15  # of the phasors


class Track(NamedTuple):
    """`mean` and `sd` are those of `AreaModel.quantities`. The rest is for finding events.

    `injections` and `jumps` are of the buses that are fed, and are to be turned by `turn`. `errors`
    are those of each phasor and then of each PMU, and zero where they are not significant.
    """

    mean: dict[str, Float[np.ndarray, "frames k"]]
    sd: dict[str, Float[np.ndarray, "frames k"]]
    turn: Float[np.ndarray, " frames"]
    injections: Complex[np.ndarray, "frames fed"]
    is_alarm: Bool[np.ndarray, " frames"]
    jumps: Complex[np.ndarray, "frames fed"]
    errors: Complex[np.ndarray, "frames errors"]


@eqx.filter_jit
def _block(
    filter: Filter, model: Model, equations: AreaModel, state: State, y: Any, u: Shown
) -> tuple[State, Track]:
    def take(state: State, frame: tuple[Array, Shown]) -> tuple[State, Track]:
        state, info = advance(filter, model, state, *frame, gaps_in_u=False)
        x, found = equations.state(state.mean), info.diagnostics
        findings: dict[str, Any] = {
            "turn": x.turn,
            "injections": _as_complex(x.injections.T),
            "is_alarm": found["alarm"],
            "jumps": _as_complex(found["jumps"]),
            "errors": _as_complex(found["errors"]),
        }
        mean, sd = with_deviations(equations.quantities, state.belief, frame[1])
        return state, Track(mean, jax.tree.map(lambda x: x.astype(jnp.float32), sd), **findings)

    return jax.lax.scan(take, state, (y, u))


def _as_complex(parts: Float[Array, "k 2"]) -> Complex[Array, " k"]:
    return jax.lax.complex(*parts.T).astype(jnp.complex64)


def _padded(x: np.ndarray, **how: Any) -> np.ndarray:
    return np.pad(x, [(0, BLOCK - len(x))] + [(0, 0)] * (x.ndim - 1), **how)


def _run(setup: Setup, factor: float, frames: int, advanced: Callable[[], None]) -> Track:
    readings, whole = setup.readings, None
    state = start(setup.filter, setup.prior, 2 * len(readings.channels))
    for first in range(0, frames, BLOCK):
        block = slice(first, min(first + BLOCK, frames))
        count = block.stop - first
        y = _padded(readings.y(block), constant_values=np.nan)
        u = jax.tree.map(functools.partial(_padded, mode="edge"), setup.shown(block))
        u = u._replace(noise=factor * u.noise)
        state, rows = jax.device_get(
            _block(setup.filter, setup.model, setup.equations, state, y, u)
        )
        if not state.status.ok and state.status.step < frames:
            raise InputError(
                f"{readings.record.name}: the filter broke down at "
                f"{readings.record.time[state.status.step]:g} s. Check that the record is of this "
                "system. If its controls are in doubt, try --without-controls."
            )
        whole = whole or jax.tree.map(lambda x: np.empty((frames, *x.shape[1:]), x.dtype), rows)
        for track, part in zip(*map(jax.tree.leaves, (whole, rows)), strict=True):
            track[block] = part[:count]
        advanced()
    assert whole is not None
    return whole


def _is_upset(track: Track, phasors: int) -> bool:
    has_many_suspects = np.count_nonzero(track.errors, axis=1) > max(_MANY_SUSPECTS * phasors, 2)
    return np.mean(track.is_alarm | has_many_suspects) > _MOST_UPSET


def noise_factor(setup: Setup) -> int:
    """On the noise that the record shows, so that its first frames are mostly ordinary.

    A PMU's own filter hides noise from differences, and wrong data act like more of it.
    """
    frames = min(_PILOT * BLOCK, len(setup.readings.record.time))
    for factor in _NOISE_FACTORS:
        if not _is_upset(_run(setup, factor, frames, lambda: None), len(setup.readings.channels)):
            break
    return factor


def tracked(setup: Setup, factor: float, advanced: Callable[[], None]) -> Track:
    return _run(setup, factor, len(setup.readings.record.time), advanced)
