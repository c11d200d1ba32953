"""An area and its record, for any filter."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdse._config import require_precision
from jaxdse._errors import InputError
from jaxdse.estimate.problem import Problem
from jaxdse.estimate.system.equations import started
from jaxdse.estimate.system.jumps import jump_part
from jaxdse.estimate.system.openings import topologies_of
from jaxdse.estimate.system.readings import Readings, readings_of
from jaxdse.estimate.system.snapshot import Survey, first_point
from jaxdse.estimate.system.uncertainty import Given, Uncertainty, uncertainty_of
from jaxdse.estimate.system.visibility import fed_buses, unseen
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.grid.dynamics.area import MACHINE_DATA
from jaxdse.grid.network.area import Area, area_of, chosen_buses, cut_out
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.pmus import LINE_DATA, places
from jaxdse.io.cases.loading import load_case
from jaxdse.io.records.area import PhasorRecord, read_phasor_record
from jaxdse.io.tables.mapping import Columns
from jaxdse.models.area import AreaModel, Shown, state_names
from jaxdse.models.area_noise import PmuNoise, walks_of

Record = PhasorRecord | str | Path
MAX_STATES = 1500


@dataclasses.dataclass(frozen=True, repr=False)
class SystemProblem(Problem):
    """A `Problem` whose readings are the phasors' real parts, and then their imaginary parts.

    Attributes:
        filter: The EKF with `parts.SparseJumps`, which `estimate_system` runs.
        unseen: The labels of the units whose current cannot be told from a load's.
    """

    filter: Filter
    unseen: list[str]

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        """What follows from one frame's state and input.

        That is the machines' `tm` and `efd`, the inverters' `p` and `q`, and the buses' `v` and
        `theta`. `machines` holds the machines' own states, with which `names` begins.
        """
        return self.model.f.__self__.quantities(x, u)  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True)
class Setup:
    """`area` is at the record's first operating point."""

    area: Area
    fed: Bool[np.ndarray, " buses"]
    readings: Readings
    topology: Int[np.ndarray, " frames"]
    equations: AreaModel
    model: Model
    prior: Gaussian
    filter: Filter
    unseen: list[str]
    notes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return state_names(self.area, self.fed, self.equations)

    def shown(self, frames: slice = slice(None)) -> Shown:
        last = np.append(0, self.topology[:-1])
        arrays: Any = self.readings.noise(frames), self.topology[frames], last[frames]
        return Shown(*arrays)

    def problem(self) -> SystemProblem:
        frames = self.readings.y(), self.shown(), self.readings.record.time
        return SystemProblem(self.model, self.prior, *frames, self.names, self.filter, self.unseen)


def sized_area(case: Case, buses: Iterable[int] | None, uncertainty: Uncertainty) -> Area:
    inside = chosen_buses(case, buses)
    own = cut_out(case, inside)
    count = sum(len(device.states) for g in own.generators for device in g.devices.values())
    count += 2 * len(own.units) + 2 * len(own.buses)
    count += (uncertainty.machines > 0) * len(MACHINE_DATA) * len(own.machines)
    count += (uncertainty.lines > 0) * len(LINE_DATA) * len(own.branches)
    if count > MAX_STATES:
        raise InputError(
            f"{case.name}: {len(own.buses)} buses and {len(own.units)} units make {count:,} "
            f"states, and the limit is {MAX_STATES:,}. Choose an area, with --buses."
        )
    return area_of(case, inside)


def set_up(
    record: Record, system: Any, buses: Iterable[int] | None, given: Given, columns: Columns
) -> Setup:
    require_precision()
    case, uncertainty = load_case(system), uncertainty_of(given)
    area = sized_area(case, buses, uncertainty)
    if not isinstance(record, PhasorRecord):
        record = read_phasor_record(record, case, columns=columns)
    places(case, record.channels)  # refuses those that the case does not have
    readings = readings_of(record, area)
    channels, start = readings.channels, readings.start(case.frequency)
    found = first_point(Survey(area, channels), uncertainty, start, record.name)

    point, fed = found.point, fed_buses(area, channels)
    area = area.moved_to(point.v, point.theta, point.p + 1j * point.q)
    opened, topology = topologies_of(readings.deaths, len(record.time), area)
    equations, x, prior = started(area, fed, channels, found, record.dt, opened)
    Q = walks_of(area, fed, equations, x, uncertainty.machines)
    model = Model(equations.transition, equations.readings, Q, PmuNoise())
    filter = Filter(update=jump_part(area, fed, readings, equations, prior), square_root=False)
    hidden = unseen(area, channels)
    return Setup(
        area, fed, readings, topology, equations, model, prior, filter, hidden, found.notes
    )


def system_problem(
    record: Record,
    system: str | Path | Case,
    *,
    buses: Iterable[int] | None = None,
    uncertainty: Given = None,
    columns: Columns = None,
) -> SystemProblem:
    """The model that `estimate_system` runs on, for any other filter, the smoother or `tune`.

    The state is that of the devices, their set-points, an unknown current into each bus, and the
    errors of any data that are declared uncertain. The arguments are those of `estimate_system`.
    """
    return set_up(record, system, buses, uncertainty, columns).problem()
