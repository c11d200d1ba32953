"""One generator, read at 50 frames/s, and the filters that compete on it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxdse._errors import notify, unknown
from jaxdse.filters.core.kalman import kalman
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Cubature
from jaxdse.filters.core.parameters import check_range
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.filters.plain.named import ckf, ekf, ukf
from jaxdse.filters.robust.arckf import GM, arckf, gm_ukf
from jaxdse.filters.robust.arckf_repaired import arckf_repaired
from jaxdse.filters.robust.reweighting import Gate, gated, huber, student_t, wolf
from jaxdse.grid.devices.machines import TwoAxis
from jaxdse.models.two_axis import CHANNELS, two_axis_inputs, two_axis_model
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.outliers import cases, plant
from jaxdse.studies.outliers.process_noise import shaken, turned

LOST = 0.1  # rad of RMSE in the rotor angle
DOWNWEIGHTED = 0.5  # a reading with less weight than this
CORRUPTED = 0.1  # a reading whose true weight is less than this
PROCESS_NOISES = {"paper": (1e-4, 1e-4, 1e-4, 1e-4), "small": (1e-6, 1e-8, 1e-6, 1e-6)}
_PRIOR_VARIANCE = 1e-5
_NAMED: list[Callable] = [ckf, ekf, gm_ukf, arckf, arckf_repaired, huber, gated, wolf, student_t]


class Oracle(Update):
    """Is told each reading's true variance, and the size of each error put into the prediction."""

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        known, (mean, cov) = frame.u["oracle"], (frame.predicted.mean, frame.predicted.cov)
        widened = Gaussian(mean, cov + jnp.diag(known["prediction_error"] ** 2))
        belief = kalman(widened, frame.measurement.reweighted(known["weights"]))
        kept = jnp.diagonal(cov) / jnp.diagonal(widened.cov)
        report = {"weights": known["weights"], "prediction_weights": kept}
        return Correction(belief, diagnostics=report, predicted=widened)


class OutlierScenario(Scenario):
    """The plant has no noise of its own, so seeds differ only in their readings.

    Attributes:
        prediction_error: What the case adds to each step's prediction, for the oracle.
        is_usable: Where the case leaves the model of a channel right, for the oracle.
    """

    prior: Gaussian
    u: dict[str, Array]
    state: Float[Array, "T 4"]
    signal: Float[Array, "T 4"]
    sensors: cases.Sensors
    prediction_error: Float[Array, "T 4"]
    is_usable: Array
    bus: Array

    units: ClassVar[Mapping[str, str]] = {"delta": "rad", "omega": "pu", "eq1": "pu", "ed1": "pu"}

    def trial(self, key: PRNGKeyArray) -> Trial:
        y, weights = self.sensors.read(key, self.signal)
        known = {"weights": weights * self.is_usable, "prediction_error": self.prediction_error}
        return Trial(self.prior, y, self.u | {"oracle": known}, self.state)

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        return {name: x[k : k + 1] for k, name in enumerate(TwoAxis.states)}

    def labels(self, quantity: str) -> list[str]:
        return [f"bus {self.bus}"]

    def scores(self, out: Result, trial: Trial) -> dict[str, Any]:
        """Also whether the track was lost, and the shares of readings that were downweighted."""
        scores = super().scores(out, trial)
        weights = (out.diagnostics or {}).get("weights", jnp.ones_like(trial.y))
        is_down = jnp.broadcast_to(weights.reshape(len(trial.y), -1), trial.y.shape) < DOWNWEIGHTED
        is_bad = trial.u["oracle"]["weights"] < CORRUPTED
        shares = {"corrupted": is_down.mean(where=is_bad), "sound": is_down.mean(where=~is_bad)}
        return scores | {
            "lost": scores["rmse"]["delta"] > LOST,
            "downweighted": dict(zip(CHANNELS, is_down.mean(axis=0), strict=True)) | shares,
        }

    def estimators(self) -> dict[str, Estimator]:
        filters = {make.__name__.replace("_", "-"): make() for make in _NAMED}
        filters |= {"ukf": ukf(kappa=None), "oracle": Filter(moments=Cubature(), update=Oracle())}
        return {name: Filtering(filter, self.model) for name, filter in filters.items()}

    def check_tuning(self, estimator: Estimator, free: Mapping[str, Any], loss: str) -> None:
        update = getattr(getattr(estimator, "filter", None), "update", None)
        if isinstance(update, GM):
            notify("The published GM update switches abruptly, so its gradients can mislead.")
        if isinstance(update, Gate) and "gate_width" in free:
            notify("A gate is open or shut, so gate_width has no gradient and will not move.")
        if loss == "nll":
            notify('Outliers dominate the Gaussian likelihood. Prefer the loss "student-t".')


class NoisyPlantScenario(OutlierScenario):
    """The machine is shaken by process noise, so that a tuner gains nothing by doubting Q.

    Attributes:
        start: The true state before the first sample.
        true_u: The inputs as no case has corrupted them, and no noise has turned them.
        process_sd: The deviations of the true process noise.
    """

    start: Float[Array, " 4"]
    true_u: dict[str, Array]
    process_sd: Float[Array, " 4"]

    def trial(self, key: PRNGKeyArray) -> Trial:
        for_plant, for_sensors = jax.random.split(key)
        noise = self.process_sd[None] * jax.random.normal(for_plant, self.state.shape)
        calm = jnp.concatenate([self.start[None], self.state])
        states, turns = shaken(self.model.f, calm, self.true_u, noise)
        u, true_u = (turned(x, turns) for x in (self.u, self.true_u))
        seen = _along(self.model, self.prior, states, u, true_u)
        y, weights = self.sensors.read(for_sensors, seen.signal)
        known = {"weights": weights * seen.is_usable, "prediction_error": seen.prediction_error}
        return Trial(self.prior, y, u | {"oracle": known}, states[1:])


def build(
    system: str,
    case: str,
    generator: int | None,
    process_noise: str | None,
    plant_noise: float,
    noise: float,
    duration: float,
    fault: int | None,
    clearing: float | None,
) -> OutlierScenario:
    if process_noise is None:  # a small Q is what lets a filter lock itself out
        process_noise = "small" if case in cases.STRESS_TESTS else "paper"
    if process_noise not in PROCESS_NOISES:
        raise unknown("process_noise", process_noise, PROCESS_NOISES)
    check_range("noise", noise, 1e-9, 1e3)
    check_range("plant_noise", plant_noise, 0, 1e3)
    truth = plant.truth(system, generator, duration, fault, clearing)
    corrupted = cases.corruption(case, truth.time, truth.inputs, noise)
    Q, R = np.diag(PROCESS_NOISES[process_noise]), noise**2 * np.eye(len(CHANNELS))
    model = two_axis_model(truth.machine, Q, R)
    model = dataclasses.replace(model, f=cases.Overridden(model.f))

    is_forced = jnp.asarray(corrupted.is_forced)
    u = two_axis_inputs(truth.time, *corrupted.inputs) | {"is_forced": is_forced}
    true_u = two_axis_inputs(truth.time, *truth.inputs) | {"is_forced": jnp.zeros_like(is_forced)}
    prior = Gaussian(truth.state[0] + corrupted.offset, _PRIOR_VARIANCE * np.eye(4))
    seen = _along(model, prior, truth.state, u, true_u)
    fields: dict[str, Any] = {
        "model": model,
        "time": jnp.asarray(truth.time[1:]),
        "prior": prior,
        "u": u,
        "state": jnp.asarray(truth.state[1:]),
        "signal": jnp.asarray(truth.signal[1:]),
        "sensors": corrupted.sensors,
        "prediction_error": seen.prediction_error,
        "is_usable": seen.is_usable,
        "bus": jnp.asarray(int(truth.label.split("_")[0])),
    }
    if not plant_noise:
        return OutlierScenario(**fields)
    start, process_sd = jnp.asarray(truth.state[0]), jnp.asarray(plant_noise * np.diag(Q) ** 0.5)
    return NoisyPlantScenario(**fields, start=start, true_u=true_u, process_sd=process_sd)


class _Seen(NamedTuple):
    """What perfect sensors read, and what the oracle is told of the case."""

    signal: Float[Array, "T 4"]
    prediction_error: Float[Array, "T 4"]
    is_usable: Bool[Array, "T 4"]


@eqx.filter_jit
def _along(
    model: Model, prior: Gaussian, states: Float[Any, "T+1 4"], u: PyTree, true_u: PyTree
) -> _Seen:
    """From what f and h give at the true states, with the filters' inputs and with the true."""
    f, true_f = (jax.vmap(model.f)(states[:-1], inputs) for inputs in (u, true_u))
    h, true_h = (jax.vmap(model.h)(states[1:], inputs) for inputs in (u, true_u))
    prediction_error = (f - true_f).at[0].add(prior.mean - states[0])
    return _Seen(true_h, prediction_error, jnp.abs(h - true_h) < 1e-12)
