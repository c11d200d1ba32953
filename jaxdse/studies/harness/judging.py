"""What is kept of one estimator's run on one trial."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdse.studies.harness.estimators import Estimator, Series, Trial
from jaxdse.studies.harness.scenarios import Scenario

KEEP = ("mean", "cov", "nis", "innovation", "innovation_var", "diagnostics")


class Curves(NamedTuple):
    """What is averaged over the seeds at every step.

    Attributes:
        mse: The mean squared error of each quantity.
        nees: The normalised estimation error squared, if the estimator has a covariance.
        nis: The normalised innovation squared, if it has innovations.
        channels: How many were read.
    """

    mse: dict[str, Float[Array, " T"]]
    nees: Float[Array, " T"] | None
    nis: Float[Array, " T"] | None
    channels: Int[Array, " T"]


class Example(NamedTuple):
    """What a figure shows of a single run.

    Attributes:
        mean: The estimates of each quantity.
        sd: Their standard deviations.
        innovation: In standard deviations.
        diagnostics: Whatever the filter's parts report.
    """

    mean: Series
    sd: Series
    innovation: Float[Array, "T m"] | None
    diagnostics: dict[str, Array]


class Judgement(NamedTuple):
    """`scores` is the run's entry in results.json. It counts only if the run `held`."""

    scores: dict[str, Any]
    held: Bool[Array, ""]
    curves: Curves
    example: Example


def judge(scenario: Scenario, estimator: Estimator, trial: Trial) -> Judgement:
    out = estimator(trial, KEEP)
    nees = scenario.nees(out, trial)
    mean_nees = None if nees is None else scenario.scored(nees).mean()
    scores = scenario.scores(out, trial) | {"nees": mean_nees}
    has_finite_errors = jnp.isfinite(sum(jax.tree.leaves(scores["rmse"])))

    errors = scenario.errors(out, trial)
    curves = Curves(
        mse={name: jnp.mean(error**2, axis=1) for name, error in errors.items()},
        nees=nees,
        nis=out.nis,
        channels=jnp.sum(~jnp.isnan(trial.y), axis=-1),
    )
    innovation = None if out.innovation is None else out.innovation / jnp.sqrt(out.innovation_var)
    example = Example(
        mean=scenario.estimates(out, trial),
        sd=scenario.deviations(out, trial),
        innovation=innovation,
        diagnostics=out.diagnostics or {},
    )
    return Judgement(scores, out.status.ok.all() & has_finite_errors, curves, example)
