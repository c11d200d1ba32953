"""A fault or a step of torque, read at 120 frames/s at the generators' terminals."""

import functools
import math
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np

from jaxdse._errors import InputError, listed, notify, unknown
from jaxdse.filters.core.parameters import check_range
from jaxdse.grid.devices.machines import Machine, TwoAxis
from jaxdse.grid.dynamics.events import Event, Fault, TorqueStep, Trip
from jaxdse.grid.dynamics.simulator import simulate
from jaxdse.grid.network.case import Case
from jaxdse.io.cases.loading import load_case
from jaxdse.models.generator import generator_model, generator_steps
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.unknown_inputs.fleet import Fleet
from jaxdse.studies.unknown_inputs.sensors import NOISES, RATE, clean_signals
from jaxdse.studies.unknown_inputs.single import GeneratorScenario

FAULT, STEP = (2.0, 2.1), (2.0, 3.0)  # s
STEP_MW = 100.0  # the paper's 1 pu
_PAPER_GENERATORS = {"fault": "8", "torque-step": "5"}


def build(
    system: str,
    case: str,
    noise: str,
    parameter_error: float,
    measurements: int | None,
    speed: str,
    generator: str | None,
    integrator: str | None,
    duration: float,
    fault: int | None,
    trip: str | None,
) -> Scenario:
    _check_choice("noise", noise, NOISES)
    _check_choice("speed", speed, ("rotor", "bus", "none"))
    _check_choice("integrator", integrator or "heun", ("euler", "heun"))
    level = NOISES[noise].of_frame()
    if measurements is None:
        measurements = 5 if level.samples > 1 else 3
    _check_choice("number of measurements", str(measurements), ("3", "5"))
    check_range("parameter_error", parameter_error, -0.5, 1)
    check_range("duration", duration, 2.5, 600)

    grid, is_paper = load_case(system), system == "nets68"
    machines = _estimable(grid, generator)
    usual = _PAPER_GENERATORS[case] if is_paper else next(iter(machines))
    chosen = usual if generator in (None, "all") else str(generator)
    events = _events(grid, case, chosen, is_paper, fault, trip)
    frames = math.floor(duration * RATE + 1e-6)
    run = simulate(grid, events, duration=frames / RATE, rate=RATE * level.samples, step=None)

    labels = list(machines) if generator == "all" else [chosen]
    assumed = {label: _with_error(machines[label], parameter_error) for label in labels}
    channels = dict(list(level.by_channel().items())[speed == "none" : measurements])
    model = functools.partial(
        generator_model,
        channels=channels,
        voltage_noise=level.voltage,
        angle_noise=level.angle,
        current_noise=level.current_share,
        state_noise=level.state,
        steps=max(generator_steps(machine, RATE) for machine in assumed.values()),
    )

    def member(label: str, machine: Machine) -> GeneratorScenario:
        states = [np.asarray(run[f"{name}_{label}"])[:: level.samples] for name in machine.states]
        # An estimated input is the one that acted since the frame before.
        inputs = [np.asarray(run[f"{name}_{label}"])[:: level.samples] for name in ("tm", "efd")]
        inputs = [np.append(track[0], track[:-1]) for track in inputs]
        bus_frequency = grid.frequency if speed == "bus" else None
        signals = clean_signals(run, grid.machine_index(label), level.samples, bus_frequency)
        return GeneratorScenario(
            model=model(machine, method=integrator or "heun"),
            time=jnp.arange(frames + 1) / RATE,
            published=model(machine, method=integrator or "euler", flux_noise=0.0, switching=False),
            machine=machine,
            signals={name: jnp.asarray(signal) for name, signal in signals.items()},
            states=jnp.asarray(np.column_stack([*states, *inputs])),
            label=label,
        )

    members = [member(label, machine) for label, machine in assumed.items()]
    return Fleet.of(members) if generator == "all" else members[0]


def _check_choice(kind: str, choice: str, choices: Collection[str]) -> None:
    if choice not in choices:
        raise unknown(kind, choice, choices)


def _estimable(grid: Case, generator: str | None) -> dict[str, Machine]:
    """The machines with a field winding, and for a batch those of the fullest model among them."""
    machines: dict[str, Machine] = {
        label: m for label, m in grid.machines.items() if isinstance(m, TwoAxis) and math.inf > m.H
    }
    if not machines:
        raise InputError(
            f"{grid.name} has no machine with a field winding, which this study needs."
        )
    if generator != "all":
        _check_choice("generator with a field winding", generator or "all", [*machines, "all"])
        return machines
    most = max(len(machine.states) for machine in machines.values())
    alike = {label: machine for label, machine in machines.items() if len(machine.states) == most}
    if others := [label for label in grid.machines if label not in alike]:
        notify(f"A batch holds machines of one model, so it leaves out those at {listed(others)}.")
    return alike


def _with_error(machine: Machine, share: float) -> Machine:
    values = machine.values()
    wrong = machine.replace(**{name: values[name] * (1 + share) for name in ("Xq", "Xq1")})
    wrong.check(f"With parameter_error={share:g}")
    return wrong


def _events(
    grid: Case, case: str, label: str, is_paper: bool, bus: int | None, trip: str | None
) -> list[Event]:
    generator = grid.dynamic[label]
    if case == "torque-step":
        if bus is not None or trip is not None:
            raise InputError("fault and trip belong to the case fault, not to torque-step.")
        size = STEP_MW if is_paper else 0.2 * max(abs(generator.p), 1)
        return [TorqueStep(label, size / float(grid.machines[label].mva), *STEP)]
    if bus is None and is_paper:
        bus, trip = 25, trip or "25-26"
    elif bus is None:  # the far side of the generator's transformer
        ends = [{b.from_bus, b.to_bus} for b in grid.branches]
        bus = next((min(e - {generator.bus}) for e in ends if generator.bus in e), generator.bus)
    return [Fault(bus, *FAULT), *([Trip.named(trip, FAULT[1])] if trip else [])]
