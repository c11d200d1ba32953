"""What PMUs would have read in a run, and cases that are as wrong as an operator's."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Complex, Float

from jaxdse._errors import InputError
from jaxdse.grid.devices.machines import Machine
from jaxdse.grid.dynamics.area import MACHINE_DATA, misjudged
from jaxdse.grid.dynamics.events import Event, Trip, holds
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.pmus import LINE_DATA, SMALL_PHASOR, pmu_channels, readings_matrix
from jaxdse.io.records.area import PhasorRecord
from jaxdse.io.records.channel_names import Part

_MOST_DRAWS = 100


def phasor_record(
    case: Case,
    time: Float[ArrayLike, " frames"],
    voltage: Complex[ArrayLike, "frames buses"],
    events: Sequence[Event],
    pmus: Iterable[int],
) -> PhasorRecord:
    """Without noise. Each PMU reads its bus's voltage, and the current in each branch there."""
    channels, times = pmu_channels(case, pmus), np.asarray(time)
    values = np.asarray(voltage) @ readings_matrix(case, channels).T
    for trip in (event for event in events if isinstance(event, Trip)):
        is_open = [channel.branch(case) == trip.branch(case) for channel in channels]
        values[np.outer(holds(trip, times), is_open)] = 0
    return PhasorRecord(times, channels, values)


def noisy(record: PhasorRecord, noise: float, seed: int) -> PhasorRecord:
    """`noise` is the deviation of each part of a phasor, as a share of its size."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *record.values.shape))
    errors = noise * np.maximum(np.abs(record.values), SMALL_PHASOR) * (real + 1j * imaginary)
    return dataclasses.replace(record, values=record.values + errors)


def turned(record: PhasorRecord, bus: int, angle: float, start: float) -> PhasorRecord:
    """As if the clock of the PMU at this bus had slipped. The angle is in radians."""
    is_wrong = np.outer(record.time >= start, [channel.bus == bus for channel in record.channels])
    return dataclasses.replace(record, values=record.values * np.exp(1j * angle * is_wrong))


def polar_table(record: PhasorRecord) -> pd.DataFrame:
    columns = {"time [s]": record.time}
    for channel, phasor in zip(record.channels, record.values.T, strict=True):
        columns[f"{channel} [pu]"] = np.abs(phasor)
        columns[f"{Part(channel, 'angle')} [deg]"] = np.angle(phasor, deg=True)
    return pd.DataFrame(columns)


def miswritten(
    case: Case,
    seed: int,
    *,
    loads: float,
    dispatch: float = 0,
    machines: float = 0,
    lines: float = 0,
) -> Case:
    """The case with each value of these kinds too high or too low by that share, at random."""
    generator = np.random.default_rng(seed)

    def factors(share: float, *shape: int) -> np.ndarray:
        return 1 + share * generator.choice([-1, 1], shape)

    buses = [
        dataclasses.replace(bus, pd=bus.pd * k, qd=bus.qd * k)
        for bus, k in zip(case.buses, factors(loads, len(case.buses)), strict=True)
    ]
    branches = []
    for branch in case.branches:
        changes = zip(LINE_DATA, factors(lines, len(LINE_DATA)), strict=True)
        branches.append(
            dataclasses.replace(branch, **{x: getattr(branch, x) * k for x, k in changes})
        )
    # The units share the total's error, unless the slack bus stands for a grid beyond the case.
    powers = factors(dispatch, len(case.generators)) * [g.p for g in case.generators]
    if {bus.number for bus in buses if bus.type == "slack"} <= {g.bus for g in case.generators}:
        more_load = sum(new.pd - old.pd for new, old in zip(buses, case.buses, strict=True))
        powers *= (sum(g.p for g in case.generators) + more_load) / powers.sum()
    units = [dataclasses.replace(g, p=p) for g, p in zip(case.generators, powers, strict=True)]
    case = dataclasses.replace(
        case, buses=tuple(buses), branches=tuple(branches), generators=tuple(units)
    )
    for label, machine in case.machines.items() if machines else ():
        case = _with_wrong_machine(case, label, machine, machines, generator)
    return case


def _with_wrong_machine(
    case: Case, label: str, machine: Machine, share: float, generator: np.random.Generator
) -> Case:
    for _ in range(_MOST_DRAWS):
        errors = np.log(1 + share * generator.choice([-1, 1], len(MACHINE_DATA)))
        with contextlib.suppress(InputError):  # such as a transient reactance below a subtransient
            return case.with_device(label, jax.device_get(misjudged(machine, errors)))
    return case
