"""A network under changing load and wind, scanned by noisy meters."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxdse._errors import InputError, notify
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import check_range
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.drivers.record import run
from jaxdse.filters.forecasting.ahekf import ahekf, ahekf_repaired, hekf, holt_ekf, wls
from jaxdse.grid.network.case import Case
from jaxdse.io.cases.loading import load_case
from jaxdse.io.records.network import Meter
from jaxdse.models.network import Network, network_model
from jaxdse.models.network_drift import sensitivity_ekf
from jaxdse.montecarlo import corruption, metrics
from jaxdse.studies.forecast.curves import Recorded, Synthetic, recorded
from jaxdse.studies.forecast.operation import STEP_SCANS, Operation, operation, solved
from jaxdse.studies.forecast.placement import place_meters
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.tuning import losses
from jaxdse.tuning.leaves import find, has, with_values

PROCESS_VARIANCE = PRIOR_VARIANCE = 1e-4
_STEP_SIZE = 0.324  # pu: from 0.076 to 0.4 at bus 5 of the 14-bus system
_MAX_COVARIANCES = 2**27  # numbers that scoring one seed holds: 1 GiB


class ForecastScenario(Scenario):
    """The first scan gives the prior, by least squares. The others are filtered and scored."""

    network: Network
    operation: Operation
    sensitivity: Filter
    noise: Scalar
    dropout: Scalar
    holt_factor: Scalar
    buses: tuple[int, ...] = eqx.field(static=True)
    meters: tuple[Meter, ...] = eqx.field(static=True)

    units: ClassVar[Mapping[str, str]] = {"theta": "rad", "v": "pu"}

    def trial(self, key: PRNGKeyArray) -> Trial:
        curves, noise = jax.random.split(key)
        return self.scanned(noise, self.states(curves))

    def states(self, key: PRNGKeyArray) -> Float[Array, "scans n"]:
        """The truth under one draw of the curves, and NaN where the power flow has no solution."""
        points = self.operation.sample(key)
        states = jax.vmap(self.network.state)(points.theta, points.v)
        return jnp.where(points.converged[:, None], states, jnp.nan)

    def scanned(self, key: PRNGKeyArray, states: Float[Array, "scans n"]) -> Trial:
        """A trial of these states, with one draw of the noise."""
        noise, dropout = jax.random.split(key)
        y = corruption.with_noise(noise, jax.vmap(self.network)(states), self.noise)
        base, cov = self.operation.base, PRIOR_VARIANCE * jnp.eye(states.shape[1])
        guess = Gaussian(self.network.state(base.theta, base.v), cov)
        first = run(wls(), self.model, guess, y[:1], keep=("mean",)).mean[0]
        later = corruption.with_dropouts(dropout, y[1:], self.dropout)
        return Trial(Gaussian(first, cov), later, None, states[1:])

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        return {"theta": x[: -len(self.buses)], "v": x[-len(self.buses) :]}

    def labels(self, quantity: str) -> list[str]:
        angles = self.network.states.array[: -len(self.buses)]
        positions = angles if quantity == "theta" else range(len(self.buses))
        return [f"bus {self.buses[k]}" for k in positions]

    def scores(self, out: Result, trial: Trial) -> dict[str, Any]:
        """Adds the MRE of scans 10 to 14, and the share of R that ends within a factor of two."""
        errors, truth = self.errors(out, trial), self.truth(trial)
        around = slice(STEP_SCANS.start - 1, STEP_SCANS.stop + 1)
        scores = super().scores(out, trial)
        scores["step_mre"] = {
            q: metrics.mre(e[around], truth[q][around]) for q, e in errors.items()
        }
        if "R_diagonal" in (diagnostics := out.diagnostics or {}):
            ratios = diagnostics["R_diagonal"][-1] / self.noise**2
            scores["R_recovered"] = jnp.mean(jnp.abs(jnp.log2(ratios)) <= 1, dtype=ratios.dtype)
        return scores

    def estimators(self) -> dict[str, Estimator]:
        filters = {
            "wls": wls(iterations=2),  # from the last scan's estimate, a third changes nothing
            "ekf": holt_ekf(),
            "hekf": hekf(),
            "ahekf": ahekf(),
            "ahekf-repaired": ahekf_repaired(),
            "sensitivity-ekf": self.sensitivity,
        }
        return {name: self.enter(filter) for name, filter in filters.items()}

    def plain_filter(self) -> Filter:
        return holt_ekf()

    def enter(self, filter: Filter) -> Estimator:
        names = [name for name in ("holt_alpha", "holt_beta") if has(filter, name)]
        misled = {name: self.holt_factor * find(filter, name).value for name in names}
        return Filtering(with_values(filter, misled), self.model)

    def check_tuning(self, estimator: Estimator, free: Mapping[str, Any], loss: str) -> None:
        if "Q" in free and has(estimator, "active_drift") and len(free) == 1:
            raise InputError(
                "This filter makes its own Q. Tune active_drift, reactive_drift and other_drift."
            )
        if loss in losses.LIKELIHOODS and free.get("Q", "") in (None, "diagonal"):
            notify(
                "Bus voltages move together, so the likeliest diagonal Q estimates the angles "
                "badly. Try Q:low-rank, the loss error, or sensitivity-ekf."
            )
        curves = self.operation.curves
        if isinstance(curves, Recorded) and len(curves.load) < 30 * len(self.time):
            notify(
                f"The profile has {len(curves.load)} rows, so the held-out seeds share load "
                "curves with the training seeds. Their noise and their local loads are unseen."
            )


def build(
    system: str | Case,
    case: str,
    profile: str | None,
    profile_columns: str | None,
    scans: int,
    noise: float,
    noise_factor: float | None,
    dropout: float,
    swing: float,
    wind_bus: int | None,
    wind_share: float | None,
    step_bus: int | None,
    step_size: float | None,
    placement: int,
) -> ForecastScenario:
    if noise_factor is None:
        noise_factor = 100.0 if case == "wrong-noise" else 1.0
    if step_size is None:
        step_size = _STEP_SIZE if case == "load-step" else 0.0
    grid = load_case(system)
    check_range("scans", scans, STEP_SCANS.stop + 2, 100_000)
    check_range("noise", noise, 1e-6, 1)
    check_range("noise_factor", noise_factor, 1e-6, 1e6)
    check_range("dropout", dropout, 0, 1)
    check_range("wind_share", wind_share or 0, 0, 1)
    check_range("placement", placement, 0, math.inf)
    if not grid.branches or scans * (2 * len(grid.buses)) ** 2 > _MAX_COVARIANCES:
        raise InputError(
            f"{grid.name} has {len(grid.buses)} buses, but with {scans} scans the study takes "
            f"connected networks of 2 to {math.isqrt(_MAX_COVARIANCES // scans) // 2}."
        )
    curves = recorded(profile, profile_columns, scans) if profile else Synthetic()
    plant = operation(grid, curves, scans, swing, wind_bus, wind_share, step_bus, step_size)
    solved(grid, plant, 0)  # a hopeless choice is refused here, and not by every seed diverging
    meters = place_meters(grid, placement)
    model = network_model(grid, meters, noise_factor * PROCESS_VARIANCE, noise_factor * noise**2)
    return ForecastScenario(
        model=model,
        time=jnp.asarray(curves.interval * np.arange(1, scans)),
        network=cast(Network, model.h),
        operation=plant,
        sensitivity=sensitivity_ekf(grid, point=plant.base),
        noise=jnp.asarray(noise),
        dropout=jnp.asarray(dropout),
        holt_factor=jnp.asarray(0.8 if case == "wrong-holt" else 1.0),
        buses=tuple(bus.number for bus in grid.buses),
        meters=meters,
    )
