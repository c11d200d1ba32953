"""jaxdse simulate"""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse._errors import InputError, listed
from jaxdse.cli import _dynamics as options
from jaxdse.cli._area import buses_of
from jaxdse.cli._console import Out, output_folder, show_table

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_FAULT, _TRIP, _STEP = "BUS@T0:T1", "FROM-TO[:CIRCUIT]@T", "MACHINE=SIZE@T0[:T1]"
_UNIT, _LOAD, _MIX = "MACHINE@T", "BUS=MW@T[:T1]", "Z,I,P"
_PATTERNS = {
    _FAULT: rf"(\d{{1,9}})@{_NUMBER}:{_NUMBER}",
    _TRIP: rf"([^@]+)@{_NUMBER}",
    _STEP: rf"(\w+)={_NUMBER}@{_NUMBER}(?::{_NUMBER})?",
    _UNIT: rf"(\w+)@{_NUMBER}",
    _LOAD: rf"(\d{{1,9}})={_NUMBER}@{_NUMBER}(?::{_NUMBER})?",
    _MIX: rf"{_NUMBER}%?,{_NUMBER}%?,{_NUMBER}%?",
}
_NOISE = (
    "PMU noise, none by default: 0.001 is 0.1 % and 1 mrad per phasor. "
    "Without machines, the meters' noise in pu: 0.0032 by default."
)


def _parts(option: str, form: str, texts: list[str] | None) -> list[tuple[Any, ...]]:
    parts = []
    for text in texts or []:
        if not (match := re.fullmatch(_PATTERNS[form], "".join(text.split()), re.IGNORECASE)):
            units = "times in seconds" if "@" in form else "shares that add up to 1"
            raise InputError(f"{option} {text!r}: write it as {form}, with {units}.")
        parts.append(match.groups())
    return parts


def _repeated(form: str, help: str) -> Any:
    return typer.Option(metavar=form, help=f"{help} May be repeated.", show_default=False)


def command(
    case: Annotated[str, typer.Argument(help="A bundled system, or a .raw, .m or .toml file.")],
    dyr: options.Dyr = None,
    fault: Annotated[list[str] | None, _repeated(_FAULT, "A three-phase fault.")] = None,
    fault_reactance: Annotated[float, typer.Option(metavar="PU", help="On the system base.")] = 0.0,
    trip: Annotated[list[str] | None, _repeated(_TRIP, "Open a branch.")] = None,
    torque_step: Annotated[list[str] | None, _repeated(_STEP, "Add torque, in pu.")] = None,
    voltage_step: Annotated[
        list[str] | None, _repeated(_STEP, "Raise an exciter's reference, in pu.")
    ] = None,
    trip_unit: Annotated[
        list[str] | None, _repeated(_UNIT, "Lose a machine or an inverter.")
    ] = None,
    load_step: Annotated[list[str] | None, _repeated(_LOAD, "Add load, or shed it.")] = None,
    loads: Annotated[
        str | None,
        typer.Option(metavar=_MIX, help="The loads' shares of impedance, current and power."),
    ] = None,
    convention: options.Convention = "psse",
    hold_unknown: options.HoldUnknown = False,
    classical: Annotated[
        bool, typer.Option("--classical", help="Classical machines, and no controls.")
    ] = False,
    reactive_limits: Annotated[
        bool, typer.Option("--reactive-limits", help="Enforce the generators' reactive limits.")
    ] = False,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds: 10, or 144 scans without machines.")
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="Frames a second: 120, or 0.1 without machines."),
    ] = None,
    noise: Annotated[float | None, typer.Option(metavar="SD", help=_NOISE)] = None,
    seed: Annotated[int, typer.Option(metavar="K", help="The seed of the noise.")] = 0,
    waveform: Annotated[
        int | None, typer.Option(metavar="BUS", help="Also write this bus's three-phase voltage.")
    ] = None,
    out: Out = Path("jaxdse-simulate"),
    pmus: Annotated[
        str | None,
        typer.Option(metavar="B,B", help="Also write the record of PMUs at these buses."),
    ] = None,
) -> None:
    """Simulate a disturbance. Write the states, the buses' voltages and each unit's PMU record.

    For a case without machines, write a record of its meters under changing load.
    """
    from jaxdse import configure

    configure()
    from jaxdse.grid import Fault, LoadStep, TorqueStep, Trip, UnitTrip, VoltageStep, simulate
    from jaxdse.grid.dynamics.events import Event
    from jaxdse.io.cases import load_case
    from jaxdse.report.simulation import save_simulation, summary
    from jaxdse.report.tables import save_table
    from jaxdse.report.waveform import waveform_table
    from jaxdse.studies.area.sample import noisy, phasor_record, polar_table

    if not 0 <= (noise or 0) <= 0.1 or not 0 <= seed < 2**63:
        raise InputError("--noise must be from 0 to 0.1, and --seed cannot be negative.")
    events: list[Event] = []
    for bus, start, end in _parts("--fault", _FAULT, fault):
        events.append(Fault(int(bus), float(start), float(end), fault_reactance))
    for branch, start in _parts("--trip", _TRIP, trip):
        events.append(Trip.named(branch, float(start)))
    steps = {
        "--torque-step": (TorqueStep, torque_step),
        "--voltage-step": (VoltageStep, voltage_step),
    }
    for option, (kind, texts) in steps.items():
        for machine, size, start, end in _parts(option, _STEP, texts):
            events.append(kind(machine, float(size), float(start), float(end or math.inf)))
    for machine, start in _parts("--trip-unit", _UNIT, trip_unit):
        events.append(UnitTrip(machine, float(start)))
    for bus, size, start, end in _parts("--load-step", _LOAD, load_step):
        events.append(LoadStep(int(bus), float(size), float(start), float(end or math.inf)))
    mixes = _parts("--loads", _MIX, None if loads is None else [loads])

    system = load_case(
        case,
        dyr,
        classical=classical,
        reactive_limits=reactive_limits,
        convention=convention,
        hold_unknown=hold_unknown,
    )
    for mix in mixes:
        system = system.with_loads([float(share) for share in mix])
    if system.reactive_limits:
        _show_limited(system)
    if not (system.units or events or mixes or classical or waveform is not None or pmus):
        _scan_network(system, duration, rate, noise, seed, out)
        return
    duration, rate = 10.0 if duration is None else duration, 120.0 if rate is None else rate
    if waveform is not None:
        system.index(waveform)  # a wrong bus is refused before the work
    watched = buses_of(system, "--pmus", pmus)
    with output_folder(out) as folder:
        run = simulate(system, events, duration=duration, rate=rate, step=None)
        save_simulation(system, run, folder, noise or 0.0, seed)
        if waveform is not None:
            record = waveform_table(system, run, waveform, noise or 0.0, seed)
            save_table(record, folder / "waveform.csv")
        if watched:
            exact = phasor_record(system, run.time, run.bus_voltage, events, watched)
            save_table(polar_table(noisy(exact, noise or 0.0, seed)), folder / "pmus.csv")
        show_table(summary(system, run), f"{system.name}: {len(run.time)} frames at {rate:g} per s")


def _show_limited(case: Any) -> None:
    from jaxdse.grid.network.power_flow import generation, power_flow

    mvar = generation(case, power_flow(case)).imag * case.mva
    buses = [
        generator.bus
        for generator, q in zip(case.generators, mvar, strict=True)
        if not generator.q_min + 1e-4 < q < generator.q_max - 1e-4
    ]
    print(f"Buses with a generator at a reactive limit: {listed(sorted(set(buses))) or 'none'}.")


def _scan_network(
    case: Any, duration: float | None, rate: float | None, noise: float | None, seed: int, out: Path
) -> None:
    from jaxdse.report.tables import save_table
    from jaxdse.studies.forecast import INTERVAL, NOISE, SCANS
    from jaxdse.studies.forecast.sample import sample_record

    if not all(x is None or 1e-9 < x < 1e9 for x in (duration, rate)):
        raise InputError("--duration and --rate must be from 1e-9 to 1e9.")
    interval = 1 / rate if rate else INTERVAL
    scans = round(duration / interval) + 1 if duration else SCANS
    with output_folder(out) as folder:
        record, states = sample_record(
            case, scans, interval, NOISE if noise is None else noise, seed
        )
        save_table(record, folder / "network.csv")
        save_table(states, folder / "states.csv")
        print(
            f"{case.name} has no machines, so its load and wind were varied instead: {scans} power "
            f"flows, {interval:g} s apart, read by {len(record.columns) - 1} meters."
        )
