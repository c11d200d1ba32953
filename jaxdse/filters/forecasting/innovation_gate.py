"""A gate that widens the prediction when a whole sample contradicts it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, Scalar
from scipy.special import chdtri

from jaxdse._errors import InputError
from jaxdse.filters.core.beliefs import Factored, keeps_roots
from jaxdse.filters.core.kalman import Kalman, conditioned
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.places import Assembly, Correction, Frame, Update
from jaxdse.filters.core.widening import handed_on, widened
from jaxdse.numerics.arrays import floats


@keeps_roots
class InnovationGate(Update):
    """When a whole sample is improbable, blame the prediction and widen it.

        P⁻ ← P⁻ + φ² I        if vᵀ S⁻¹ v passes a quantile of χ²

    There is a degree of freedom for each channel present. The diagnostic `inflated` marks the
    samples that fail the test. It is our repair of `SwitchedHInfinity`.

    Args:
        gate_phi: φ, the size of a jump, in the states' units. It is not tuned unless asked for,
            since calm training records would shrink it to nothing.
        update: The rule that then takes the sample in.
        false_alarms: The share of ordinary samples that fail the test, between 0 and 1.
        delay: How many first samples always pass. An R that is being learnt needs about five.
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

    def check_filter(self, filter: Assembly) -> None:
        self.update.check_filter(filter)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        self.update.check_model(model, prior, u)

    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        steps, inner = memory
        evidence = conditioned(frame.predicted, frame.measurement)[1]
        inflated = (steps >= self.delay) & (evidence.nis > self._limit(frame.measurement.present))
        jump = jnp.full_like(frame.predicted.mean, inflated * self.gate_phi**2)
        wider = widened(frame, jump)
        if isinstance(frame.predicted, Factored):  # the two roots would differ in shape
            chosen = handed_on(self.update, wider, inner)
        else:  # The usual update shares its work with the test, so only a jump costs a second.
            usual = handed_on(self.update, frame, inner)
            chosen = jax.lax.cond(
                inflated, lambda: handed_on(self.update, wider, inner), lambda: usual
            )
        return dataclasses.replace(
            chosen,
            memory=(steps + 1, chosen.memory),
            diagnostics=chosen.diagnostics | {"inflated": inflated},
            evidence=evidence,
        )

    def _limit(self, present: Bool[Array, " m"]) -> Scalar:
        degrees = np.arange(1, len(present) + 1)
        return jnp.where(degrees == present.sum(), chdtri(degrees, self.false_alarms), 0).sum()
