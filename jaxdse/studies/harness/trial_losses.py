"""An estimator's loss and errors on a trial."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Scalar

from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.result import OUTPUTS, Result
from jaxdse.montecarlo import metrics
from jaxdse.numerics.angles import difference
from jaxdse.studies.harness import judging
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.scoring import MEMORY
from jaxdse.studies.harness.seeding import Purpose, chunks, trials
from jaxdse.tuning import losses
from jaxdse.tuning.changes import Scores
from jaxdse.tuning.objective import for_each, joined, rows
from jaxdse.tuning.space import Space
from jaxdse.tuning.whitening import Whitened, whitening

Loss = str | Callable[[Result, Trial], Scalar]


class TrialLoss(eqx.Module):
    """It is NaN where the estimator fails. In a window of a trial, every sample counts."""

    scenario: Scenario
    loss: Loss
    is_window: bool = False

    def __check_init__(self) -> None:
        if not callable(self.loss) and self.loss not in losses.KEEP:
            raise unknown("loss", self.loss, losses.KEEP)

    def __call__(self, estimator: Estimator, trial: Trial) -> Scalar:
        return self._of(self._run(estimator, trial, ("mean",)), trial)

    def scores(self, estimator: Estimator, trial: Trial) -> Scores:
        out = self._run(estimator, trial, judging.KEEP)  # any of which a scenario may score
        return Scores(self._of(out, trial), self.scenario.scores(out, trial)["rmse"])

    def whitened(self, estimator: Estimator, trial: Trial) -> Whitened:
        if not isinstance(estimator, Filtering):
            raise InputError(f'{type(estimator).__name__} is no plain filter, which "lm" needs.')
        reporting = Filtering(whitening(estimator.filter), estimator.model)
        return Whitened.of(reporting(trial, ("diagnostics",)))

    def _run(self, estimator: Estimator, trial: Trial, keep: tuple[str, ...]) -> Result:
        if callable(self.loss):
            return estimator(trial, OUTPUTS)
        out = estimator(trial, keep + losses.KEEP[self.loss])
        if any(getattr(out, name) is None for name in losses.KEEP[self.loss]):
            lacking = "likelihood" if self.loss in losses.LIKELIHOODS else "covariance"
            raise InputError(f'{type(estimator).__name__} has no {lacking}: use the loss "error".')
        return out

    def _of(self, out: Result, trial: Trial) -> Scalar:
        if callable(self.loss):
            value = self.loss(out, trial)
        elif self.loss in losses.LIKELIHOODS:
            value = losses.LIKELIHOODS[self.loss](out, trial.y)
        elif self.loss == "error":
            value = self._log_error(out, trial)
        else:
            value = self._calibrated(out, trial)
        return losses.as_loss(value, out)

    def _log_error(self, out: Result, trial: Trial) -> Scalar:
        if not self.is_window:
            return self.scenario.error_loss(out, trial)
        rmse = [*map(metrics.rmse, self.scenario.errors(out, trial).values())]
        return losses.log_error(jnp.stack(rmse)[None])

    def _calibrated(self, out: Result, trial: Trial) -> Scalar:
        if trial.state is None or trial.state.shape != out.mean.shape:
            raise InputError(
                'The loss "calibrated" needs the true value of every state: use "error".'
            )
        series = difference(out.mean, trial.state, self.scenario.model.state_angles), out.cov
        errors, cov = series if self.is_window else map(self.scenario.scored, series)
        return losses.calibrated(self._log_error(out, trial), errors, cov)


class Entrant(NamedTuple):
    """A case's estimator, at any coordinates."""

    label: str
    loss: TrialLoss
    space: Space

    def scores(
        self, z: Float[np.ndarray, " size"], seeds: int, seed: int, purpose: Purpose
    ) -> Scores:
        """On each of the first so many trials, with the quantities in the scenario's order."""
        scenario, estimator, found = self.loss.scenario, self.space.at(z), []
        for chunk in chunks(scenario, seeds, MEMORY):
            batch = trials(scenario, seed, purpose, chunk.indices, runs=seeds)
            found.append(for_each(self.loss.scores, estimator, batch))
        loss, rmse = rows(joined(found), slice(seeds))
        return Scores(
            loss, {name: rmse[name] for name in {**scenario.units, **rmse} if name in rmse}
        )
