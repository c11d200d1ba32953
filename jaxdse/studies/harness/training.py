"""The trials that an estimator is tuned on: a fixed few, or fresh ones at each step."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxdse._errors import InputError
from jaxdse._progress import working
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.noise import varying_noise
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial, with_forms
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.seeding import Purpose, Simulator, simulator
from jaxdse.studies.harness.trial_losses import Loss, TrialLoss
from jaxdse.tuning.minimise import Minimum, descend
from jaxdse.tuning.objective import (
    Draw,
    Objective,
    count_records,
    drawing_from,
    for_each,
    joined,
    rows,
)
from jaxdse.tuning.search import NETWORK_BATCH, Search
from jaxdse.tuning.space import Free, Space, with_ranges
from jaxdse.tuning.windows import Windows

TRAINING_SEEDS = 8
STEPS = 60
_VALIDATION = 256  # records, shared among the cases


class Case(NamedTuple):
    """One of the scenarios that are tuned on together, with the estimator on its model."""

    label: str
    scenario: Scenario
    estimator: Estimator


@dataclasses.dataclass(frozen=True)
class Training:
    """How to tune. `seeds` is for each case, and None gives a network fresh trials at each step."""

    free: Free
    loss: Loss
    seeds: int | None
    seed: int
    search: Search

    def __post_init__(self) -> None:
        if self.seeds is not None and self.seeds < 1:
            raise InputError(f"Tuning needs at least one training seed, not {self.seeds}.")

    def suited_to(
        self, cases: Sequence[Case], usual_seeds: int = TRAINING_SEEDS, usual_steps: int = STEPS
    ) -> "Training":
        """With the defaults for what is free, and the ranges that the estimator gives it."""
        _, scenario, estimator = cases[0]
        TrialLoss(scenario, self.loss)  # refuses an unknown loss before anything is simulated
        usual_ranges = estimator.free()
        free = {name: x or usual_ranges.get(name) for name, x in with_ranges(self.free).items()}
        scenario.check_tuning(estimator, free, "custom" if callable(self.loss) else self.loss)
        space = Space(estimator, free)
        samples = min(len(case.scenario.time) for case in cases)
        search = self.search.suited_to(
            space, samples, usual_steps, _against_windows(cases, self.loss)
        )
        seeds = self.seeds or (None if search.trains_network(space) else usual_seeds)
        search = dataclasses.replace(search, stops_early=seeds is not None)
        return Training(free, self.loss, seeds, self.seed, search)

    def objectives(self, cases: Sequence[Case]) -> list[Objective]:
        with working("Simulating", self.search.progress):
            return [self._objective(case, place, len(cases)) for place, case in enumerate(cases)]

    def _objective(self, case: Case, place: int, cases: int) -> Objective:
        source = _Source(case, simulator(case.scenario, self.seed), self.search.window)
        calls = self.search.calls(cases)
        judging, size, draw = self._supply(source, place, cases, calls)
        loss = TrialLoss(case.scenario, self.loss, is_window=bool(self.search.window))
        space = Space(with_forms(case.estimator, judging.prior), self.free)
        return Objective(loss, space, judging, size, calls, draw)

    def _supply(self, source: "_Source", place: int, cases: int, calls: int) -> "_Supply":
        """No two cases share a training trial's random numbers."""

        def validation(size: int) -> Trial:
            batches = range(math.ceil(_VALIDATION / cases / size))
            return joined([source.batch(Purpose.VALIDATION, k, size, calls) for k in batches])

        def fresh(size: int, step: int) -> Trial:
            return source.batch(Purpose.TRAINING, step * cases + place, size, calls)

        if self.seeds is None:
            size = self.search.batch_size or NETWORK_BATCH
            return _Supply(validation(size), size, functools.partial(fresh, size))
        fixed = source.records(Purpose.TRAINING, place * self.seeds + np.arange(self.seeds))
        size = self.search.batch_of(count_records(fixed))
        if self.search.trains_network(Space(source.case.estimator, self.free)):
            return _Supply(validation(size), size, drawing_from(fixed, size))
        return _Supply(fixed, size, None)


class _Supply(NamedTuple):
    """The records that judge a point, and the steps' batches if they come from elsewhere."""

    judging: Trial
    batch_size: int
    draw: Draw | None


def _against_windows(cases: Sequence[Case], loss: Loss) -> str | None:
    for _, scenario, estimator in cases:
        if not isinstance(estimator, Filtering):
            return f"{type(estimator).__name__} cannot start within a trial"
        if varying := varying_noise(estimator.model):
            return f"{next(iter(varying))} is given for each step"
        kind = type(scenario)
        has_own_errors = (kind.error_loss, kind.errors) != (Scenario.error_loss, Scenario.errors)
        if has_own_errors and loss in ("error", "calibrated"):
            return f"{kind.__name__} scores whole trials in its own way"
    return None


class _Source(NamedTuple):
    """A case's trials, or their windows."""

    case: Case
    simulate: Simulator
    window: int | None

    def records(self, purpose: Purpose, indices: np.ndarray, calls: int = 1) -> Trial:
        batch = self.simulate(purpose, indices, calls * len(indices))
        return _in_windows(self.case.estimator, batch, self.window) if self.window else batch

    def batch(self, purpose: Purpose, number: int, size: int, calls: int = 1) -> Trial:
        """So many records, from as few trials as hold them. Each number has trials of its own."""
        samples = len(self.case.scenario.time)
        count = math.ceil(size / math.ceil(samples / (self.window or samples)))
        records = self.records(purpose, number * count + np.arange(count), calls)
        if count_records(records) == size:
            return records
        return rows(records, np.random.default_rng(number).permutation(len(records.y))[:size])


def _in_windows(estimator: Estimator, batch: Trial, length: int) -> Trial:
    windows = Windows.over(batch.y.shape[1], length)
    start = with_forms(estimator, batch.prior)
    priors = for_each(eqx.Partial(_beliefs_before, windows), start, batch)
    return Trial(windows.joined(priors), *windows.cut((batch.y, batch.u, batch.state, batch.truth)))


def _beliefs_before(windows: Windows, estimator: Estimator, trial: Trial) -> Gaussian:
    return windows.beliefs_before(trial.prior, estimator(trial, ("mean", "cov")))


def train(scenario: Scenario, estimator: Estimator, training: Training) -> Minimum:
    """The estimator at its best on one scenario."""
    cases = [Case("", scenario, estimator)]
    training = training.suited_to(cases)
    (objective,) = training.objectives(cases)
    outcome = descend(objective, training.search)
    return Minimum(objective.space.at(outcome.z), outcome.fit([objective.space]))
