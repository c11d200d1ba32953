"""One generator, read at 50 frames/s, and the filters that compete on it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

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


def build(
    system: str,
    case: str,
    generator: int | None,
    process_noise: str | None,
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
    truth = plant.truth(system, generator, duration, fault, clearing)
    corrupted = cases.corruption(case, truth.time, truth.inputs, noise)
    Q, R = np.diag(PROCESS_NOISES[process_noise]), noise**2 * np.eye(len(CHANNELS))
    model = two_axis_model(truth.machine, Q, R)
    model = dataclasses.replace(model, f=cases.Overridden(model.f))

    is_forced = jnp.asarray(corrupted.is_forced)
    u = two_axis_inputs(truth.time, *corrupted.inputs) | {"is_forced": is_forced}
    true_u = two_axis_inputs(truth.time, *truth.inputs) | {"is_forced": jnp.zeros_like(is_forced)}
    (f, h), (true_f, true_h) = (_along(model, truth.state, inputs) for inputs in (u, true_u))
    prediction_error = np.asarray(f) - np.asarray(true_f)
    prediction_error[0] += corrupted.offset
    return OutlierScenario(
        model=model,
        time=jnp.asarray(truth.time[1:]),
        prior=Gaussian(truth.state[0] + corrupted.offset, _PRIOR_VARIANCE * np.eye(4)),
        u=u,
        state=jnp.asarray(truth.state[1:]),
        signal=jnp.asarray(truth.signal[1:]),
        sensors=corrupted.sensors,
        prediction_error=jnp.asarray(prediction_error),
        is_usable=jnp.asarray(np.asarray(h) == np.asarray(true_h)),
        bus=jnp.asarray(int(truth.label.split("_")[0])),
    )


@eqx.filter_jit
def _along(model: Model, states: Float[np.ndarray, "T+1 4"], u: PyTree) -> tuple[Array, Array]:
    """What f and h give at the true states."""
    return jax.vmap(model.f)(states[:-1], u), jax.vmap(model.h)(states[1:], u)
