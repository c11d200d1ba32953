"""Updates that trust the prediction less than it trusts itself: when it fails, or always."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, Scalar
from scipy.special import chdtri

from jaxdse._errors import InputError
from jaxdse.filters import beliefs
from jaxdse.filters.beliefs import Factored
from jaxdse.filters.model import Gaussian, Model
from jaxdse.filters.moments import Taylor
from jaxdse.filters.parts import Correction, Frame, Update
from jaxdse.filters.updates import Iterated, Kalman, conditioned
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.conditioning import takes_information_form

if TYPE_CHECKING:
    from jaxdse.filters.filter import Filter


def with_prediction(frame: Frame, predicted: Gaussian) -> Frame:
    forecast = dataclasses.replace(frame.forecast, belief=predicted)
    return dataclasses.replace(frame, forecast=forecast)


class InnovationGate(Update):
    """When a whole sample is improbable, blame the prediction: add phi^2 I to its covariance.

    The test is v' S^-1 v against a chi-square quantile, with a degree for each channel present.
    The diagnostic `inflated` marks the samples that fail it.

    Attributes:
        gate_phi: The size of a jump in each state. It is not tuned unless asked for, since calm
            training records would shrink it to nothing.
        update: The rule that then takes the sample in.
        false_alarms: The share of ordinary samples that fail the test.
        delay: The first samples, which always pass: an R that is being learnt needs about five.
    """

    gate_phi: Scalar = eqx.field(default=0.01, converter=floats)
    update: Update = eqx.field(default_factory=Kalman)
    false_alarms: float = eqx.field(default=1e-3, static=True)
    delay: int = eqx.field(default=0, static=True)

    def __check_init__(self) -> None:
        if not 0 < self.false_alarms < 1:
            raise InputError(f"false_alarms must be between 0 and 1, not {self.false_alarms}.")

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        return jnp.int32(0), self.update.init(prior, channels)

    def check_filter(self, filter: "Filter") -> None:
        self.update.check_filter(filter)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        self.update.check_model(model, prior, u)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        def taken_in(frame: Frame) -> Correction:
            correction = self.update(frame, inner)
            return dataclasses.replace(
                correction, evidence=None, predicted=correction.predicted or frame.predicted
            )

        steps, inner = memory
        evidence = conditioned(frame.predicted, frame.measurement)[1]
        inflated = (steps >= self.delay) & (evidence.nis > self._limit(frame.measurement.present))
        jump = jnp.full_like(frame.predicted.mean, inflated * self.gate_phi**2)
        wider = with_prediction(frame, beliefs.widened(frame.predicted, jump))
        if isinstance(frame.predicted, Factored):  # the two roots would differ in shape
            chosen = taken_in(wider)
        else:  # The usual update shares its work with the test, so only a jump costs a second.
            usual = taken_in(frame)
            chosen = jax.lax.cond(inflated, lambda: taken_in(wider), lambda: usual)
        return dataclasses.replace(
            chosen,
            memory=(steps + 1, chosen.memory),
            diagnostics=chosen.diagnostics | {"inflated": inflated},
            evidence=evidence,
        )

    def _limit(self, present: Bool[Array, " m"]) -> Scalar:
        degrees = np.arange(1, len(present) + 1)
        return jnp.where(degrees == present.sum(), chdtri(degrees, self.false_alarms), 0).sum()


class LeastSquares(Iterated):
    """Weighted least squares on each sample alone, by Gauss-Newton from the prediction.

    Attributes:
        iterations: Five reach a power system's state from a flat start.
        spread: The deviation that the prediction is given. It should dwarf any estimate's, and
            only serves to leave what a sample cannot determine where it was.
    """

    iterations: int = eqx.field(default=5, static=True)
    spread: Scalar = eqx.field(default=100.0, converter=floats)
    _uses_predicted_cov: ClassVar[bool] = False

    def check_filter(self, filter: "Filter") -> None:
        if not isinstance(filter.moments, Taylor):
            raise InputError("Least squares has no prior to draw sigma points from. Use Taylor.")

    def vague(self, frame: Frame) -> Frame:
        mean, sample = frame.predicted.mean, frame.measurement
        root = jnp.diag(jnp.full_like(mean, self.spread))
        vague = Factored(mean, root, jnp.zeros_like(mean))
        # So vague a prediction survives rounding only in the information or square-root form.
        if takes_information_form(len(mean), sample.noise):
            return with_prediction(frame, Gaussian(mean, root**2))
        return with_prediction(frame, vague)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        frame = self.vague(frame)
        fit = super().__call__(frame, memory)
        predicted = beliefs.plain(frame.predicted)
        return Correction(beliefs.plain(fit.belief), evidence=fit.evidence, predicted=predicted)
