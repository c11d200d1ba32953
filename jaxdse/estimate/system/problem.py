"""An area and its record, for any filter."""

import dataclasses
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxdse._config import require_precision
from jaxdse._errors import InputError
from jaxdse.estimate.problem import Problem
from jaxdse.estimate.system.readings import Readings, readings_of
from jaxdse.estimate.system.snapshot import Survey, first_point
from jaxdse.estimate.system.uncertainty import Given, Uncertainty, uncertainty_of
from jaxdse.estimate.system.visibility import fed_buses, is_terminal, unseen
from jaxdse.filters.core.kalman import Kalman
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.plain.schmidt import Schmidt
from jaxdse.filters.robust.sparse_jumps import SparseJumps
from jaxdse.grid.devices.blocks import steps_of
from jaxdse.grid.dynamics.area import MACHINE_DATA, AreaState, AreaSystem, Snapshot, at_rest
from jaxdse.grid.network.area import Area, area_of, chosen_buses, cut_out
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.pmus import LINE_DATA, places
from jaxdse.io.cases.loading import load_case
from jaxdse.io.records.area import PhasorRecord, read_phasor_record
from jaxdse.io.tables.mapping import Columns
from jaxdse.models.area import (
    AreaModel,
    Layout,
    Misreadings,
    PmuNoise,
    device_walks,
    state_names,
    walks_of,
)

Record = PhasorRecord | str | Path
MAX_STATES = 1500
_LONGEST_STEP, _STEP_IN_MODES, _MOST_STEPS = 1 / 30, 2.5, 50  # RK4 is stable up to 2.8 modes
_UNREST, _ANGLE_UNREST, _SPEED_UNREST = 3.0, 3e-3, 1e-4  # at the start. The first is in walks.
_AT_TERMINALS = (
    100.0  # times the usual evidence: a small jump there would blur the machine for good
)


@dataclasses.dataclass(frozen=True, repr=False)
class SystemProblem(Problem):
    """A `Problem` whose readings are the phasors' real parts, and then their imaginary parts.

    Attributes:
        filter: The EKF with `parts.SparseJumps`, which `estimate_system` runs.
        unseen: The labels of the units whose current cannot be told from a load's.
    """

    filter: Filter
    unseen: list[str]

    def quantities(self, x: Float[Array, " n"]) -> dict[str, Array]:
        """From one state: `tm`, `efd`, the inverters' `p` and `q`, and the buses' `v` and `theta`.

        `machines` holds the machines' own states, with which `names` begins.
        """
        return self.model.f.__self__.quantities(x)  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True)
class Setup:
    """`area` is at the record's first operating point."""

    area: Area
    fed: Bool[np.ndarray, " buses"]
    readings: Readings
    equations: AreaModel
    model: Model
    prior: Gaussian
    filter: Filter
    unseen: list[str]
    notes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return state_names(self.area, self.fed, self.equations)

    def problem(self) -> SystemProblem:
        frames = self.readings.y(), self.readings.noise(), self.readings.record.time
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
            f"{case.name}: {len(own.buses)} buses and {len(own.units)} units make {count:,} states, "
            f"and the limit is {MAX_STATES:,}. Choose an area around the PMUs, with --buses."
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
    for channel in record.channels:
        case.index(channel.bus)
        channel.branch(case)
    readings = readings_of(record, area)
    channels, start = readings.channels, readings.start(case.frequency)
    found = first_point(Survey(area, channels), uncertainty, start, record.name)

    point, fed = found.point, fed_buses(area, channels)
    area = area.moved_to(point.v, point.theta, point.p + 1j * point.q)
    dynamics, x, slopes = _started(area, fed, point)
    is_kept, steps = _moving_part(dynamics, x, record.dt)
    layout = Layout.of(x, is_kept)
    equations = AreaModel(dynamics, places(area.case, channels), layout, round(record.dt, 9), steps)
    model = Model(
        equations.transition,
        equations.readings,
        walks_of(area, fed, equations, x, uncertainty.machines),
        PmuNoise(),
    )
    prior = _prior(area, equations, x, slopes, found.root)
    filter = Filter(update=_jump_part(area, fed, readings, equations, prior), square_root=False)
    hidden = unseen(area, channels)
    return Setup(area, fed, readings, equations, model, prior, filter, hidden, found.notes)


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


def _started(
    area: Area, fed: np.ndarray, point: Snapshot
) -> tuple[AreaSystem, AreaState, AreaState]:
    """The equations, the state at rest, and its slopes in the point."""

    @jax.jit
    def start(point: Snapshot) -> tuple[AreaSystem, AreaState, AreaState]:
        z, unravel = ravel_pytree(point)
        slopes, x = jax.jacfwd(lambda z: (at_rest(area, fed, unravel(z)),) * 2, has_aux=True)(z)
        return AreaSystem.of(area, fed, point), x, slopes

    dynamics, x, slopes = start(point)
    return dynamics, *jax.device_get((x, slopes))


class _Probe(NamedTuple):
    matrix: Float[Array, "n n"]
    rates: Float[Array, "tries n"]


@eqx.filter_jit
def _probed(dynamics: AreaSystem, x: AreaState, shakes: Float[Array, "tries n"]) -> _Probe:
    def rates(devices: Array) -> Array:
        with steps_of(_LONGEST_STEP):
            return dynamics.rates(x._replace(devices=devices))[0]

    return _Probe(jax.jacfwd(rates)(x.devices), jax.vmap(rates)(x.devices + shakes))


def _moving_part(dynamics: AreaSystem, x: AreaState, dt: float) -> tuple[np.ndarray, int]:
    """Which of the devices' states can move or matter, and how many steps a frame needs."""
    sizes = np.geomspace(0.01, 3, 16)[:, None]
    shakes = sizes * np.random.default_rng(0).standard_normal((len(sizes), len(x.devices)))
    A, rates = jax.device_get(_probed(dynamics, x, shakes))
    names = dynamics.system.names
    if not np.isfinite(A).all():
        raise InputError(
            f"{names[np.isfinite(A).all(axis=1).argmin()]} has no state of rest at the record's start."
        )
    is_kept = (rates != 0).any(axis=0) | A.any(axis=0) | A.any(axis=1)
    is_kept[: len(dynamics.system.machines.names)] = True
    values, modes = np.linalg.eig(A)
    fastest = np.abs(values).argmax()
    steps = math.ceil(dt * max(np.abs(values[fastest]) / _STEP_IN_MODES, 1 / _LONGEST_STEP) - 0.01)
    if steps > _MOST_STEPS:
        raise InputError(
            f"The state {names[np.abs(modes[:, fastest]).argmax()]} is so fast that a frame would take "
            f"{steps} steps, and the limit is {_MOST_STEPS}. Set its time constant to 0."
        )
    return is_kept, steps


def _prior(
    area: Area, equations: AreaModel, x: AreaState, slopes: AreaState, root: np.ndarray
) -> Gaussian:
    layout, rotors = equations.layout, len(area.case.machines)
    unrest = _UNREST * device_walks(area, equations.area)
    unrest[: 2 * rotors] = np.repeat([_ANGLE_UNREST, _SPEED_UNREST], rotors)
    own = jax.tree.map(lambda part: np.full(part.shape, 1e-6), x)._replace(devices=unrest)
    spread = layout.vector(slopes) @ root
    return Gaussian(layout.vector(x), spread @ spread.T + np.diag(layout.vector(own) ** 2))


@eqx.filter_jit
def _moved_by(equations: AreaModel, x: Array, pushes: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return jax.jacfwd(lambda sizes: equations.transition(x + pushes @ sizes))(0 * pushes[0])


def _jump_part(
    area: Area, fed: np.ndarray, readings: Readings, equations: AreaModel, prior: Gaussian
) -> SparseJumps:
    n = len(prior.mean)
    pushes = np.eye(n)[:, equations.layout.places("injections").T]
    onset = (
        np.asarray(_moved_by(equations, prior.mean, pushes.reshape(n, -1))).reshape(pushes.shape)
        - pushes
    )
    members = np.array([[c.bus == bus for bus in readings.pmus] for c in readings.channels], float)
    # Estimated by an EKF, the machines' errors wander off along what cannot be observed.
    is_held = np.isin(np.arange(n), equations.layout.places("machine_errors"))
    return SparseJumps(
        pushes + onset / 2,
        misreadings=Misreadings(jnp.asarray(members * (members.sum(axis=0) > 1))),
        onset=onset,
        update=Schmidt(jnp.asarray(is_held)) if is_held.any() else Kalman(),
        caution=np.where(is_terminal(area), _AT_TERMINALS, 1)[fed],
    )
