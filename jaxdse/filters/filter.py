"""A filter as an assembly of parts, and the one recursion that they all share."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.filters.measurement import Measurement
from jaxdse.filters.model import Gaussian, Model, floats
from jaxdse.filters.moments import Moments, Taylor
from jaxdse.filters.parts import (
    Adaptation,
    Evidence,
    Forecast,
    Frame,
    Intact,
    Prediction,
    Sensor,
    Stage,
    Transition,
    Update,
)
from jaxdse.filters.status import Status, record, succeeded
from jaxdse.filters.updates import Kalman, conditioned
from jaxdse.numerics.angles import difference
from jaxdse.numerics.linalg import symmetric

_KINDS = {
    "moments": Moments,
    "prediction": Prediction,
    "sensor": Sensor,
    "update": Update,
    "adaptation": Adaptation,
}


class Filter(eqx.Module):
    """One choice for each place of the recursion. With none given, it is the EKF.

    Example:
        ```python
        dse.Filter(moments=parts.Cubature(), sensor=parts.Fading(), update=parts.Huber())
        ```
    """

    moments: Moments = eqx.field(default_factory=Taylor, kw_only=True)
    prediction: Prediction = eqx.field(default_factory=Transition, kw_only=True)
    sensor: Sensor = eqx.field(default_factory=Intact, kw_only=True)
    update: Update = eqx.field(default_factory=Kalman, kw_only=True)
    adaptation: Adaptation = eqx.field(default_factory=Adaptation, kw_only=True)

    def __check_init__(self) -> None:
        for name, kind in _KINDS.items():
            if not isinstance(part := getattr(self, name), kind):
                raise InputError(f"{name} must be an instance of {kind.__name__}, not {part!r}.")
        for stage in stages(self):
            stage.check_filter(self)


def stages(filter: Filter) -> tuple[Stage, ...]:
    return filter.prediction, filter.sensor, filter.update, filter.adaptation


class State(eqx.Module):
    """All that changes as a filter runs.

    Attributes:
        belief: The estimate after the last sample. `mean` and `cov` are short for its two parts.
        steps: How many samples have been taken in.
        loglik: Their log-likelihood.
        status: Whether every step so far succeeded.
        memory: What the parts carry, by part.
    """

    belief: Gaussian
    steps: Int[Array, ""]
    loglik: Scalar
    status: Status
    memory: dict[str, PyTree]

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.belief.mean

    @property
    def cov(self) -> Float[Array, "n n"]:
        return self.belief.cov


class StepInfo(eqx.Module):
    """What one step saw on its way.

    Attributes:
        predicted: The belief before the sample.
        innovation: The sample less its prediction, and zero where it is missing.
        innovation_var: The variance that each innovation should have.
        nis: The normalised innovation squared, v' S^-1 v.
        loglik: This sample's log-likelihood.
        diagnostics: Whatever the parts report.
        cross: The covariance of the previous state with the predicted one.
    """

    predicted: Gaussian
    innovation: Float[Array, " m"]
    innovation_var: Float[Array, " m"]
    nis: Scalar
    loglik: Scalar
    diagnostics: dict[str, Array]
    cross: Float[Array, "n n"] | None


def start(filter: Filter, prior: Gaussian, channels: int) -> State:
    memory = {name: getattr(filter, name).init(prior, channels) for name in list(_KINDS)[1:]}
    return State(prior, jnp.int32(0), jnp.zeros((), prior.mean.dtype), succeeded(), memory)


def advance(
    filter: Filter, model: Model, state: State, y: Float[Array, " m"], u: PyTree
) -> tuple[State, StepInfo]:
    """Predict, measure, update, adapt."""
    previous, memory = Gaussian(state.mean, symmetric(state.cov)), state.memory
    Q = filter.adaptation.process_noise(model.process_noise(previous.mean, u), memory["adaptation"])
    forecast = filter.prediction(filter.moments, model, previous, Q, u, memory["prediction"])
    predicted = forecast.belief
    R = filter.adaptation.sensor_noise(model.sensor_noise(predicted.mean, u), memory["adaptation"])

    def measure(belief: Gaussian) -> Measurement:
        points = _moved_points(forecast, belief)
        signal = filter.moments.after(lambda x: floats(model.h(x, u)), belief, points, model.angles)
        signal, noise = filter.sensor(signal, R, belief, u)
        present = ~jnp.isnan(y)
        # NaN goes before any arithmetic: masked afterwards, it would stay in the gradient.
        innovation = difference(jnp.where(present, y, 0), signal.mean, model.angles)
        whole = Measurement(signal.mean, innovation, present, signal.slope, noise, signal.residual)
        return whole.only(present)

    frame = Frame(previous, forecast, measure(predicted), measure, u)
    correction = filter.update(frame, memory["update"])
    belief = correction.belief
    evidence = correction.evidence or conditioned(predicted, frame.measurement)[1]
    learnt, diagnostics = filter.adaptation(frame, R, belief, memory["adaptation"])

    memory = memory | {
        "prediction": forecast.memory,
        "update": correction.memory,
        "adaptation": learnt,
    }
    status = record(state.status, state.steps, _checks(frame, belief, evidence))
    info = StepInfo(
        correction.predicted or predicted,
        frame.measurement.innovation,
        frame.measurement.innovation_var(predicted),
        evidence.nis,
        evidence.loglik,
        correction.diagnostics | diagnostics,
        forecast.cross,
    )
    return State(belief, state.steps + 1, state.loglik + evidence.loglik, status, memory), info


def _moved_points(forecast: Forecast, belief: Gaussian) -> Array | None:
    if forecast.points is None:
        return None
    return forecast.points + (belief.mean - forecast.belief.mean)[None]


def _checks(frame: Frame, belief: Gaussian, evidence: Evidence) -> dict[int, Array]:
    def total(belief: Gaussian) -> Array:
        return belief.mean.sum() + jnp.diagonal(belief.cov).sum()

    # A state that a perfect sensor has just read is left with rounding errors of either sign.
    slack = jnp.finfo(belief.cov.dtype).eps ** 0.5 * jnp.diagonal(frame.predicted.cov)
    return {
        Status.PREDICTION_NOT_FINITE: jnp.isfinite(total(frame.predicted)),
        Status.MEASUREMENT_NOT_FINITE: jnp.isfinite(frame.measurement.innovation.sum()),
        Status.UPDATE_NOT_FINITE: jnp.isfinite(total(belief) + evidence.loglik),
        Status.NEGATIVE_VARIANCE: (jnp.diagonal(belief.cov) + slack).min() >= 0,
    }
