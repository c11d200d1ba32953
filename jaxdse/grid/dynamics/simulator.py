"""Electromechanical transients, sampled as a PMU would sample them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdse._errors import InputError, notify, unknown
from jaxdse._internals import is_traced
from jaxdse.grid.devices.blocks import LIMIT_TIME
from jaxdse.grid.devices.machines import to_network
from jaxdse.grid.devices.phasors import Phasor
from jaxdse.grid.dynamics.assembly import assemble
from jaxdse.grid.dynamics.banks import State
from jaxdse.grid.dynamics.events import Event, Schedule, schedule
from jaxdse.grid.dynamics.small_signal import safe_step
from jaxdse.grid.dynamics.system import Injections, System
from jaxdse.grid.network.case import Case
from jaxdse.numerics.integrators import Tableau, tableau

MAX_VALUES = 50_000_000  # frames × (6 units + buses)
MAX_STEPS = 10_000_000
Track = Float[Array, "frames machines"]


class Terminals(eqx.Module):
    """The inverter plants of a run, with the tracks that `Simulation` has for its machines."""

    v: Track
    theta: Track
    p: Track
    q: Track
    ir: Track
    ii: Track
    online: Bool[Array, "frames inverters"]
    labels: tuple[str, ...] = eqx.field(static=True)


class Simulation(eqx.Module):
    """Every frame of a run. Angles are radians, and the rest is per unit on each machine's base.

    A track has a row for each frame and a column for each machine. Buses are in the case's order.
    `simulation["eq1_37"]` gives one state by its name, or one unit's entry of a track, such as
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
        online: False once the machine is tripped.
        bus_voltage: Every bus's, as a complex number.
        inverters: The inverter plants' `labels`, and their tracks from `v` to `online`.
        solved: Whether the network was solved at every step up to the frame. Only under a JAX
            transformation can it be false, since `simulate` raises an error otherwise.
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
    online: Bool[Array, "frames machines"]
    bus_voltage: Complex[Array, "frames buses"]
    inverters: Terminals
    solved: Bool[Array, " frames"]
    labels: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, " frames"]:
        if name in self.names:
            return self.states[:, self.names.index(name)]
        terminal = ("v", "theta", "p", "q", "ir", "ii")
        quantity, _, label = name.partition("_")
        others = []
        for units, tracks in ((self, ("tm", "efd", *terminal)), (self.inverters, terminal)):
            if quantity in tracks and label in units.labels:
                return getattr(units, quantity)[:, units.labels.index(label)]
            others += [f"{track}_{label}" for track in tracks for label in units.labels]
        raise unknown("quantity", name, [*self.names, *others])


class _Search(NamedTuple):
    injections: Injections  # the last that were found, as a guess at the next
    solved: Bool[Array, ""]


class _Carry(NamedTuple):
    x: State
    search: _Search


def _terminal_tracks(voltage: Phasor, current: Phasor) -> dict[str, Array]:
    p, q = voltage.times(current.conjugate)
    theta = jnp.arctan2(voltage.imag, voltage.real)
    return {
        "v": voltage.size,
        "theta": theta,
        "p": p,
        "q": q,
        "ir": current.real,
        "ii": current.imag,
    }


def _observe(
    system: System, now: _Carry, stage_number: Array, inverters: tuple[str, ...]
) -> dict[str, Any]:
    stage, count = system.stage(stage_number), len(system.machines.labels)
    solution = system.solve(now.x, stage, now.search.injections)
    response = system.respond(now.x, solution, stage)
    (vd, vq, id, iq), delta = solution.stator, now.x[:count]
    voltage, current = Phasor(*to_network(vd, vq, delta)), Phasor(*to_network(id, iq, delta))
    converters = _terminal_tracks(response.inverter_voltage, response.inverter_current)
    return _terminal_tracks(voltage, current) | {
        "states": now.x,
        "delta": delta,
        "omega": now.x[count : 2 * count],
        "tm": response.tm,
        "efd": response.efd,
        "bus_voltage": solution.bus_voltage(stage),
        "inverters": Terminals(**converters, online=stage.online[count:], labels=inverters),
        "online": stage.online[:count],
        "solved": now.search.solved & solution.converged,
    }


@eqx.filter_jit
def _run(
    system: System, time: Array, plan: Schedule, method: Tableau, inverters: tuple[str, ...]
) -> Simulation:
    def step(now: _Carry, piece: tuple[Array, Array]) -> tuple[_Carry, None]:
        dt, stage = piece[0], system.stage(piece[1])

        def rates(x: State, search: _Search) -> tuple[State, _Search]:
            solution = system.solve(x, stage, search.injections)
            search = _Search(solution.injections, search.solved & solution.converged)
            return system.respond(x, solution, stage).rates, search

        return _Carry(*method.step(rates, now.x, now.search, dt)), None

    @jax.checkpoint  # a gradient then stores a state for each frame, not all of every step
    def frame(now: _Carry, row: tuple[Array, Array, Array]) -> tuple[_Carry, dict[str, Any]]:
        dt, stage, frame_stage = row
        return jax.lax.scan(step, now, (dt, stage))[0], _observe(
            system, now, frame_stage, inverters
        )

    # Steps of no length after the last frame let one loop observe every frame.
    last = ((0, 1), (0, 0))
    stage_numbers = jnp.pad(plan.stage, last, constant_values=plan.frame_stage[-1])
    rows = (jnp.pad(plan.dt, last), stage_numbers, jnp.asarray(plan.frame_stage))
    first = _Carry(system.x0, _Search(system.injections0, jnp.array(True)))
    _, tracks = jax.lax.scan(frame, first, rows)
    return Simulation(time=time, labels=system.machines.labels, names=system.names, **tracks)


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
    """Run a case from rest. Loads are impedances, unless `Case.with_loads` says otherwise.

    It composes with `jit`, `grad` and `vmap` in the parameters of every device
    (see `Case.with_device`) and in the sizes of steps.

    Args:
        case: A system with machines.
        events: Faults, trips and steps. They act at their exact times, between frames too.
        duration: The time of the last frame, in seconds. The first is at 0.
        rate: Frames per second.
        step: The longest step of the integration, in seconds. With None, the fastest mode sets it.
        method: "rk4" or "heun".
    """
    width = 6 * len(case.units) + len(case.buses)
    time = _frames(events, duration, rate, width)
    system = assemble(case, events)
    step = safe_step(system) if step is None else step
    plan = _plan(time, events, step)
    simulation = _run(system, time, plan, tableau(method), tuple(case.inverters))
    if not is_traced(simulation):
        _check(case, simulation, step)
    return simulation


def _check(case: Case, run: Simulation, step: float) -> None:
    time, solved = np.asarray(run.time), np.asarray(run.solved)
    sound = (np.abs(np.asarray(run.states)) < 1e12).all(axis=1)
    if not solved.all() and sound[: solved.argmin() + 1].all():
        raise InputError(
            f"{case.name}: by {time[solved.argmin()]:g} s no solution of the network was found. "
            "It cannot carry its loads of constant power, or an inverter has lost its grid. "
            "Try a larger share of impedance in the loads, or a milder event."
        )
    if not sound.all():
        raise InputError(
            f"{case.name}: the integration diverged at {time[sound.argmin()]:g} s. A time "
            f"constant may be too short for steps of {step:g} s: try shorter steps."
        )
