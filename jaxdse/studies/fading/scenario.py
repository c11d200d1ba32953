"""A two-cycle fault, read at 50 frames/s by sensors that fade."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.accelerate import loops
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Cubature
from jaxdse.filters.core.parameters import check_range, parameter
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.fading.ftekf import KnownFading, ftekf, ftekf_repaired
from jaxdse.filters.fading.quadrature import quadrature
from jaxdse.filters.plain.named import ckf, ekf, ukf
from jaxdse.grid.devices.machines import inertia_shares
from jaxdse.grid.dynamics.events import Event, Fault, Trip
from jaxdse.grid.dynamics.multimachine import MultiMachine, multi_machine
from jaxdse.grid.network.case import Case
from jaxdse.io.cases.loading import load_case
from jaxdse.models.multimachine import multi_machine_model, switching
from jaxdse.montecarlo import corruption
from jaxdse.numerics import matrices
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial
from jaxdse.studies.harness.scenarios import Scenario

RATE = 50.0  # frames/s
FAULT = 1.0, 1.0 + 2 / 60  # s
TRUE_STEPS = 20  # for each frame: 1 ms
_LONGEST_STEP = 0.5  # in time constants of the fastest mode, whose decay Heun then has to 3 %
# The paper gives no place for its fault in the NPCC system.
_DISTURBANCES = {"wscc9": (8, "8-9"), "ne39": (4, "4-14"), "npcc140": (7, "6-7")}
_CLASSICAL = ("wscc9", "ne39")
# For each frame, in rad, rad/s and pu. The paper's 0.01 on the fluxes too makes machines slip.
_ANGLE_NOISE, _SPEED_NOISE, _FLUX_NOISE = 1e-2, 1e-2, 1e-3


class ConstantNoise(Estimator):
    """The fair baseline: an EKF on the mean reading, with R raised by fading's average variance."""

    model: Model
    fading_mean: Scalar = parameter(1 / 2, high=1)
    fading_variance: Scalar = parameter(1 / 12)

    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        model, mean = self.model, self.fading_mean
        # E[y^2] = (mean^2 + variance) E[h^2] + R, so the record tells each channel's power.
        power = jnp.nan_to_num(jnp.nanmean(trial.y**2, axis=0)) / (mean**2 + self.fading_variance)
        R = matrices.add_diagonal(
            model.sensor_noise(trial.prior.mean, None), self.fading_variance * power
        )
        return Filtering(ftekf(mean, 0.0), dataclasses.replace(model, R=R))(trial, keep)


class FadingScenario(Scenario):
    system: MultiMachine
    prior: Gaussian
    u: PyTree
    true_u: PyTree
    law: corruption.FadingLaw
    process_sd: Float[Array, " n"]
    noise: Scalar
    dropout: Scalar
    base_speed: Scalar
    family: Any = eqx.field(static=True)
    inertia_shares: matrices.Constant = eqx.field(static=True)

    units: ClassVar[Mapping[str, str]] = {
        "delta": "rad",
        "omega_rad_s": "rad/s",
        "omega": "pu",
        "eq1": "pu",
        "ed1": "pu",
    }

    def trial(self, key: PRNGKeyArray) -> Trial:
        process, fading, noise, dropout = jax.random.split(key, 4)

        def substep(x: Array, piece: dict[str, Array]) -> tuple[Array, None]:
            return self.model.f(x, piece), None

        def advance(x: Array, frame: tuple[PyTree, Array]) -> tuple[Array, tuple[Array, Array]]:
            u, kick = frame
            # A loop of its own, so that one substep is written out and not all twenty.
            pieces = {name: u[name][:, None] for name in ("dt", "stages")}
            x = loops.scan(substep, x, pieces)[0] + kick
            return x, (x, self.model.h(x, u))

        # Without noise in the plant, a filter that ignored every reading would win.
        calm = jnp.zeros((len(self.time), len(self.process_sd)))
        kicks = corruption.with_noise(process, calm, self.process_sd)
        _, (state, signal) = loops.scan(advance, self.system.x0, (self.true_u, kicks))
        factors = self.law.sample(fading, signal.shape)
        y = corruption.with_noise(noise, factors * signal, self.noise)
        y = corruption.with_dropouts(dropout, y, self.dropout)
        return Trial(self.prior, y, self.u | {"fading": factors}, state)

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        found = {name: self.system.indices(name) for name in self.units}
        values = {name: x[np.array(indices)] for name, indices in found.items() if indices}
        return values | {"omega_rad_s": self.base_speed * (values["omega"] - 1)}

    def labels(self, quantity: str) -> list[str]:
        names = [self.system.names[k] for k in self.system.indices(quantity.split("_")[0])]
        return [f"bus {name.split('_', 1)[1]}" for name in names]

    def _origin(self, quantity: str, truth: np.ndarray) -> tuple[np.ndarray, str] | None:
        # The angles drift together by many turns, which would hide their swings.
        if quantity != "delta":
            return None
        return truth @ self.inertia_shares.array, "the centre of inertia"

    def estimators(self) -> dict[str, Estimator]:
        statistics = self.law.mean, self.law.variance
        filters = {
            "ekf": ekf(),
            "ukf": ukf(),
            "ckf": ckf(),
            "ftekf": ftekf(*statistics),
            "ftekf-repaired": ftekf_repaired(*statistics),
            "ftckf": ftekf_repaired(*statistics, moments=Cubature()),
            "quadrature": quadrature(*statistics, law=self.family),
            "oracle": Filter(sensor=KnownFading()),
        }
        own = {name: Filtering(filter, self.model) for name, filter in filters.items()}
        return own | {"scaled-ekf": ConstantNoise(self.model, *statistics)}


def build(
    system: str,
    case: str,
    true_mean: float,
    true_variance: float | None,
    dropout: float,
    noise: float,
    duration: float,
    fault: int | None,
    trip: str | None,
) -> FadingScenario:
    check_range("true_mean", true_mean, 0.01, 1)
    check_range("dropout", dropout, 0, 1)
    check_range("noise", noise, 1e-9, math.inf)
    check_range("duration", duration, 2 / RATE, 600)
    grid = load_case(system, classical=system in _CLASSICAL)
    events = _events(grid, _DISTURBANCES.get(system), fault, trip)
    machines, base_speed = multi_machine(grid, events), 2 * math.pi * grid.frequency

    process_sd = np.full(len(machines.x0), _FLUX_NOISE)
    process_sd[list(machines.indices("delta"))] = _ANGLE_NOISE
    process_sd[list(machines.indices("omega"))] = _SPEED_NOISE / base_speed
    for label in (label for label, m in grid.machines.items() if math.isinf(m.H)):
        # Nothing would bring an infinite bus back from a kick. Q must stay invertible.
        process_sd[[machines.names.index(f"{name}_{label}") for name in ("delta", "omega")]] *= 1e-6
    Q, R = np.diag(process_sd**2), noise**2 * np.eye(4 * len(machines.labels))
    time, steps = np.arange(round(duration * RATE) + 1) / RATE, _filter_steps(machines)
    return FadingScenario(
        model=multi_machine_model(machines, Q, R),
        time=jnp.asarray(time[1:]),
        system=machines,
        prior=Gaussian(machines.x0, Q),
        u=switching(time, events, steps),
        true_u=switching(time, events, max(TRUE_STEPS, 2 * steps)),
        law=_law(case, true_mean, true_variance),
        process_sd=jnp.asarray(process_sd),
        noise=jnp.asarray(noise),
        dropout=jnp.asarray(dropout),
        base_speed=jnp.asarray(base_speed),
        family=case,
        inertia_shares=matrices.Constant(inertia_shares(grid.machines.values())),
    )


def _law(case: str, mean: float, variance: float | None) -> corruption.FadingLaw:
    if case == "beta":
        return corruption.BetaFading(mean, mean * (1 - mean) / 5 if variance is None else variance)
    if variance is not None:
        raise InputError(f"The mean decides the variance of {case} factors. Use the case beta.")
    return corruption.UniformFading(mean) if case == "uniform" else corruption.BernoulliFading(mean)


def _events(
    grid: Case, usual: tuple[int, str] | None, bus: int | None, trip: str | None
) -> list[Event]:
    if bus is None and usual:
        bus, trip = usual[0], trip or usual[1]
    elif bus is None:
        bus = grid.best_connected()
    return [Fault(bus, *FAULT), *([Trip.named(trip, FAULT[1])] if trip else [])]


@eqx.filter_jit
def _jacobian(machines: MultiMachine) -> Float[Array, "n n"]:
    return jax.jacfwd(machines.rates)(machines.x0, machines.network())


def _filter_steps(machines: MultiMachine) -> int:
    """Two for each frame, or as many as Heun's method needs to follow the fastest mode.

    Stability alone is too little: a fault excites that mode, and Q has no room for a step's error.
    """
    fastest = np.abs(np.linalg.eigvals(_jacobian(machines))).max()
    return max(2, math.ceil(fastest / RATE / _LONGEST_STEP))
