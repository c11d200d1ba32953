"""Process noise for a network: injections wander, and the voltages follow by the power flow."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar, ScalarLike

from jaxdse._errors import InputError
from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Assembly, Forecast
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.forecasting.holt import Holt
from jaxdse.filters.forecasting.innovation_gate import InnovationGate
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.power_flow import OperatingPoint, PowerFlow, power_flow
from jaxdse.models.network import estimated

INTERVAL = 10.0  # s: the step that the variances are for
ACTIVE, REACTIVE, OTHER = 2e-5, 6e-7, 1e-8


@keeps_roots
class InjectionDrift(Holt):
    """Holt's forecast, with a Q from the power flow in place of the model's.

        Q = s_P J_P J_Pᵀ + s_Q J_Q J_Qᵀ + s I

    J_P and J_Q are the state's sensitivities to the active and the reactive injections. If the
    input has an entry `dt`, the seconds since the last sample, Q is in proportion to it.
    `sensitivity_ekf` builds this part.

    Attributes:
        active_drift: s_P, the variance of each bus's change of P in a step of 10 s, in pu².
        reactive_drift: s_Q, likewise for Q.
        other_drift: s, in rad² and pu², for what the power flow leaves out, such as set-points.
    """

    active_shape: Float[Array, "n n"] = eqx.field(kw_only=True)
    reactive_shape: Float[Array, "n n"] = eqx.field(kw_only=True)
    active_drift: Scalar = parameter(ACTIVE)
    reactive_drift: Scalar = parameter(REACTIVE)
    other_drift: Scalar = parameter(OTHER)

    def check_filter(self, filter: Assembly) -> None:
        if getattr(filter.adaptation, "learn_Q", False):
            raise InputError("Q comes from the sensitivities. Give the adaptation learn_Q=False.")

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        if self.active_shape.shape != prior.cov.shape:
            raise InputError(
                f"The filter's case has {len(self.active_shape)} states, but the prior's mean has "
                f"shape {prior.mean.shape}."
            )

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        Q = self.active_drift * self.active_shape + self.reactive_drift * self.reactive_shape
        Q += jnp.diag(jnp.full_like(belief.mean, self.other_drift))
        steps = u["dt"] / INTERVAL if isinstance(u, Mapping) and "dt" in u else 1.0
        return super().__call__(moments, model, belief, steps * Q, u, memory)


def sensitivity_ekf(
    case: Case,
    holt_alpha: ScalarLike = 0.99,
    holt_beta: ScalarLike = 1e-4,
    *,
    active_drift: ScalarLike = ACTIVE,
    reactive_drift: ScalarLike = REACTIVE,
    other_drift: ScalarLike = OTHER,
    gate_phi: ScalarLike = 0.01,
    point: OperatingPoint | None = None,
) -> Filter:
    """A gated EKF for `network_model`, whose Q follows from the power flow. Try this one first.

    Bus voltages do not move independently, and a Q that knows how they move together averages out
    far more noise than a diagonal one. With J_P and J_Q the state's sensitivities to the active and
    the reactive injections,

        Q = s_P J_P J_Pᵀ + s_Q J_Q J_Qᵀ + s I

    The forecast is that of `holt_ekf`. The gate, `parts.InnovationGate`, catches what this Q rules
    out, such as a changed set-point. The filter is ours, and from no paper.

    Args:
        case: The network.
        holt_alpha: α, from 0 to 1. It is how far the forecast's level follows the last estimate.
        holt_beta: β, from 0 to 1. It is how far its trend follows the level's change.
        active_drift: s_P, the variance of each bus's change of P in a step of 10 s, in pu².
        reactive_drift: s_Q, likewise for Q.
        other_drift: s, in rad² and pu², for what the power flow leaves out, such as set-points.
        gate_phi: The size of a jump that the gate allows for, in rad and pu.
        point: Where the sensitivities are taken. The default is the case's own power flow.
    """
    slopes = np.asarray(PowerFlow.of(case).sensitivities(point or power_flow(case)))
    active, reactive = (jnp.asarray(J @ J.T) for J in np.hsplit(slopes[estimated(case)], 2))
    numbers: tuple[Any, ...] = holt_alpha, holt_beta, active_drift, reactive_drift, other_drift
    prediction = InjectionDrift(*numbers, active_shape=active, reactive_shape=reactive)
    return Filter(prediction=prediction, update=InnovationGate(gate_phi))
