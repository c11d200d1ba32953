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
from jaxdse.studies import scoring
from jaxdse.studies.estimators import Estimator, Trial, with_forms
from jaxdse.studies.lineup import line_up
from jaxdse.studies.scenarios import Scenario
from jaxdse.tuning import losses
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.leaves import has
from jaxdse.tuning.minimise import mean_loss, minimise
from jaxdse.tuning.space import Free, with_ranges

TRAINING_SEEDS, HELD_OUT_SEEDS, STEPS = 8, 20, 60


class Objective(eqx.Module):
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
    **options: Any,
) -> tuple[Estimator, Fit]:
    if seeds < 1:
        raise InputError(f"Tuning needs at least one training seed, not {seeds}.")
    objective, usual = Objective(scenario, loss), estimator.free()
    free = {name: given or usual.get(name) for name, given in with_ranges(free).items()}
    scenario.check_tuning(estimator, free, loss)
    batch = scoring.trials(scenario, seed, scoring.TRAINING, np.arange(seeds))
    return minimise(objective, with_forms(estimator, batch.prior), free, batch, **options)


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
    lineup = line_up(study, [filter], system, case, settings)
    ((name, start),), scenario = lineup.estimators.items(), lineup.scenario
    free, loss = free or start.free() or noise_scales(start), loss or lineup.outline.loss
    if not free:
        raise InputError(f"{name} has nothing to tune.")
    if held_out < 1:
        raise InputError(f"Tuning is scored on at least one held-out seed, not {held_out}.")
    options: dict[str, Any] = {
        "steps": steps,
        "learning_rate": learning_rate,
        "optimizer": optimizer,
    }
    tuned, fit = train(scenario, start, free, loss, seeds, seed, progress=progress, **options)

    both = {"before": start, "after": tuned}
    standings, *_ = scoring.score(
        scenario, both, held_out, seed, scoring.HELD_OUT, progress=progress
    )
    unseen = scoring.trials(scenario, seed, scoring.HELD_OUT, np.arange(held_out))
    scores = {
        when: mean_loss(Objective(scenario, loss), with_forms(estimator, unseen.prior), unseen)
        | standings[when].tally.summary()
        for when, estimator in both.items()
    }
    options |= {"optimizer": optimizer if isinstance(optimizer, str) else "custom"}
    run: dict[str, Any] = {
        "filter": name,
        "loss": loss,
        "seeds": seeds,
        "held_out": held_out,
        "seed": seed,
    }
    run["units"] = dict(scenario.units)
    parts: dict[str, Any] = {part: getattr(tuned, part, None) for part in ("filter", "model")}
    return dataclasses.replace(
        fit, held_out=scores, settings=lineup.choices | run | options, **parts
    )
