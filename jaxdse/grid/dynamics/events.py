"""Disturbances, and the steps of an integration that lands on each of them.

The instants at which something happens cut time into stages, numbered from 0 for the undisturbed
system. An instant belongs to the stage that it opens, so a frame on it shows the values after it.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from jaxdse._errors import InputError
from jaxdse._internals import is_traced
from jaxdse.grid.network.admittance import bus_admittance
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch, branch_named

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
        from_bus, to_bus, circuit = branch_named(branch)
        return cls(from_bus, to_bus, start, circuit=circuit)

    def branch(self, case: Case) -> Branch:
        return case.branch(self.from_bus, self.to_bus, self.circuit)


@dataclasses.dataclass(frozen=True)
class UnitTrip(Event):
    """A machine or an inverter plant is lost for good. Its states stand still from then on.

    Args:
        machine: Its bus's number, or its label in `Case.units`.
        start: When its breaker opens, in seconds.
    """

    machine: int | str
    start: float
    end: float = dataclasses.field(default=math.inf, init=False, repr=False)


@dataclasses.dataclass(frozen=True)
class LoadStep(Event):
    """More load at a bus, of that bus's mix of impedance, current and power.

    Args:
        bus: Its number.
        p: In MW, at the bus's first voltage. A negative step sheds load.
        start: When the step begins, in seconds.
        end: When it is taken back, in seconds.
        q: In Mvar.
    """

    bus: int
    p: float
    start: float
    end: float = math.inf
    q: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced((self.p, self.q)) and not math.isfinite(self.p + self.q):
            raise InputError(f"{self}: the size must be finite.")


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
    """Adds to the governor's set-point, or to an inverter plant's order of active power.

    Args:
        machine: Its bus's number, or its label in `Case.machines`.
        size: In pu on the machine's base.
        start: When the step begins, in seconds.
        end: When it is taken back, in seconds.
    """


class VoltageStep(Step):
    """Adds to the exciter's reference, or to the voltage or reactive power that an inverter holds.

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


def holds(event: Event, time: Float[np.ndarray, " frames"]) -> Bool[np.ndarray, " frames"]:
    return (event.start <= time + _SIMULTANEOUS) & (time + _SIMULTANEOUS < event.end)


def lost_units(case: Case, active: Sequence[Event]) -> set[str]:
    """The labels of those that are tripped while these events hold."""
    lost = {str(event.machine) for event in active if isinstance(event, UnitTrip)}
    for label in lost:
        case.unit(label)
    if lost and lost >= case.machines.keys():
        raise InputError(f"{case.name}: every machine is tripped, so nothing holds a voltage.")
    return lost


def added_load(case: Case, active: Sequence[Event]) -> Complex[ArrayLike, " buses"]:
    """In pu on the system base, while these events hold."""
    load = np.zeros(len(case.buses), complex)
    for step in (event for event in active if isinstance(event, LoadStep)):
        is_here = np.arange(len(load)) == case.index(step.bus)
        load = load + (step.p + 1j * step.q) / case.mva * is_here
    return load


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
    lost = lost_units(case, active)
    live = islands[[case.index(g.bus) for label, g in case.dynamic.items() if label not in lost]]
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
