"""Disturbances, and the steps of an integration that lands on each of them.

The instants at which something happens cut time into stages, numbered from 0 for the undisturbed
system. An instant belongs to the stage that it opens, so a frame on it shows the values after it.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxdse._errors import InputError
from jaxdse._internals import is_traced
from jaxdse.grid.network.admittance import bus_admittance
from jaxdse.grid.network.case import Branch, Case, listed

_SIMULTANEOUS = 1e-9  # s
_BOLTED = 1e-9  # pu


class Event:
    """Something that holds from `start` until `end`, in seconds."""

    start: float
    end: float

    def __post_init__(self) -> None:
        if not 0 <= self.start < self.end:
            raise InputError(f"{self}: it must start at 0 s or later, and end after it starts.")


@dataclasses.dataclass(frozen=True)
class Fault(Event):
    """A three-phase fault.

    Args:
        bus: Its number.
        start: When the fault begins, in seconds.
        end: When it is cleared, in seconds.
        reactance: To ground, in pu on the system base. Zero is a bolted fault.
    """

    bus: int
    start: float
    end: float
    reactance: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.reactance < math.inf:
            raise InputError(f"{self}: the reactance must be zero or positive.")


@dataclasses.dataclass(frozen=True)
class Trip(Event):
    """A branch opens at both ends.

    Args:
        from_bus: The number of the bus at one end.
        to_bus: That at the other.
        start: When it opens, in seconds.
        end: When it closes again, in seconds.
        circuit: Which of several parallel branches.
    """

    from_bus: int
    to_bus: int
    start: float
    end: float = math.inf
    circuit: str | None = None

    @classmethod
    def named(cls, branch: str, start: float) -> "Trip":
        """Of a branch that is written as FROM-TO or FROM-TO:CIRCUIT."""
        if not (match := re.fullmatch(r"(\d{1,9})-(\d{1,9})(?::(.+))?", "".join(branch.split()))):
            raise InputError(f"A trip names a branch as FROM-TO[:CIRCUIT], not {branch!r}.")
        return cls(int(match[1]), int(match[2]), start, circuit=match[3])

    def branch(self, case: Case) -> Branch:
        ends, name = {self.from_bus, self.to_bus}, f"{self.from_bus}-{self.to_bus}"
        parallel = [branch for branch in case.branches if {branch.from_bus, branch.to_bus} == ends]
        if not parallel:
            raise InputError(f"{case.name} has no branch {name}.")
        chosen = [b for b in parallel if self.circuit is None or b.circuit == str(self.circuit)]
        if len(chosen) != 1:
            circuits = listed([branch.circuit for branch in parallel])
            raise InputError(f"{case.name}: name one of the circuits of branch {name}: {circuits}.")
        return chosen[0]


@dataclasses.dataclass(frozen=True)
class Step(Event):
    """An addition of `size`, in pu on the machine's base, to an input of one machine."""

    machine: int | str
    size: float
    start: float
    end: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.size) and not math.isfinite(self.size):
            raise InputError(f"{self}: the size must be finite.")


class TorqueStep(Step):
    """Adds to the torque on the shaft.

    Args:
        machine: Its bus's number, or its label in `Case.machines`.
        size: In pu on the machine's base.
        start: When the step begins, in seconds.
        end: When it is taken back, in seconds.
    """


class PowerStep(Step):
    """Adds to the governor's set-point.

    Args:
        machine: Its bus's number, or its label in `Case.machines`.
        size: In pu on the machine's base.
        start: When the step begins, in seconds.
        end: When it is taken back, in seconds.
    """


class VoltageStep(Step):
    """Adds to the exciter's voltage reference.

    Args:
        machine: Its bus's number, or its label in `Case.machines`.
        size: In pu on the machine's base.
        start: When the step begins, in seconds.
        end: When it is taken back, in seconds.
    """


def instants(events: Sequence[Event]) -> Float[np.ndarray, " stages-1"]:
    times = {time for event in events for time in (event.start, event.end)}
    return np.array(sorted(times - {math.inf}), float)


def stages(events: Sequence[Event]) -> list[list[Event]]:
    """The events that hold in each stage."""
    return [[], *([e for e in events if e.start <= time < e.end] for time in instants(events))]


def switched_admittance(case: Case, active: Sequence[Event]) -> Complex[np.ndarray, "buses buses"]:
    """The bus admittance matrix while these events hold."""
    opened = {event.branch(case) for event in active if isinstance(event, Trip)}
    closed = [branch for branch in case.branches if branch not in opened]
    grounding = np.zeros(len(case.buses), complex)
    for event in active:
        if isinstance(event, Fault):
            grounding[case.index(event.bus)] += 1 / (1j * max(event.reactance, _BOLTED))
    # A bus that is cut off from every machine is dead, and left floating would make Y singular.
    islands = case.islands(closed)
    live = islands[[case.index(generator.bus) for generator in case.dynamic.values()]]
    grounding[~np.isin(islands, live)] += 1 / _BOLTED
    return bus_admittance(case, closed) + np.diag(grounding)


class Schedule(NamedTuple):
    """From frame k to frame k + 1, step j lasts dt[k, j] in stage[k, j]."""

    dt: Float[np.ndarray, "frames-1 steps"]
    stage: Int[np.ndarray, "frames-1 steps"]
    frame_stage: Int[np.ndarray, " frames"]


def schedule(time: Float[np.ndarray, " frames"], events: Sequence[Event], steps: int) -> Schedule:
    """Equally many steps between all frames, with a step ending on every event.

    There are `steps` of them, or as many more as the most eventful interval needs.
    """
    time, switches = np.asarray(time, float), instants(events)
    frame_stage = np.searchsorted(switches, time + _SIMULTANEOUS, side="right")
    last_stage = np.searchsorted(switches, time[1:] - _SIMULTANEOUS)
    steps = max(steps, 1 + int((last_stage - frame_stage[:-1]).max(initial=0)))
    dt = np.repeat(np.diff(time)[:, None] / steps, steps, axis=1)
    stage = np.repeat(frame_stage[:-1, None], steps, axis=1)
    for k in np.flatnonzero(last_stage > frame_stage[:-1]):
        pieces = np.diff([time[k], *switches[frame_stage[k] : last_stage[k]], time[k + 1]])
        counts = np.ones(len(pieces), int)
        for _ in range(steps - len(pieces)):
            counts[np.argmax(pieces / counts)] += 1
        dt[k] = np.repeat(pieces / counts, counts)
        stage[k] += np.repeat(np.arange(len(pieces)), counts)
    return Schedule(dt, stage, frame_stage)
