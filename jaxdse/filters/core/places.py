"""The four replaceable places of the recursion, and the plain choice for each.

The fifth, the moment rule, is in `moments`. A part's `memory` is whatever it carries from one
step to the next: any pytree of arrays whose shapes do not change.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Protocol

import equinox as eqx
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.filters.core.beliefs import Factored, keeps_roots
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Linearisation, Moments
from jaxdse.filters.core.parameters import Part
from jaxdse.numerics.linalg import symmetric
from jaxdse.numerics.matrices import Diagonal


class Forecast(eqx.Module):
    """The predicted state.

    Attributes:
        belief: Its mean and covariance, `Q` included.
        Q: The process noise that was added.
        cross: Its covariance with the previous state. A filter without one cannot be smoothed.
        points: The sigma points that it was made from.
        input_gain: Its sensitivity (n, p) to the model's unknown inputs.
        memory: What the part carries to the next step.
    """

    belief: Gaussian
    Q: Float[Array, "n n"]
    cross: Float[Array, "n n"] | None = None
    points: Float[Array, "points n"] | None = None
    input_gain: Float[Array, "n p"] | None = None
    memory: PyTree = None


@dataclasses.dataclass(frozen=True)
class Frame:
    """All that is known when a sample arrives.

    Attributes:
        previous: The estimate after the last sample.
        forecast: The prediction for this one.
        measurement: The sample, linearised about the prediction.
        relinearise: Gives the same sample linearised about another belief.
        u: This step's input.
    """

    previous: Gaussian
    forecast: Forecast
    measurement: Measurement
    relinearise: Callable[[Gaussian], Measurement]
    u: PyTree

    @property
    def predicted(self) -> Gaussian:
        """The prediction for this sample, with its `mean` and `cov`."""
        return self.forecast.belief

    def _with_prediction(self, predicted: Gaussian) -> "Frame":
        forecast = dataclasses.replace(self.forecast, belief=predicted)
        return dataclasses.replace(self, forecast=forecast)


class Evidence(eqx.Module):
    """How well a sample was foreseen.

    Attributes:
        nis: The normalised innovation squared, vᵀ S⁻¹ v.
        loglik: The logarithm of the sample's density.
    """

    nis: Scalar
    loglik: Scalar


class Correction(eqx.Module):
    """What an update rule returns.

    Attributes:
        belief: The new estimate.
        memory: What the rule carries to the next step.
        diagnostics: Arrays to report for every step, such as the channels' `weights`.
        evidence: Left out, it is that of the prediction and the sample as they came, so a rule
            cannot improve its likelihood by ignoring samples.
        predicted: The prediction, if the rule revised it. The smoother needs to know.
    """

    belief: Gaussian
    memory: PyTree = None
    diagnostics: dict[str, Array] = eqx.field(default_factory=dict)
    evidence: Evidence | None = None
    predicted: Gaussian | None = None


class Stage(Part):
    """What every place of the recursion can do besides its own work."""

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        """The memory before the first sample."""
        return None

    def check_filter(self, filter: "Assembly") -> None:
        """Raise `InputError` if the part makes no sense beside the filter's other parts."""

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        """Raise `InputError` if the part cannot work on this model. `u` is one step's input."""


class Prediction(Stage):
    """A rule for the state one step on. Subclass it, and return a `Forecast`."""

    @abc.abstractmethod
    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        """The state one step on."""


class Sensor(Stage):
    """A model of what the sensors make of h(x). Subclass it for a new kind of corruption."""

    @abc.abstractmethod
    def __call__(
        self, signal: Linearisation, R: Array | Diagonal, belief: Gaussian, u: PyTree
    ) -> tuple[Linearisation, Array | Diagonal]:
        """From h(x) and the model's R to what the sensors read and its noise."""


class Update(Stage):
    """A rule for taking in one sample. Subclass it to try your own.

    Example:
        ```python
        class Cauchy(dse.Update):
            width: jax.Array = dse.parameter(2.0)

            def __call__(self, frame, memory):
                sample = frame.measurement
                squared = sample.innovation**2 / sample.innovation_var(frame.predicted)
                weights = 1 / (1 + squared / self.width**2)
                return dse.Correction(dse.kalman(frame.predicted, sample.reweighted(weights)))
        ```
    """

    _uses_predicted_cov: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        """The estimate after this frame's sample."""


class Adaptation(Stage):
    """Learns Q and R as the filter runs. This base class keeps the model's."""

    def process_noise(self, Q: Float[Array, "n n"], memory: PyTree) -> Float[Array, "n n"]:
        """The Q for this step, from the model's and what has been learnt."""
        return Q

    def sensor_noise(self, R: Array | Diagonal, memory: PyTree) -> Array | Diagonal:
        return R

    def revised_noise(self, R: Array | Diagonal, sample: Measurement) -> Array | Diagonal | None:
        """Another R for this very sample, now that it has been seen, or None to keep it."""
        return None

    def __call__(
        self, frame: Frame, R: Array | Diagonal, belief: Gaussian, memory: PyTree
    ) -> tuple[PyTree, dict[str, Array]]:
        """The next memory and any diagnostics, from the R that was used and the new estimate."""
        return memory, {}


class Assembly(Protocol):
    """What a part sees of the `Filter` that holds it."""

    moments: Moments
    prediction: Prediction
    sensor: Sensor
    update: Update
    adaptation: Adaptation


@keeps_roots
class Transition(Prediction):
    """The model's own f.

    With the moments that the filter's moment rule gives,

        x⁻ = E[f(x, u)]        P⁻ = Cov[f(x, u)] + Q
    """

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        moved = moments(lambda x: model.transition(x, u), belief, model.state_angles)
        return Forecast(propagated(belief, moved, Q), Q, moved.cross, moved.points)


def propagated(belief: Gaussian, moved: Linearisation, Q: Float[Array, "n n"]) -> Gaussian:
    """The belief about f(x) + w, from the linearisation of f over the belief about x."""
    if isinstance(belief, Factored):
        noise = Q if moved.residual is None else Q + moved.residual
        return belief.moved(moved.mean, moved.slope, noise)
    return Gaussian(moved.mean, symmetric(moved.cov + Q))


class Intact(Sensor):
    """Sensors that read what the model says: y = h(x) + noise, with the covariance R."""

    def __call__(
        self, signal: Linearisation, R: Array | Diagonal, belief: Gaussian, u: PyTree
    ) -> tuple[Linearisation, Array | Diagonal]:
        return signal, R
