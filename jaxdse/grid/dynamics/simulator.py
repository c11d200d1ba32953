"""Electromechanical transients, sampled as a PMU would sample them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdse._errors import InputError, notify, unknown
from jaxdse._internals import is_traced
from jaxdse.grid.devices.blocks import LIMIT_TIME
from jaxdse.grid.devices.machines import to_network
from jaxdse.grid.devices.parameters import magnitude
from jaxdse.grid.dynamics.events import (
    Event,
    PowerStep,
    Schedule,
    TorqueStep,
    VoltageStep,
    schedule,
    stages,
)
from jaxdse.grid.dynamics.multimachine import State, connect, grid_of
from jaxdse.grid.dynamics.plant import Offsets, Plant, equip
from jaxdse.grid.dynamics.small_signal import modes
from jaxdse.grid.network.case import Case
from jaxdse.numerics.integrators import integrator

MAX_VALUES = 50_000_000  # frames × (6 machines + buses)
MAX_STEPS = 10_000_000
Track = Float[Array, "frames machines"]


class Simulation(eqx.Module):
    """Every frame of a run. Angles are radians, and the rest is per unit on each machine's base.

    A track has a row for each frame and a column for each machine. Buses are in the case's order.
    `simulation["eq1_37"]` gives one state by its name, or one machine's entry of a track, such as
    "efd_37".

    Attributes:
        time: Of each frame, in seconds.
        states: Every state of the machines and their controls.
        names: Of those states.
        labels: Of the machines, in the order of a track's columns.
        delta: The rotor angle.
        omega: The rotor's speed.
        tm: The mechanical torque.
        efd: The field voltage.
        v: The terminal voltage's magnitude.
        theta: Its angle, wrapped as a PMU's is.
        p: The active power delivered.
        q: The reactive power delivered.
        ir: The real part of the current delivered.
        ii: Its imaginary part.
    """

    time: Float[Array, " frames"]
    states: Float[Array, "frames n"]
    delta: Track
    omega: Track
    tm: Track
    efd: Track
    v: Track
    theta: Track
    p: Track
    q: Track
    ir: Track
    ii: Track
    bus_voltage: Complex[Array, "frames buses"]
    labels: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, " frames"]:
        if name in self.names:
            return self.states[:, self.names.index(name)]
        tracks = ("tm", "efd", "v", "theta", "p", "q", "ir", "ii")
        quantity, _, label = name.partition("_")
        if quantity not in tracks or label not in self.labels:
            others = [f"{track}_{label}" for track in tracks for label in self.labels]
            raise unknown("quantity", name, [*self.names, *others])
        return getattr(self, quantity)[:, self.labels.index(label)]


def _offsets(case: Case, events: Sequence[Event]) -> Offsets:
    def total(kind: Any, needs: str, active: list[Event]) -> Any:
        offset = np.zeros(len(case.machines))
        for step in (event for event in active if isinstance(event, kind)):
            position = case.machine_index(step.machine)
            if getattr(case.dynamic[str(step.machine)], needs) is None:
                raise InputError(f"{step}: that machine of {case.name} has no {needs}.")
            offset = offset + step.size * (np.arange(len(offset)) == position)
        return offset

    kinds = {TorqueStep: "machine", PowerStep: "governor", VoltageStep: "exciter"}
    return Offsets._make(
        jnp.asarray([total(*kind, active) for active in stages(events)]) for kind in kinds.items()
    )


@eqx.filter_jit
def _run(
    plant: Plant, to_buses: Array, offsets: Offsets, time: Array, plan: Schedule, method: Callable
) -> Simulation:
    machines, count = plant.machines, len(plant.machines.labels)

    def respond(x: State, stage: Array) -> tuple:
        stator = machines.stator(plant.split(x)[0], machines.network(stage))
        return stator, *plant.respond(x, stator, Offsets._make(row[stage] for row in offsets))

    def step(x: State, piece: tuple[Array, Array]) -> tuple[State, None]:
        dt, stage = piece
        return method(lambda x, _: respond(x, stage)[1], x, dt), None

    def observe(x: State, stage: Array) -> dict[str, Array]:
        stator, _, tm, efd = respond(x, stage)
        delta = x[:count]
        vr, vi = to_network(stator.vd, stator.vq, delta)
        ir, ii = to_network(stator.id, stator.iq, delta)
        er, ei = machines.sources(plant.split(x)[0], machines.network(stage))
        return {
            "states": x,
            "delta": delta,
            "omega": x[count : 2 * count],
            "tm": tm,
            "efd": efd,
            "v": magnitude(vr, vi),
            "theta": jnp.arctan2(vi, vr),
            "p": stator.p,
            "q": stator.q,
            "ir": ir,
            "ii": ii,
            "bus_voltage": to_buses[stage] @ (er + 1j * ei),
        }

    @jax.checkpoint  # a gradient then stores a state for each frame, not all of every step
    def frame(x: State, row: tuple[Array, Array, Array]) -> tuple[State, dict[str, Array]]:
        dt, stage, frame_stage = row
        return jax.lax.scan(step, x, (dt, stage))[0], observe(x, frame_stage)

    # Steps of no length after the last frame let one loop observe every frame.
    last = ((0, 1), (0, 0))
    rows = (jnp.pad(plan.dt, last), jnp.pad(plan.stage, last), jnp.asarray(plan.frame_stage))
    _, tracks = jax.lax.scan(frame, plant.x0, rows)
    return Simulation(time=time, labels=machines.labels, names=plant.names, **tracks)


def _frames(events: Sequence[Event], duration: float, rate: float, width: int) -> Any:
    for name, value in {"duration": duration, "rate": rate}.items():
        if not 0 < value < math.inf:
            raise InputError(f"The {name} is {value:g}, but must be positive.")
    span = f"{duration:g} s at {rate:g} frames/s"
    if duration * rate * width > MAX_VALUES:
        raise InputError(f"{span} is past this system's limit of {MAX_VALUES // width:,} frames.")
    time = np.arange(math.floor(duration * rate + 1e-6) + 1) / rate
    if len(time) < 2:
        raise InputError(f"{span} ends before the second frame.")
    for event in events:
        if event.start > time[-1]:
            notify(f"{event} starts after the last frame, at {time[-1]:g} s.")
    return time


def _plan(time: Any, events: Sequence[Event], step: float) -> Schedule:
    if not step * MAX_STEPS >= time[-1]:
        raise InputError(
            f"{time[-1]:g} s in steps of {step:g} s is past the limit of {MAX_STEPS:,} steps."
        )
    steps = math.ceil(time[1] / step - 1e-6)
    while (plan := schedule(time, events, steps)).dt.max() > step * (1 + 1e-6):
        steps += 1  # an event between two frames has taken one
    return plan


def simulate(
    case: Case,
    events: Sequence[Event] = (),
    *,
    duration: float = 10.0,
    rate: float = 120.0,
    step: float | None = LIMIT_TIME,
    method: str = "rk4",
) -> Simulation:
    """Run a case from rest. Loads are constant impedances.

    It composes with `jit`, `grad` and `vmap` in the parameters of machines and controls
    (see `Case.with_machine`) and in the sizes of steps.

    Args:
        case: A system with machines.
        events: Faults, trips and steps. They act at their exact times, between frames too.
        duration: The time of the last frame, in seconds. The first is at 0.
        rate: Frames per second.
        step: The longest step of the integration, in seconds. With None, the fastest mode sets it.
        method: "rk4" or "heun".
    """
    width = 6 * len(case.machines) + len(case.buses)
    time = _frames(events, duration, rate, width)
    grid, offsets = grid_of(case, events), _offsets(case, events)
    step = modes(case).step if step is None else step
    plan = _plan(time, events, step)
    machines, to_buses = connect(case, grid)
    simulation = _run(equip(case, machines), to_buses, offsets, time, plan, integrator(method))
    if not is_traced(simulation):
        sound = (np.abs(np.asarray(simulation.states)) < 1e12).all(axis=1)
        if not sound.all():
            raise InputError(
                f"{case.name}: the integration diverged at {time[sound.argmin()]:g} s. A time "
                f"constant may be too short for steps of {step:g} s: try shorter steps."
            )
    return simulation
