"""The operating point at the start: the first readings, and the case where they are silent."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float
from scipy.special import chdtri

from jaxdse._errors import InputError
from jaxdse.estimate.system.readings import Start
from jaxdse.estimate.system.uncertainty import Uncertainty
from jaxdse.grid.dynamics.area import MACHINE_DATA, Snapshot
from jaxdse.grid.network.area import Area
from jaxdse.grid.network.pmus import LINE_DATA, Channel, Lines, places

Vector = Float[np.ndarray, " size"]
_EXACT, _UNKNOWN, _SLIP = 1e-4, 30.0, 1e-4  # deviations, in pu and rad
_REACTIVE, _VOLTAGE = 0.3, 0.2  # of a unit: a share of its power, and one of `dispatch`
_HOLD_BACK = 2.0  # times the readings' noise, since the filter will take them in again
_MOST_STEPS = 30


class Fitted(NamedTuple):
    """The covariance of the point, as a vector, is root rootᵀ. A misfit above 1 is too large."""

    point: Snapshot
    root: Float[np.ndarray, "size size"]
    misfit: float
    notes: tuple[str, ...] = ()


def nominal(area: Area, uncertainty: Uncertainty) -> Snapshot:
    machines = np.zeros((len(MACHINE_DATA) * (uncertainty.machines > 0), len(area.case.machines)))
    lines = np.zeros((len(LINE_DATA) * (uncertainty.lines > 0), len(area.case.branches)))
    parts: Any = area.v, area.theta, area.power.real, area.power.imag, np.zeros(()), machines, lines
    return Snapshot(*parts)


def _deviations(
    area: Area, uncertainty: Uncertainty
) -> tuple[Snapshot, Float[np.ndarray, " buses"]]:
    """Those of the case's point, and of its loads."""
    size = np.maximum(np.abs(area.power), 0.1 * np.abs(area.power).mean())
    inertias = [g.machine.H if g.machine else 0 for g in area.units.values()]
    is_infinite = np.isinf(np.array(inertias, float))
    has_unit = np.isin(np.arange(len(area.v)), area.at)
    parts: dict[str, Any] = {
        "v": np.where(has_unit, _VOLTAGE * uncertainty.dispatch, _UNKNOWN),
        "theta": _UNKNOWN,
        "p": np.where(is_infinite, _UNKNOWN, uncertainty.dispatch * size),
        "q": np.where(is_infinite, _UNKNOWN, _REACTIVE * size),
        "slip": _SLIP,
        "machine_errors": uncertainty.machines,
        "line_errors": uncertainty.lines,
    }
    sd = Snapshot(**parts)
    sd = jax.tree.map(
        lambda x, like: np.maximum(x, _EXACT) + 0 * like, sd, nominal(area, uncertainty)
    )
    loads = np.where(area.is_boundary, _UNKNOWN, uncertainty.loads * np.abs(area.load))
    return sd, np.maximum(loads, _EXACT)


def _parts(x: Any) -> Any:
    xp: Any = jnp if isinstance(x, jax.Array) else np
    return xp.concatenate([x.real, x.imag])


@jax.jit
def _linearised(point: Snapshot, lines: Lines, at: Array, places: Array) -> tuple[Array, Array]:
    """The point itself, the loads and the readings, and their slopes in the point."""
    z, unravel = ravel_pytree(point)

    def predicted(z: Array) -> Array:
        point = unravel(z)
        loads = -point.voltage * point.from_outside(lines, at).conj()
        phasors = lines.phasors(point.voltage, point.line_errors)[places]
        return jnp.concatenate([z, _parts(loads), _parts(phasors)])

    return predicted(z), jax.jacfwd(predicted)(z)


@dataclasses.dataclass
class Survey:
    """Weighted least squares on the case's point, its loads, and one frame of these channels."""

    area: Area
    channels: Sequence[Channel]

    def __post_init__(self) -> None:
        self._network = (
            Lines.of(self.area.case),
            self.area.at,
            places(self.area.case, self.channels),
        )

    def linearised(self, point: Snapshot) -> tuple[Vector, Float[np.ndarray, "rows size"]]:
        return jax.device_get(_linearised(point, *self._network))

    def weights(self, uncertainty: Uncertainty, noise: Float[np.ndarray, " channels"]) -> Vector:
        point, loads = _deviations(self.area, uncertainty)
        return 1 / np.concatenate([as_vector(point), loads, loads, noise, noise])

    def fit(self, uncertainty: Uncertainty, start: Start) -> Fitted:
        point = nominal(self.area, uncertainty)
        point = point._replace(
            theta=point.theta + self._turn(start.phasors), slip=point.slip + start.slip
        )
        target = np.concatenate([as_vector(point), _parts(self.area.load), _parts(start.phasors)])
        weights = self.weights(uncertainty, _HOLD_BACK * start.noise) * np.isfinite(target)
        z, as_point = as_vector(point), _as_point(point)
        for _ in range(_MOST_STEPS):
            predicted, slopes = self.linearised(as_point(z))
            residuals = np.nan_to_num(target - predicted) * weights
            pulled, R = scipy.linalg.qr_multiply(
                np.nan_to_num(slopes) * weights[:, None], residuals
            )
            step = scipy.linalg.solve_triangular(R, pulled, check_finite=False)
            if not pulled @ pulled > 1e-6:
                break
            z = z + step / max(1, 5 * np.abs(as_point(step).v).max())
        root = scipy.linalg.solve_triangular(R, np.eye(len(z)), check_finite=False)
        most = chdtri(2 * np.isfinite(start.phasors).sum(), 1e-3)
        return Fitted(
            as_point(z), root, float(np.nan_to_num(residuals @ residuals / most, nan=np.inf))
        )

    def _turn(self, phasors: Complex[np.ndarray, " channels"]) -> float:
        """From the case's angles to the record's."""
        pairs = zip(self.channels, phasors, strict=True)
        own = self.area.voltage.conj()
        turns = [x * own[self.area.case.index(c.bus)] for c, x in pairs if c.to is None]
        return float(np.angle(np.nansum(turns)))


def as_vector(point: Snapshot) -> Vector:
    return np.concatenate([np.ravel(part) for part in point])


def _as_point(like: Snapshot) -> Callable[[Vector], Snapshot]:
    ends = np.cumsum([np.size(part) for part in like])
    return lambda z: Snapshot._make(map(np.reshape, np.split(z, ends[:-1]), map(np.shape, like)))


def _attempts(survey: Survey, uncertainty: Uncertainty, start: Start) -> Iterator[Fitted]:
    """With ever more doubt."""

    def wider(factor: float, noise: float = 1) -> Fitted:
        loads, dispatch = factor * uncertainty.loads, factor * uncertainty.dispatch
        found = survey.fit(
            uncertainty._replace(loads=loads, dispatch=dispatch),
            start._replace(noise=noise * start.noise),
        )
        widened = "its loads and dispatch" + ", and the noise," * (noise > 1)
        note = f"The start is far from the case, so {widened} were given {factor} times the doubt."
        return found._replace(notes=(note,))

    def without(bus: int) -> Fitted:
        is_own = [channel.bus == bus for channel in survey.channels]
        phasors = np.where(is_own, complex(np.nan, np.nan), start.phasors)
        note = f"The PMU at bus {bus} contradicts the others at the start, and was left out of it."
        return survey.fit(uncertainty, start._replace(phasors=phasors))._replace(notes=(note,))

    yield survey.fit(uncertainty, start)
    yield wider(3)
    if len(pmus := {channel.bus for channel in survey.channels}) > 2:
        yield min(map(without, sorted(pmus)), key=lambda found: found.misfit)
    yield wider(3, noise=3)
    yield wider(10, noise=10)


def first_point(survey: Survey, uncertainty: Uncertainty, start: Start, name: str) -> Fitted:
    for found in _attempts(survey, uncertainty, start):
        if found.misfit <= 1:
            return found
    signs = np.array([1 if channel.to is None else -1 for channel in survey.channels])
    outward = "The currents have the wrong sign: each must flow from its bus into the branch."
    mistakes = {
        outward: signs * start.phasors,
        "The angles have the wrong sign.": start.phasors.conj(),
    }
    advice = "Check the units, the buses' numbers, and that the case has the same branches."
    for words, phasors in mistakes.items():
        mended = start._replace(phasors=phasors, noise=10 * start.noise)
        if survey.fit(uncertainty, mended).misfit < 3:
            advice = words
    raise InputError(f"{name}: the first frames do not fit {survey.area.case.name}. {advice}")
