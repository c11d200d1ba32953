"""A scenario: a system, a disturbance and corrupted sensors, and how estimates are scored on it."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxdse.accelerate import loops
from jaxdse.filters.core.model import Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.core.result import Result
from jaxdse.montecarlo import metrics
from jaxdse.numerics import matrices
from jaxdse.numerics.angles import difference, wrap
from jaxdse.numerics.jacobians import value_and_jacobian
from jaxdse.studies.harness.estimators import Estimator, Filtering, Series, Trial
from jaxdse.tuning import losses


class Scenario(eqx.Module):
    """What `compare`, `tune` and `sweep` run on. Subclass it for a study of your own.

    Attributes:
        model: What the filters take the system to be.
        time: Of each sample, in seconds.
        units: Of each quantity, for tables and figures.
        wrapped: The quantities whose errors are taken the short way round.
    """

    model: Model
    time: Float[Array, " T"]

    units: ClassVar[Mapping[str, str]] = {}
    wrapped: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def trial(self, key: PRNGKeyArray) -> Trial:
        """Simulate one seed. It runs under `jit` and `vmap`."""

    @abc.abstractmethod
    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Float[Array, " k"]]:
        """What is scored, from one state and that step's input."""

    def estimators(self) -> dict[str, Estimator]:
        """The study's own contenders, by name."""
        return {}

    def plain_filter(self) -> Filter:
        """The EKF with the prediction that suits the study, for a user's rule or model."""
        return Filter()

    def enter(self, filter: Filter) -> Estimator:
        """A user's filter, on the same terms as the study's own."""
        return Filtering(filter, self.model)

    def labels(self, quantity: str) -> list[str] | None:
        """What each entry of a quantity belongs to, such as "bus 3"."""
        return None

    def _origin(self, quantity: str, truth: np.ndarray) -> tuple[np.ndarray, str] | None:
        """What a figure draws a quantity against, at each sample, and its name. None is zero."""
        return None

    def scored(self, series: Float[Array, "T *k"]) -> Float[Array, "scored *k"]:
        """The samples that count."""
        return series

    def truth(self, trial: Trial) -> Series:
        """The true value of each quantity, at every sample."""
        return trial.truth or jax.vmap(self.quantities)(jnp.asarray(trial.state), trial.u)

    def estimates(self, out: Result, trial: Trial) -> Series:
        """A run's estimate of each quantity, at every sample."""
        return jax.vmap(self.quantities)(out.mean, trial.u)

    def deviations(self, out: Result, trial: Trial) -> Series:
        """The standard deviations of `estimates`, to first order. Empty without a covariance."""

        def at(_: None, step: tuple) -> tuple[None, dict[str, Array]]:
            x, cov, u = step
            slopes = {
                name: value_and_jacobian(lambda x, name=name: self.quantities(x, u)[name], x)[1]
                for name in self.quantities(x, u)
            }
            variances = {name: matrices.sandwich_diagonal(J, cov) for name, J in slopes.items()}
            return None, jax.tree.map(lambda variance: jnp.sqrt(jnp.abs(variance)), variances)

        return {} if out.cov is None else loops.scan(at, None, (out.mean, out.cov, trial.u))[1]

    def errors(self, out: Result, trial: Trial) -> Series:
        estimates = self.estimates(out, trial)
        truth = self.truth(trial)
        errors = {name: estimates[name] - truth[name] for name in truth if name in estimates}
        return {name: wrap(e) if name in self.wrapped else e for name, e in errors.items()}

    def nees(self, out: Result, trial: Trial) -> Float[Array, " T"] | None:
        """The normalised estimation error squared, per state dimension."""
        if out.cov is None or trial.state is None or out.mean.shape != trial.state.shape:
            return None
        return metrics.nees(difference(out.mean, trial.state, self.model.state_angles), out.cov)

    def scores(self, out: Result, trial: Trial) -> dict[str, Any]:
        """One run's entry in results.json, but for `nees`. A study may add numbers to it."""
        errors = jax.tree.map(self.scored, self.errors(out, trial))
        truth = jax.tree.map(self.scored, self.truth(trial))
        return {
            "rmse": {name: metrics.rmse(e) for name, e in errors.items()},
            "mae": {name: metrics.mae(e) for name, e in errors.items()},
            "mre": {name: metrics.mre(e, truth[name]) for name, e in errors.items()},
        }

    def error_loss(self, out: Result, trial: Trial) -> Scalar:
        """The logarithm of the geometric mean of the quantities' RMSE."""
        rmse = [metrics.rmse(self.scored(e)) for e in self.errors(out, trial).values()]
        return losses.log_error(jnp.stack(rmse)[None])

    def check_tuning(self, estimator: Estimator, free: Mapping[str, Any], loss: str) -> None:
        """Refuse, or give notice of, tuning that these records cannot support."""
