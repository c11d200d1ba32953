"""Tuning an estimator on a study's training seeds, and scoring it on others."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import Scalar

from jaxdse._errors import InputError
from jaxdse._progress import progress_bar, working
from jaxdse.filters.core.result import Result
from jaxdse.studies.harness.cases import Cases, cases_of
from jaxdse.studies.harness.estimators import Trial, everything_tunable
from jaxdse.studies.harness.no_harm import check, penalty, repair
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.scoring import score
from jaxdse.studies.harness.seeding import Purpose
from jaxdse.studies.harness.training import STEPS, TRAINING_SEEDS, Training
from jaxdse.studies.harness.trial_losses import Entrant, TrialLoss
from jaxdse.tuning import losses
from jaxdse.tuning.changes import changes, give_notice
from jaxdse.tuning.curvature import standard_errors
from jaxdse.tuning.factors import as_factors
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.leaves import find
from jaxdse.tuning.minimise import descend
from jaxdse.tuning.objective import Joint, Objective, joined
from jaxdse.tuning.ranges import Weights
from jaxdse.tuning.search import Search
from jaxdse.tuning.space import Free, Space, noise_scales

HELD_OUT_SEEDS = 20


def tune(
    study: str | Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    filter: Any,
    *,
    system: str | Path | None = None,
    case: str | Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    free: Free | None = None,
    loss: str | Callable[[Result, Trial], Scalar] | None = None,
    no_harm: bool = False,
    seeds: int | None = None,
    held_out: int | None = None,
    seed: int = 0,
    optimizer: str | optax.GradientTransformation = "adam",
    steps: int | None = None,
    learning_rate: float | None = None,
    batch_size: int | None = None,
    window: int | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
) -> Fit:
    """Tune one filter on a study, and score it before and after on seeds that it has not seen.

    Args:
        study: As in `compare`, and so are `system` and `seed`. Or several scenarios.
        filter: One entry of `compare`'s `filters`.
        case: One of the study's cases, several of them, or "all". They count equally.
        settings: As in `compare`. For a free parameter it is the starting value. A list for one of
            the study's settings, such as `{"generator": [7, 8]}`, makes a case of each value.
        free: As in `jaxdse.tune`, and so are `optimizer`, `learning_rate`, `window` and
            `checkpoint`. The default is the filter's own parameters and networks, or if it has
            none, a factor on Q and one on R. With `no_harm` it is all of these.
        loss: "nll" or "student-t", which see only the measurements; "error"; "calibrated"; or your
            own function of one run's `Result` and its `Trial`. The default is the study's, but
            "calibrated" for a filter's own network, and "error" with `no_harm`.
        no_harm: Return the best parameters that make no quantity of any case more than 5 % worse
            on 300 fresh seeds, with room for chance, or else the start. `reason` says which.
        seeds: How many trials of each case it is tuned on. The default is 8, 32 with `no_harm`, and
            for a network fresh ones at each step.
        held_out: How many others it is scored on. The default is 20, and 100 with `no_harm`.
        steps: At most this many are made. The default is 60, 30 with `no_harm`, and 1,000 for
            a network.
        batch_size: How many trials of a case make a step's gradient. The default is all, and 32 for
            a network. Such a step takes up to four cases.

    Example:
        ```python
        fit = studies.tune("outliers", "arckf-repaired", case=["normal", "mixture"], no_harm=True)
        fit.reason, fit.changes
        ```
    """
    if held_out is None:
        held_out = check.PROMISED_SEEDS if no_harm else HELD_OUT_SEEDS
    if held_out < 1:
        raise InputError(f"Tuning is scored on at least one held-out seed, not {held_out}.")
    search = Search(optimizer, steps, learning_rate, batch_size, progress, window, checkpoint)
    with working("Setting up the study", progress):
        cases = cases_of(study, filter, system, case, settings)
    free = free or _usual_free(cases, no_harm)
    loss = loss or _usual_loss(cases, free, no_harm)
    training = Training(free, loss, seeds, seed, search)
    usual = (penalty.TRAINING_SEEDS, penalty.STEPS) if no_harm else (TRAINING_SEEDS, STEPS)
    training = training.suited_to(cases.each, *usual)

    trained = _trained(cases, training, no_harm)
    (first, *others), fit = trained.entrants, trained.fit
    run = {
        "filter": cases.filter,
        "loss": "custom" if callable(loss) else loss,
        "seeds": training.seeds,
        "held_out": held_out,
        "seed": seed,
        "units": {name: x for case in cases.each for name, x in case.scenario.units.items()},
    }
    estimator = first.space.at(trained.z)
    return dataclasses.replace(
        fit,
        **_held_out_report(trained, cases.outline.duplicates, held_out, seed, progress),
        settings=cases.choices | run | training.search.settings(first.space) | fit.settings,
        filter=getattr(estimator, "filter", None),
        model=None if others else getattr(estimator, "model", None),
    )


def _usual_free(cases: Cases, no_harm: bool) -> Free:
    start = cases.each[0].estimator
    free = everything_tunable(start) if no_harm else start.free() or noise_scales(start)
    if not free:
        raise InputError(f"{cases.filter} has nothing to tune.")
    return free


def _usual_loss(cases: Cases, free: Free, no_harm: bool) -> str:
    start = cases.each[0].estimator
    weights = [leaf for leaf in Space(start, free).free if isinstance(leaf.range, Weights)]
    if any("filter" in find(start, leaf.name).path for leaf in weights):
        return "calibrated"
    return "error" if no_harm else cases.outline.loss


class _Trained(NamedTuple):
    entrants: list[Entrant]
    z: np.ndarray
    fit: Fit


def _trained(cases: Cases, training: Training, no_harm: bool) -> _Trained:
    search, objectives = training.search, training.objectives(cases.each)
    spaces = [objective.space for objective in objectives]
    as_factors(spaces, np.zeros(spaces[0].size))  # refuses what the cases cannot share
    whole = [TrialLoss(case.scenario, training.loss) for case in cases.each]
    entrants = list(map(Entrant, (case.label for case in cases.each), whole, spaces))

    goal = Joint(objectives)
    if no_harm and not (search.window or goal.is_stochastic):  # the penalty needs whole trials
        goal = penalty.guarded(objectives, whole)
    outcome = descend(goal, search)
    if not no_harm:
        errors = _standard_errors(objectives, outcome.z, training)
        fit = dataclasses.replace(outcome.fit(spaces), standard_errors=errors)
        return _Trained(entrants, outcome.z, fit)

    verdict = repair.harmless(entrants, outcome.z, training.seed, search.progress)
    outcome = outcome._replace(z=verdict.z, reason=f"{outcome.reason}; {verdict.described()}")
    settings = {"no_harm": "tuned" if verdict.z.any() else "start"}
    fit = dataclasses.replace(outcome.fit(spaces), settings=settings)
    return _Trained(entrants, verdict.z, fit)


def _standard_errors(objectives: list[Objective], z: np.ndarray, training: Training) -> dict:
    is_likelihood = isinstance(training.loss, str) and training.loss in losses.LIKELIHOODS
    if not is_likelihood or len(objectives) > 1 or training.search.window:
        return {}
    return standard_errors(objectives[0], z, samples=objectives[0].records.y.shape[1])


def _held_out_report(
    trained: _Trained, duplicates: Sequence[str], seeds: int, seed: int, progress: bool
) -> dict[str, Any]:
    """The changes, and the mean loss. One case alone also has its entries as in a comparison."""
    points = {"before": np.zeros_like(trained.z), "after": trained.z}
    found, losses_by_case = [], []
    with progress_bar("Scoring", len(trained.entrants), progress) as advance:
        for case in trained.entrants:
            scores = {
                when: case.scores(z, seeds, seed, Purpose.HELD_OUT) for when, z in points.items()
            }
            found += changes(case.label, **scores)
            losses_by_case.append({when: x._replace(rmse={}) for when, x in scores.items()})
            advance(case.label)
    give_notice(change for change in found if change.quantity not in duplicates)

    pooled = joined(losses_by_case)
    held_out = {when: pooled[when].summary() for when in points}
    if len(trained.entrants) == 1:
        both = {when: case.space.at(z) for when, z in points.items()}
        board = score(case.loss.scenario, both, seeds, seed, Purpose.HELD_OUT, progress=progress)
        held_out = {when: x | board.standings[when].tally.summary() for when, x in held_out.items()}
    return {"held_out": held_out, "changes": [change._asdict() for change in found]}
