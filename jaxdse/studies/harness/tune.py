"""Tuning an estimator on a study's training seeds, and scoring it on others."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Scalar

from jaxdse._errors import InputError, unknown
from jaxdse._progress import working
from jaxdse.studies.harness.estimators import Estimator, Trial, with_forms
from jaxdse.studies.harness.lineup import line_up
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.scoring import score
from jaxdse.studies.harness.seeding import Purpose, trials
from jaxdse.tuning import losses
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.leaves import has
from jaxdse.tuning.minimise import Minimum, Search, minimise
from jaxdse.tuning.objective import mean_loss
from jaxdse.tuning.space import Free, with_ranges

TRAINING_SEEDS = 8
HELD_OUT_SEEDS = 20
STEPS = 60


class TrialLoss(eqx.Module):
    """An estimator's loss on one trial, and NaN where it fails."""

    scenario: Scenario
    loss: str

    def __check_init__(self) -> None:
        if self.loss not in losses.KEEP:
            raise unknown("loss", self.loss, losses.KEEP)

    def __call__(self, estimator: Estimator, trial: Trial) -> Scalar:
        out = estimator(trial, losses.KEEP[self.loss])
        if any(getattr(out, name) is None for name in losses.KEEP[self.loss]):
            raise InputError(f'{type(estimator).__name__} has no likelihood: use the loss "error".')
        if self.loss == "error":
            value = self.scenario.error_loss(out, trial)
        else:
            value = losses.LIKELIHOODS[self.loss](out, trial.y)
        return jnp.where(out.status.ok.all(), value, jnp.nan)


def noise_scales(estimator: Estimator) -> dict[str, str]:
    """One factor each on Q and R: the tuning that any filter can be given."""
    return {name: "scale" for name in ("Q", "R") if has(estimator, name)}


def train(
    scenario: Scenario,
    estimator: Estimator,
    free: Free,
    loss: str,
    seeds: int,
    seed: int,
    search: Search,
) -> Minimum:
    """The estimator at its best on `seeds` training trials."""
    if seeds < 1:
        raise InputError(f"Tuning needs at least one training seed, not {seeds}.")
    trial_loss = TrialLoss(scenario, loss)
    usual_ranges = estimator.free()
    free = {name: given or usual_ranges.get(name) for name, given in with_ranges(free).items()}
    scenario.check_tuning(estimator, free, loss)
    with working("Simulating", search.progress):
        batch = trials(scenario, seed, Purpose.TRAINING, np.arange(seeds))
    return minimise(trial_loss, with_forms(estimator, batch.prior), free, batch, search)


def tune(
    study: str | Scenario,
    filter: Any,
    *,
    system: str | Path | None = None,
    case: str | None = None,
    settings: Mapping[str, Any] | None = None,
    free: Free | None = None,
    loss: str | None = None,
    seeds: int = TRAINING_SEEDS,
    held_out: int = HELD_OUT_SEEDS,
    seed: int = 0,
    optimizer: str | optax.GradientTransformation = "adam",
    steps: int = STEPS,
    learning_rate: float = 0.2,
    progress: bool = True,
) -> Fit:
    """Tune one filter on a study, and score it before and after on seeds that it has not seen.

    Args:
        study: As in `compare`, and so are `system`, `case` and `seed`.
        filter: One entry of `compare`'s `filters`.
        settings: As in `compare`. For a free parameter it is the starting value.
        free: As in `jaxdse.tune`, and so are `optimizer`, `steps` and `learning_rate`. The default
            is the filter's own parameters, or if it has none, a factor on Q and one on R.
        loss: "nll" or "student-t", which see only the measurements, or "error".
        seeds: How many trials it is tuned on.
        held_out: How many others it is scored on.
    """
    with working("Setting up the study", progress):
        lineup = line_up(study, [filter], system, case, settings)
    ((name, start),) = lineup.estimators.items()
    free = free or start.free() or noise_scales(start)
    loss = loss or lineup.outline.loss
    if not free:
        raise InputError(f"{name} has nothing to tune.")
    if held_out < 1:
        raise InputError(f"Tuning is scored on at least one held-out seed, not {held_out}.")

    search = Search(optimizer, steps, learning_rate, progress=progress)
    tuned, fit = train(lineup.scenario, start, free, loss, seeds, seed, search)
    both = {"before": start, "after": tuned}
    run = {"filter": name, "loss": loss, "seeds": seeds, "held_out": held_out, "seed": seed}
    return dataclasses.replace(
        fit,
        held_out=_held_out_scores(lineup.scenario, both, loss, held_out, seed, progress),
        settings={
            **lineup.choices,
            **run,
            "units": dict(lineup.scenario.units),
            **search.settings(),
        },
        filter=getattr(tuned, "filter", None),
        model=getattr(tuned, "model", None),
    )


def _held_out_scores(
    scenario: Scenario,
    estimators: dict[str, Estimator],
    loss: str,
    seeds: int,
    seed: int,
    progress: bool,
) -> dict[str, dict[str, Any]]:
    """Each one's mean loss, and its entry as in a comparison."""
    board = score(scenario, estimators, seeds, seed, Purpose.HELD_OUT, progress=progress)
    unseen = trials(scenario, seed, Purpose.HELD_OUT, np.arange(seeds), runs=seeds)
    scores = {}
    for name, estimator in estimators.items():
        mean = mean_loss(TrialLoss(scenario, loss), with_forms(estimator, unseen.prior), unseen)
        scores[name] = mean._asdict() | board.standings[name].tally.summary()
    return scores
