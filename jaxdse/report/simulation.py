"""A simulation as tables, PMU records and a figure."""

from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib.figure import Figure

from jaxdse.grid.devices.machines import inertia_shares
from jaxdse.grid.devices.roles import CONTROLS, INVERTER_CONTROLS
from jaxdse.grid.dynamics.simulator import Simulation
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator
from jaxdse.io.cases import save_machine
from jaxdse.report.style import legend, panels, save_figure
from jaxdse.report.tables import save_table

_MAX_LABELLED = 14


def states_table(case: Case, run: Simulation) -> pd.DataFrame:
    """Time, the machines' states, torques and field voltages, and the inverters' powers."""
    count = sum(len(machine.states) for machine in case.machines.values())
    columns = dict(zip(run.names[:count], np.asarray(run.states).T, strict=False))
    for units, quantities in ((run, ("tm", "efd")), (run.inverters, ("p", "q"))):
        for quantity in quantities:
            track = np.asarray(getattr(units, quantity))
            columns |= {f"{quantity}_{label}": track[:, k] for k, label in enumerate(units.labels)}
    return pd.DataFrame({"time": np.asarray(run.time), **columns})


def buses_table(case: Case, run: Simulation) -> pd.DataFrame:
    """Time, and each bus's voltage in pu and its angle in radians, wrapped as a PMU's is."""
    voltage, columns = np.asarray(run.bus_voltage), {"time": np.asarray(run.time)}
    for quantity, track in {"v": np.abs(voltage), "theta": np.angle(voltage)}.items():
        columns |= {f"{quantity}_{bus.number}": track[:, k] for k, bus in enumerate(case.buses)}
    return pd.DataFrame(columns)


def _units(case: Case) -> dict[str, Generator]:
    return case.dynamic | case.inverters


def _track(run: Simulation, quantity: str) -> Float[np.ndarray, "frames units"]:
    return np.hstack([getattr(run, quantity), getattr(run.inverters, quantity)])


def _ratings(case: Case) -> Float[np.ndarray, " units"]:
    return np.array([getattr(g.machine or g.converter, "mva", 0) for g in _units(case).values()])


def pmu_records(case: Case, run: Simulation, noise: float, seed: int) -> dict[str, pd.DataFrame]:
    """A record for each unit, with Gaussian errors on its voltage and current phasors.

    `noise` is the standard deviation of each relative magnitude, and of each angle in radians.
    """
    v, theta, ir, ii = (_track(run, quantity) for quantity in ("v", "theta", "ir", "ii"))
    errors = noise * np.random.default_rng(seed).standard_normal((4, *v.shape))
    voltage = v * (1 + errors[0]) * np.exp(1j * (theta + errors[1]))
    current = (ir + 1j * ii) * (1 + errors[2]) * np.exp(1j * errors[3])
    power = voltage * current.conj() * _ratings(case)
    tracks = {"V [pu]": np.abs(voltage), "angle [deg]": np.angle(voltage, deg=True)}
    tracks |= {"P [MW]": power.real, "Q [Mvar]": power.imag}
    time = {"time [s]": np.asarray(run.time)}
    return {
        label: pd.DataFrame(time | {name: track[:, k] for name, track in tracks.items()})
        for k, label in enumerate(_units(case))
    }


def _swings(case: Case, run: Simulation) -> np.ndarray:
    """Rotor angles in degrees from the centre of inertia, or from the infinite buses if any.

    A machine that is tripped counts for nothing in the centre, and has no angle after its trip.
    """
    online = np.asarray(run.online)
    kept: Bool[np.ndarray, " machines"] = online[-1]
    machines = [m for m, is_kept in zip(case.machines.values(), kept, strict=True) if is_kept]
    delta = np.degrees(np.asarray(run.delta))
    return np.where(online, delta - (delta[:, kept] @ inertia_shares(machines))[:, None], np.nan)


def summary(case: Case, run: Simulation) -> pd.DataFrame:
    """A row for each unit. A machine that swings by more than half a turn has lost synchronism."""
    swings = _swings(case, run)
    largest = np.nan_to_num(np.abs(swings - swings[0])).max(axis=0)
    no_rotors = np.full(len(case.inverters), np.nan)
    in_step = [*np.where(largest < 180, "yes", "NO"), *[""] * len(no_rotors)]
    units = _units(case).values()
    controls = [[getattr(g, role) for role in CONTROLS + INVERTER_CONTROLS] for g in units]
    return pd.DataFrame(
        {
            "machine": list(_units(case)),
            "model": [type(g.machine or g.converter).__name__ for g in units],
            "controls": [" ".join(type(c).__name__ for c in own if c) for own in controls],
            "P [MW]": (_track(run, "p")[0] * _ratings(case)).round(1),
            "largest swing [deg]": np.append(largest.round(2), no_rotors),
            "lowest V [pu]": _track(run, "v").min(axis=0).round(3),
            "in step": np.where(_track(run, "online")[-1], in_step, "tripped"),
        }
    )


def simulation_figure(case: Case, run: Simulation) -> Figure:
    def while_online(track: np.ndarray) -> np.ndarray:
        return np.where(_track(run, "online")[:, : track.shape[1]], track, np.nan)

    tracks = {
        "angle from the centre of inertia [deg]": _swings(case, run),
        "speed [pu]": np.asarray(run.omega),
        "terminal voltage [pu]": _track(run, "v"),
        "field voltage [pu]": np.asarray(run.efd),
    }
    if case.inverters:
        tracks |= {"active power [pu]": _track(run, "p"), "reactive power [pu]": _track(run, "q")}
    names = [f"machine {label}" for label in case.dynamic]
    names += [f"inverter {label}" for label in case.inverters]
    with panels(len(tracks) // 2, 2, size=(5.0, 3.0), sharex=True) as (figure, grid):
        for axes, (quantity, track) in zip(grid.flat, tracks.items(), strict=True):
            for name, values in zip(names, while_online(track).T, strict=False):
                axes.plot(np.asarray(run.time), values, label=name, linewidth=1)
            axes.set_ylabel(quantity)
        for axes in grid[-1]:
            axes.set_xlabel("time [s]")
        figure.suptitle(Path(case.name).name)
        if len(names) <= _MAX_LABELLED:
            legend(figure, columns=5)
    return figure


def save_simulation(case: Case, run: Simulation, folder: Path, noise: float, seed: int) -> None:
    save_table(states_table(case, run), folder / "states.csv")
    save_table(buses_table(case, run), folder / "buses.csv")
    for label, record in pmu_records(case, run, noise, seed).items():
        save_table(record, folder / f"pmu_{label}.csv")
    for label, machine in case.machines.items():
        save_machine(machine, folder / f"machine_{label}.toml")
    save_figure(simulation_figure(case, run), folder / "simulation.png")
