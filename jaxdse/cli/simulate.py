"""jaxdse simulate"""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdse._errors import InputError
from jaxdse.cli._console import Out, output_folder, show_table

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_FAULT, _TRIP, _STEP = "BUS@T0:T1", "FROM-TO[:CIRCUIT]@T", "MACHINE=SIZE@T0[:T1]"
_PATTERNS = {
    _FAULT: rf"(\d{{1,9}})@{_NUMBER}:{_NUMBER}",
    _TRIP: rf"(\d{{1,9}})-(\d{{1,9}})(?::([^@]+))?@{_NUMBER}",
    _STEP: rf"(\w+)={_NUMBER}@{_NUMBER}(?::{_NUMBER})?",
}


def _parts(option: str, form: str, texts: list[str] | None) -> list[tuple[Any, ...]]:
    parts = []
    for text in texts or []:
        if not (match := re.fullmatch(_PATTERNS[form], "".join(text.split()), re.IGNORECASE)):
            raise InputError(f"{option} {text!r}: write it as {form}, with times in seconds.")
        parts.append(match.groups())
    return parts


def _repeated(form: str, help: str) -> Any:
    return typer.Option(metavar=form, help=f"{help} May be repeated.", show_default=False)


def command(
    case: Annotated[str, typer.Argument(help="A bundled system, or a .raw, .m or .toml file.")],
    dyr: Annotated[
        Path | None, typer.Option(metavar="FILE", help="PSS/E machines and controls.")
    ] = None,
    fault: Annotated[list[str] | None, _repeated(_FAULT, "A three-phase fault.")] = None,
    fault_reactance: Annotated[float, typer.Option(metavar="PU", help="On the system base.")] = 0.0,
    trip: Annotated[list[str] | None, _repeated(_TRIP, "Open a branch.")] = None,
    torque_step: Annotated[list[str] | None, _repeated(_STEP, "Add torque, in pu.")] = None,
    voltage_step: Annotated[
        list[str] | None, _repeated(_STEP, "Raise an exciter's reference, in pu.")
    ] = None,
    classical: Annotated[
        bool, typer.Option("--classical", help="Classical machines, and no controls.")
    ] = False,
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds to simulate.")] = 10.0,
    rate: Annotated[float, typer.Option(metavar="HZ", help="Frames per second.")] = 120.0,
    noise: Annotated[
        float, typer.Option(metavar="SD", help="PMU noise: 0.001 is 0.1 % and 1 mrad per phasor.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(metavar="K", help="The seed of the noise.")] = 0,
    waveform: Annotated[
        int | None, typer.Option(metavar="BUS", help="Also write this bus's three-phase voltage.")
    ] = None,
    out: Out = Path("jaxdse-simulate"),
) -> None:
    """Simulate a disturbance, and write the states and a PMU record for each machine."""
    from jaxdse import configure

    configure()
    from jaxdse.grid import Fault, TorqueStep, Trip, VoltageStep, simulate
    from jaxdse.grid.events import Event
    from jaxdse.io.cases import load_case
    from jaxdse.report.simulation import save_simulation, summary
    from jaxdse.report.tables import save_table
    from jaxdse.report.waveform import waveform_table

    if not 0 <= noise <= 0.1 or seed < 0:
        raise InputError("--noise must be from 0 to 0.1, and --seed cannot be negative.")
    events: list[Event] = []
    for bus, start, end in _parts("--fault", _FAULT, fault):
        events.append(Fault(int(bus), float(start), float(end), fault_reactance))
    for first, second, circuit, start in _parts("--trip", _TRIP, trip):
        events.append(Trip(int(first), int(second), float(start), circuit=circuit))
    steps = {
        "--torque-step": (TorqueStep, torque_step),
        "--voltage-step": (VoltageStep, voltage_step),
    }
    for option, (kind, texts) in steps.items():
        for machine, size, start, end in _parts(option, _STEP, texts):
            events.append(kind(machine, float(size), float(start), float(end or math.inf)))

    system = load_case(case, dyr, classical=classical)
    if waveform is not None:
        system.index(waveform)  # a wrong bus is refused before the work
    with output_folder(out) as folder:
        run = simulate(system, events, duration=duration, rate=rate, step=None)
        save_simulation(system, run, folder, noise, seed)
        if waveform is not None:
            save_table(waveform_table(system, run, waveform, noise, seed), folder / "waveform.csv")
        show_table(summary(system, run), f"{system.name}: {len(run.time)} frames at {rate:g} per s")
