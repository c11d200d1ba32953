"""The plant on trial: every event filtered, or played back, at some coordinates."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import InputError
from jaxdse.accelerate import outlook
from jaxdse.accelerate.compiling import compile_all
from jaxdse.estimate.plant.coordinates import Coordinates
from jaxdse.estimate.plant.events import Event, Frames
from jaxdse.grid.devices.blocks import steps_of
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.grid.dynamics.playback import SET_POINTS, Flow, at_rest, state_names
from jaxdse.models.plant import ERRORS, Replay, Stepping, plant_model, replay
from jaxdse.tuning import sensitivities
from jaxdse.tuning.sensitivities import Step, Trace

Z = Float[np.ndarray, " size"]
_LONGEST_STEP = {"machine": 1 / 60, "converter": 1 / 120}  # s
_STEP_IN_MODES = 1.5  # time constants of the fastest mode. RK4 is stable up to 2.8.
_MOST_STEPS, _MOST_UNROLLED = 100, 4  # in a frame
_BLOCK = 128  # frames. Events are padded to whole blocks, so that compiled code serves again.
_PASSES = 256  # about as many as a search makes
_LOOSE = 10.0  # times the voltage's noise, on readings that are to correct next to nothing


class Evaluation(NamedTuple):
    """The whitened innovations of each event, and their slopes as one matrix."""

    whitened: list[Float[np.ndarray, "frames 2"]]
    slopes: Float[np.ndarray, "readings size"]
    loglik: float

    @property
    def residuals(self) -> Float[np.ndarray, " readings"]:
        return np.concatenate(self.whitened).ravel()


@dataclasses.dataclass(frozen=True)
class Trial:
    coordinates: Coordinates
    events: tuple[Event, ...]
    stepping: Stepping
    length: int

    @classmethod
    def of(cls, coordinates: Coordinates, events: Sequence[Event]) -> Self:
        length = _BLOCK * math.ceil(max(len(event.time) for event in events) / _BLOCK)
        return cls(coordinates, tuple(events), _stepping(coordinates.plant, events), length)

    @property
    def origin(self) -> Z:
        return np.zeros(self.coordinates.size)

    def on(self, events: Sequence[Event]) -> Self:
        return dataclasses.replace(self, events=tuple(events))

    def compile(self) -> None:
        """Side by side, rather than each at its first use."""
        arguments = self._arguments(self.events[0].frames, self.origin)
        steps = eqx.filter_eval_shape(_traced, *arguments).steps
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), steps)
        compile_all([(_slopes, (*arguments, blank)), (_traced, arguments)])

    def replayed(self, frames: Frames, z: Z) -> Replay:
        count = len(frames.y)
        return jax.tree.map(lambda x: np.asarray(x)[:count], _replayed(*self._arguments(frames, z)))

    def upset_at(self, z: Z) -> Self:
        """With the effect of each switching on the state worked out for these coordinates."""
        upsets = [np.nan_to_num(self.replayed(event.frames, z).upset) for event in self.events]
        return self.on([e.with_played(upset=x) for e, x in zip(self.events, upsets, strict=True)])

    def loosened(self) -> Self:
        """Least squares on the playback, in which only the start and the switchings are open."""
        return self.on(
            [
                e.with_played(noise=e.frames.played.noise + (_LOOSE * e.noise.v) ** 2)
                for e in self.events
            ]
        )

    def loglik(self, event: Event, z: Z) -> float:
        found = float(_traced(*self._arguments(event.frames, z)).loglik)
        return found if math.isfinite(found) else -math.inf

    def pushed(
        self, event: Event, z: Z, pushes: Float[np.ndarray, "frames 2 k"]
    ) -> tuple[Float[np.ndarray, " readings"], Float[np.ndarray, "readings k"]]:
        """The whitened innovations, and their slopes in k ways of moving the two set-points."""
        steps = jax.device_get(_traced(*self._arguments(event.frames, z)).steps)
        others = len(state_names(self.coordinates.plant)) - len(SET_POINTS)
        widths = (0, self.length - len(pushes)), (others, len(ERRORS)), (0, 0)
        slopes = np.asarray(sensitivities.response_to(steps, np.pad(pushes, widths)))
        return steps.whitened.ravel(), slopes.reshape(steps.whitened.size, -1)

    def evaluated(self, z: Z) -> Evaluation:
        whitened, slopes, loglik = [], [], 0.0
        for event in self.events:
            arguments, count = self._arguments(event.frames, z), len(event.time)
            trace = _traced(*arguments)
            steps = jax.device_get(trace.steps)
            slopes.append(np.asarray(_slopes(*arguments, steps))[:count].reshape(-1, len(z)))
            whitened.append(steps.whitened[:count])
            loglik += float(trace.loglik)
        return Evaluation(whitened, np.concatenate(slopes), loglik)

    def _arguments(self, frames: Frames, z: Z) -> tuple[Coordinates, Any, Frames, Stepping]:
        return self.coordinates, z, _padded(frames, self.length), self.stepping


def _padded(frames: Frames, length: int) -> Frames:
    """No time passes in the frames that are added, and nothing is read in them."""

    def extended(x: np.ndarray, **how: object) -> np.ndarray:
        widths = [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)
        return np.pad(x, widths, **how)  # type: ignore[call-overload]

    played = jax.tree.map(lambda x: extended(x, mode="edge"), frames.played)
    played = played._replace(dt=extended(np.asarray(frames.played.dt)))
    start = jax.tree.map(lambda x: np.asarray(x, float), frames.start)
    return Frames(extended(frames.y, constant_values=np.nan), played, start)


@eqx.filter_jit
def _replayed(coordinates: Coordinates, z: Array, frames: Frames, stepping: Stepping) -> Replay:
    return replay(*coordinates.at(z), frames.start.flow, frames.played, stepping)


@eqx.filter_jit
def _traced(coordinates: Coordinates, z: Array, frames: Frames, stepping: Stepping) -> Trace:
    model, prior = plant_model(*coordinates.at(z), frames.start, stepping)
    with outlook.expecting(in_lanes=stepping.steps <= _MOST_UNROLLED, calls=_PASSES):
        return sensitivities.traced(model, prior, jnp.asarray(frames.y), frames.played)


@eqx.filter_jit
def _slopes(
    coordinates: Coordinates, z: Array, frames: Frames, stepping: Stepping, steps: Step
) -> Float[Array, "frames 2 size"]:
    def build(z: Array) -> tuple:
        return plant_model(*coordinates.at(z), frames.start, stepping)

    return sensitivities.slopes(build, z, steps, frames.played)


@eqx.filter_jit
def _state_matrix(plant: Plant, flow: Flow, step: float) -> Float[Array, "n n"]:
    driven, x = at_rest(plant, flow)
    with steps_of(step):
        return jax.jacfwd(driven.rates)(x, flow.v, flow.angle)


def _stepping(plant: Plant, events: Sequence[Event]) -> Stepping:
    step = next(step for role, step in _LONGEST_STEP.items() if role in plant.devices)
    for event in events:
        flow = jax.tree.map(np.asarray, event.frames.start.flow)
        A = np.asarray(_state_matrix(plant, flow, max(_LONGEST_STEP.values())))
        if not np.isfinite(A).all():
            raise InputError(
                f"{event.name}: the plant has no state of rest at the record's first P, Q and V. "
                "Check the rating, and the signs and units of the columns."
            )
        values, modes = np.linalg.eig(A)
        step = min(step, _STEP_IN_MODES / max(np.abs(values).max(), 1))
    interval = max(float(event.frames.played.dt[-1]) for event in events)
    count = math.ceil(interval / step - 0.01)
    if count > _MOST_STEPS:
        state = state_names(plant)[np.abs(modes[:, np.abs(values).argmax()]).argmax()]
        raise InputError(
            f"The plant's state {state} is so fast that a frame would take {count} steps, and the "
            f"limit is {_MOST_STEPS}. Set the time constant of its block to 0, which bypasses it."
        )
    return Stepping(count, round(interval / count, 5))
