"""A filter as an assembly of parts, and the one recursion that they all share."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.filters.closures.snapshot import Snapshot
from jaxdse.filters.core import precision
from jaxdse.filters.core.beliefs import Factored
from jaxdse.filters.core.kalman import Kalman, conditioned
from jaxdse.filters.core.lost_inputs import sensor_inputs
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments, Taylor
from jaxdse.filters.core.places import (
    Adaptation,
    Forecast,
    Frame,
    Intact,
    Prediction,
    Sensor,
    Stage,
    Transition,
    Update,
)
from jaxdse.filters.core.status import Status, record, succeeded
from jaxdse.numerics.angles import difference
from jaxdse.numerics.linalg import symmetric
from jaxdse.numerics.matrices import Diagonal

_KINDS = {
    "moments": Moments,
    "prediction": Prediction,
    "sensor": Sensor,
    "update": Update,
    "adaptation": Adaptation,
}


class Filter(eqx.Module):
    """One choice for each place of the recursion. With none given, it is the EKF.

    Args:
        moments: How f and h are linearised: by Jacobians, or on sigma points.
        prediction: How the state moves on by one step.
        sensor: What the sensors make of h(x).
        update: How a sample corrects the prediction.
        adaptation: How Q and R are learnt, if at all.
        square_root: Carry a root of the covariance, which is slower and holds twice the digits.
            Left at None, a run does so where a vague prior or a precise sensor calls for it.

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
    square_root: bool | None = eqx.field(default=None, static=True, kw_only=True)
    _snapshot: Snapshot = eqx.field(static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        self._snapshot = Snapshot([getattr(self, place) for place in _KINDS])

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
        blur: How near rounding came to erasing what the sample told.
    """

    predicted: Gaussian
    innovation: Float[Array, " m"]
    innovation_var: Float[Array, " m"]
    nis: Scalar
    loglik: Scalar
    diagnostics: dict[str, Array]
    cross: Float[Array, "n n"] | None
    blur: Scalar


def start(filter: Filter, prior: Gaussian, channels: int) -> State:
    with filter._snapshot.restored():
        memory = {name: getattr(filter, name).init(prior, channels) for name in list(_KINDS)[1:]}
    belief = Factored.of(prior) if filter.square_root else prior
    return State(belief, jnp.int32(0), jnp.zeros((), prior.mean.dtype), succeeded(), memory)


def advance(
    filter: Filter, model: Model, state: State, y: Float[Array, " m"], u: PyTree, gaps_in_u: bool
) -> tuple[State, StepInfo]:
    """One step, with the filter and the model as they were built. `u` may hold NaN or not."""
    with filter._snapshot.restored(), model._snapshot.restored():
        return _advance(filter, model, state, y, u, gaps_in_u)


def _advance(
    filter: Filter, model: Model, state: State, y: Float[Array, " m"], u: PyTree, gaps_in_u: bool
) -> tuple[State, StepInfo]:
    """Predict, measure, update, adapt."""
    previous, memory = _symmetric(state.belief), state.memory
    Q = filter.adaptation.process_noise(model.process_noise(previous.mean, u), memory["adaptation"])
    forecast = filter.prediction(filter.moments, model, previous, Q, u, memory["prediction"])
    predicted = forecast.belief

    present = ~jnp.isnan(y)
    sensor_u = sensor_inputs(model, predicted.mean, u, present) if gaps_in_u else u
    R = model.sensor_noise(predicted.mean, sensor_u)
    R = filter.adaptation.sensor_noise(R, memory["adaptation"])

    def h(x: Array) -> Array:
        return model.readings(x, sensor_u)

    def measure(R: Array | Diagonal, belief: Gaussian) -> Measurement:
        signal = filter.moments.after(h, belief, _moved_points(forecast, belief), model.angles)
        signal, noise = filter.sensor(signal, R, belief, u)
        # NaN goes before any arithmetic: masked afterwards, it would stay in the gradient.
        innovation = difference(jnp.where(present, y, 0), signal.mean, model.angles)
        whole = Measurement(signal.mean, innovation, present, signal.slope, noise, signal.residual)
        return whole.only(present)

    foreseen = sample = measure(R, predicted)
    if (revised := filter.adaptation.revised_noise(R, foreseen)) is not None:
        R, sample = revised, measure(revised, predicted)

    frame = Frame(previous, forecast, sample, functools.partial(measure, R), u)
    correction = filter.update(frame, memory["update"])
    belief = _in_same_form(previous, correction.belief, filter)
    learnt, diagnostics = filter.adaptation(frame, R, belief, memory["adaptation"])

    evidence = correction.evidence
    if evidence is None or revised is not None:  # an R that has seen the sample foresees nothing
        evidence = conditioned(predicted, foreseen)[1]
    info = StepInfo(
        predicted=correction.predicted or predicted,
        innovation=sample.innovation,
        innovation_var=foreseen.innovation_var(predicted),
        nis=evidence.nis,
        loglik=evidence.loglik,
        diagnostics=correction.diagnostics | diagnostics,
        cross=forecast.cross,
        blur=filter.update._uses_predicted_cov * precision.blur(predicted, sample, belief),
    )
    memory = memory | {
        "prediction": forecast.memory,
        "update": correction.memory,
        "adaptation": learnt,
    }
    status = record(state.status, state.steps, _checks(frame, belief, info))
    return State(belief, state.steps + 1, state.loglik + info.loglik, status, memory), info


def _symmetric(belief: Gaussian) -> Gaussian:
    return belief if isinstance(belief, Factored) else Gaussian(belief.mean, symmetric(belief.cov))


def _in_same_form(previous: Gaussian, belief: Gaussian, filter: Filter) -> Gaussian:
    if not isinstance(previous, Factored):
        return belief
    if not isinstance(belief, Factored):
        names = f"{type(filter.prediction).__name__} and {type(filter.update).__name__}"
        raise InputError(
            f"A filter with {names} has no square-root form, since it computes a covariance of "
            "its own. An update rule has one if it returns what kalman makes of frame.predicted."
        )
    return belief.compact()


def _moved_points(forecast: Forecast, belief: Gaussian) -> Array | None:
    if forecast.points is None:
        return None
    return forecast.points + (belief.mean - forecast.belief.mean)[None]


def _checks(frame: Frame, belief: Gaussian, info: StepInfo) -> dict[int, Array]:
    def total(belief: Gaussian) -> Array:
        return belief.mean.sum() + jnp.diagonal(belief.cov).sum()

    # A state that a perfect sensor has just read is left with rounding errors of either sign.
    slack = jnp.finfo(belief.cov.dtype).eps ** 0.5 * jnp.diagonal(frame.predicted.cov)
    return {
        Status.PREDICTION_NOT_FINITE: jnp.isfinite(total(frame.predicted)),
        Status.MEASUREMENT_NOT_FINITE: jnp.isfinite(frame.measurement.innovation.sum()),
        Status.PRECISION_LOST: ~(info.blur > precision.MAX_BLUR),
        Status.UPDATE_NOT_FINITE: jnp.isfinite(total(belief) + info.loglik),
        Status.NEGATIVE_VARIANCE: (jnp.diagonal(belief.cov) + slack).min() >= 0,
    }
