"""The truth: a fault in the whole system, as one of its generators lives through it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError, listed, notify
from jaxdse.filters.core.parameters import check_range
from jaxdse.grid.devices.machines import Machine, TwoAxis
from jaxdse.grid.devices.subtransient import Subtransient
from jaxdse.grid.dynamics.events import Fault
from jaxdse.grid.dynamics.simulator import Simulation, simulate
from jaxdse.grid.network.case import Case
from jaxdse.grid.systems import SYSTEMS
from jaxdse.io.cases.loading import load_case

RATE = 50.0  # frames/s
_FAULT_START, _FAULT_REACTANCE = 0.5, 1e-3  # s, pu
_PAPER = {"generator": 8, "fault": 16, "clearing": 0.2}


class Truth(NamedTuple):
    """`signal` is what perfect sensors would read, and `inputs` are tm, efd, ir and ii."""

    label: str
    machine: Machine
    time: Float[np.ndarray, " T+1"]
    state: Float[np.ndarray, "T+1 4"]
    signal: Float[np.ndarray, "T+1 4"]
    inputs: Float[np.ndarray, "4 T+1"]


def truth(
    system: str, generator: int | None, duration: float, fault: int | None, clearing: float | None
) -> Truth:
    case = load_case(system)
    given = {"generator": generator, "fault": fault, "clearing": clearing}
    usual = _PAPER if system.lower() == "ne39" else _usual(case)
    choice: dict = usual | {name: x for name, x in given.items() if x is not None}
    label = _label(case, choice["generator"])
    check_range("duration", duration, 2 / RATE, 600)
    check_range("clearing", choice["clearing"], 1e-3, 600)
    if any(isinstance(machine, Subtransient) for machine in case.machines.values()):
        notify(f"{case.name}: subtransient machines are simulated as two-axis ones in this study.")

    event = Fault(
        choice["fault"], _FAULT_START, _FAULT_START + choice["clearing"], _FAULT_REACTANCE
    )
    # A file may change between two calls, and a bundled system cannot.
    run = _bundled(system, event, duration) if system in SYSTEMS else _run(case, event, duration)
    if np.ptp(np.asarray(run.delta) - np.asarray(run.delta)[:1], axis=1).max() > 2 * np.pi:
        notify(f"{case.name} loses synchronism. Set a shorter clearing, or another fault.")

    state = np.asarray(run.states)[:, [run.names.index(f"{q}_{label}") for q in TwoAxis.states]]
    tracks = (run.v, run.theta, run.tm, run.efd, run.ir, run.ii)
    v, theta, *inputs = (np.asarray(track)[:, run.labels.index(label)] for track in tracks)
    signal = np.column_stack([state[:, :2], v * np.cos(theta), v * np.sin(theta)])
    return Truth(label, case.machines[label], np.asarray(run.time), state, signal, np.array(inputs))


def _run(case: Case, fault: Fault, duration: float) -> Simulation:
    return simulate(case.two_axis(), [fault], duration=duration, rate=RATE)


@functools.lru_cache(maxsize=1)
def _bundled(system: str, fault: Fault, duration: float) -> Simulation:
    return _run(load_case(system), fault, duration)


def _candidates(case: Case) -> list[int]:
    """The generators that have eq1 and ed1, counted from 1."""
    found = [k for k, x in enumerate(case.machines.values(), 1) if isinstance(x, TwoAxis)]
    if not found:
        raise InputError(f"{case.name} has no two-axis or subtransient machine to estimate.")
    return found


def _usual(case: Case) -> dict[str, float]:
    """The first machine that will do, and a fault at the best connected bus."""
    generator = _candidates(case)[0]
    return {"generator": generator, "fault": case.best_connected(), "clearing": 0.1}


def _label(case: Case, generator: int) -> str:
    labels, candidates = list(case.machines), _candidates(case)
    if generator not in candidates:
        choices = listed([f"{k} (bus {labels[k - 1]})" for k in candidates])
        raise InputError(
            f"{case.name} has no generator {generator} with eq1 and ed1. Choices: {choices}."
        )
    return labels[generator - 1]
