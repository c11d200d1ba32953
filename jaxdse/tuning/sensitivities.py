"""The slopes of an EKF's whitened innovations in many parameters, for the price of a few runs.

Forward mode takes three runs for each parameter, since it also follows the gain. But the sum of the
squared innovations is the least squared noise that explains the record. So the noise may be held
where it is least, at the smoothed states, and the gain may be held too. The sum's gradient is then
the same, as long as Q and R do not depend on the parameters and the model is near to linear within
the estimates' errors. Kaufman, "A Variable Projection Method for Solving Separable Nonlinear Least
Squares Problems" (1975).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.filters.core.kalman import Kalman
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments
from jaxdse.filters.core.places import Correction, Forecast, Frame, Prediction, propagated
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.drivers.record import run
from jaxdse.numerics import linalg
from jaxdse.numerics.matrices import dense

Build = Callable[[Float[Array, " size"]], tuple[Model, Gaussian]]
Track = Float[Array, "T n"]


class Step(NamedTuple):
    """What the EKF did at a sample. `whiten` is L⁻¹, where S = L Lᵀ."""

    mean: Float[Array, "*T n"]  # predicted, as `cov` is
    cov: Float[Array, "*T n n"]
    F: Float[Array, "*T n n"]
    H: Float[Array, "*T m n"]
    K: Float[Array, "*T n m"]
    whiten: Float[Array, "*T m m"]
    whitened: Float[Array, "*T m"]  # the innovation, and zero where it is missing


class Trace(NamedTuple):
    """`loglik` is NaN if the run failed."""

    steps: Step
    loglik: Scalar


class _RememberedTransition(Prediction):
    def init(self, prior: Gaussian, channels: int) -> PyTree:
        return jnp.zeros_like(prior.cov)

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        moved = moments(lambda x: model.transition(x, u), belief, model.state_angles)
        return Forecast(propagated(belief, moved, Q), Q, memory=dense(moved.slope))


class _ReportingKalman(Kalman):
    def __call__(self, frame: Frame, memory: PyTree) -> Correction:
        sample, (mean, P) = frame.measurement, (frame.predicted.mean, frame.predicted.cov)
        root = linalg.cholesky(sample.innovation_cov(frame.predicted))
        whiten = linalg.solve_lower(root, jnp.diag(sample.present.astype(P.dtype)))
        K = P @ sample.H.T @ whiten.T @ whiten
        step = Step(mean, P, frame.forecast.memory, sample.H, K, whiten, whiten @ sample.innovation)
        done = super().__call__(frame, memory)
        return Correction(done.belief, diagnostics=step._asdict(), evidence=done.evidence)


def traced(model: Model, prior: Gaussian, y: Float[Array, "T m"], u: PyTree) -> Trace:
    """The EKF's run."""
    ekf = Filter(prediction=_RememberedTransition(), update=_ReportingKalman(), square_root=False)
    out = run(ekf, model, prior, y, u, keep=("loglik", "diagnostics"))
    return Trace(Step(**out.diagnostics), jnp.where(out.status.ok, out.loglik, jnp.nan))


def _response(
    steps: Step, pushes: Float[Array, "T n *k"], misreadings: Float[Array, "T m *k"]
) -> Float[Array, "T m *k"]:
    """How the whitened innovations change, when f and h are offset by these amounts."""

    def advance(change: Array, row: tuple[Step, Array, Array]) -> tuple[Array, Array]:
        step, push, misreading = row
        predicted = step.F @ change + push
        innovation = -(step.H @ predicted + misreading)
        return predicted + step.K @ innovation, step.whiten @ innovation

    return jax.lax.scan(advance, jnp.zeros_like(pushes[0]), (steps, pushes, misreadings))[1]


@jax.jit
def response_to(steps: Step, pushes: Float[Array, "T n k"]) -> Float[Array, "T m k"]:
    """How the whitened innovations change with each of k ways of pushing the state."""
    return _response(steps, pushes, jnp.zeros((*steps.whitened.shape, pushes.shape[-1])))


def _smoothed(steps: Step) -> Track:
    """From the pull of later samples on each prediction, which needs no inverse of a covariance."""

    def half_sum(pushes: Track) -> Scalar:
        change = _response(steps, pushes, jnp.zeros_like(steps.whitened))
        return jnp.sum((steps.whitened + change) ** 2) / 2

    pull = -jax.grad(half_sum)(jnp.zeros_like(steps.mean))
    return steps.mean + jnp.einsum("tij,tj->ti", steps.cov, pull)


def slopes(
    build: Build, z: Float[Array, " size"], steps: Step, u: PyTree
) -> Float[Array, "T m size"]:
    """`steps` are from the run of `build(z)`. The prior's covariance is held, as Q and R are."""
    smoothed = _smoothed(steps)

    def at_the_smoothed_states(z: Array) -> tuple[Track, Float[Array, "T m"]]:
        model, prior = build(z)
        # The whole track moves with the prior, so that a new state of rest cancels here. Left to
        # the filter's tangents, whose errors go with the noise, it would bias the gradient.
        shift = prior.mean - jax.lax.stop_gradient(prior.mean)
        track = jnp.vstack([prior.mean, smoothed + shift])
        moved = jax.vmap(model.transition)(track[:-1], u)
        return moved - shift, jax.vmap(model.readings)(track[1:], u)

    return _response(steps, *jax.jacfwd(at_the_smoothed_states)(z))
