"""A simulation as tables, PMU records and a figure."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse.grid.devices.machines import Subtransient, inertia_shares
from jaxdse.grid.dynamics.simulator import Simulation
from jaxdse.grid.network.case import CONTROLS, Case
from jaxdse.io.cases import save_machine
from jaxdse.report.style import legend, panels, save_figure
from jaxdse.report.tables import save_table

_MAX_LABELLED = 14


def states_table(run: Simulation) -> pd.DataFrame:
    """Time, the machines' states, and their torques and field voltages."""
    states = pd.DataFrame(np.asarray(run.states), columns=run.names)
    columns = {name: states[name] for name in run.names if name.startswith(Subtransient.states)}
    for quantity, track in {"tm": np.asarray(run.tm), "efd": np.asarray(run.efd)}.items():
        columns |= {f"{quantity}_{label}": track[:, k] for k, label in enumerate(run.labels)}
    return pd.DataFrame({"time": np.asarray(run.time), **columns})


def pmu_records(case: Case, run: Simulation, noise: float, seed: int) -> dict[str, pd.DataFrame]:
    """A record for each machine, with Gaussian errors on its voltage and current phasors.

    `noise` is the standard deviation of each relative magnitude, and of each angle in radians.
    """
    v, theta, ir, ii = map(np.asarray, (run.v, run.theta, run.ir, run.ii))
    errors = noise * np.random.default_rng(seed).standard_normal((4, *v.shape))
    voltage = v * (1 + errors[0]) * np.exp(1j * (theta + errors[1]))
    current = (ir + 1j * ii) * (1 + errors[2]) * np.exp(1j * errors[3])
    power = voltage * current.conj() * np.array([[m.mva for m in case.machines.values()]])
    tracks = {"V [pu]": np.abs(voltage), "angle [deg]": np.angle(voltage, deg=True)}
    tracks |= {"P [MW]": power.real, "Q [Mvar]": power.imag}
    time = {"time [s]": np.asarray(run.time)}
    return {
        label: pd.DataFrame(time | {name: track[:, k] for name, track in tracks.items()})
        for k, label in enumerate(run.labels)
    }


def _swings(case: Case, run: Simulation) -> np.ndarray:
    """Rotor angles in degrees from the centre of inertia, or from the infinite buses if any."""
    delta = np.degrees(np.asarray(run.delta))
    return delta - (delta @ inertia_shares(case.machines.values()))[:, None]


def summary(case: Case, run: Simulation) -> pd.DataFrame:
    """A row for each machine. One that swings by more than half a turn has lost synchronism."""
    swings = _swings(case, run)
    largest = np.abs(swings - swings[0]).max(axis=0)
    controls = [[getattr(g, role) for role in CONTROLS] for g in case.dynamic.values()]
    return pd.DataFrame(
        {
            "machine": run.labels,
            "model": [type(machine).__name__ for machine in case.machines.values()],
            "controls": [" ".join(type(c).__name__ for c in own if c) for own in controls],
            "P [MW]": (np.asarray(run.p[0]) * [m.mva for m in case.machines.values()]).round(1),
            "largest swing [deg]": largest.round(2),
            "lowest V [pu]": np.asarray(run.v).min(axis=0).round(3),
            "in step": np.where(largest < 180, "yes", "NO"),
        }
    )


def simulation_figure(case: Case, run: Simulation) -> Figure:
    tracks = {
        "angle from the centre of inertia [deg]": _swings(case, run),
        "speed [pu]": run.omega,
        "terminal voltage [pu]": run.v,
        "field voltage [pu]": run.efd,
    }
    with panels(2, 2, size=(5.0, 3.0), sharex=True) as (figure, grid):
        for axes, (name, track) in zip(grid.flat, tracks.items(), strict=True):
            for label, values in zip(run.labels, np.asarray(track).T, strict=True):
                axes.plot(np.asarray(run.time), values, label=f"machine {label}", linewidth=1)
            axes.set_ylabel(name)
        for axes in grid[-1]:
            axes.set_xlabel("time [s]")
        figure.suptitle(Path(case.name).name)
        if len(run.labels) <= _MAX_LABELLED:
            legend(figure, columns=5)
    return figure


def save_simulation(case: Case, run: Simulation, folder: Path, noise: float, seed: int) -> None:
    save_table(states_table(run), folder / "states.csv")
    for label, record in pmu_records(case, run, noise, seed).items():
        save_table(record, folder / f"pmu_{label}.csv")
        save_machine(case.machines[label], folder / f"machine_{label}.toml")
    save_figure(simulation_figure(case, run), folder / "simulation.png")
