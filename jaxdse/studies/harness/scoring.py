"""Run estimators over many seeds, a chunk at a time, and keep only running statistics."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdse._errors import notify
from jaxdse._progress import progress_bar
from jaxdse.accelerate.compiling import compile_all
from jaxdse.accelerate.memory import trim
from jaxdse.accelerate.seeds import map_seeds
from jaxdse.filters.closures.snapshot import Current
from jaxdse.filters.core.noise import structured
from jaxdse.montecarlo.tally import Tally
from jaxdse.studies.harness.estimators import Estimator, Trial, with_forms
from jaxdse.studies.harness.judging import Curves, Example, Judgement, judge
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.seeding import Chunk, Purpose, chunks, trials

MEMORY = 256  # MiB for one chunk's trials and results


@dataclasses.dataclass
class Standing:
    """One estimator's statistics so far, and its run on the first seed."""

    example: Example
    summed_curves: Curves
    tally: Tally = dataclasses.field(default_factory=Tally)

    @classmethod
    def starting_with(cls, chunk: Judgement) -> "Standing":
        return cls(chunk.example, jax.tree.map(lambda _: 0, chunk.curves))

    def add(self, chunk: Judgement) -> None:
        def added(total: np.ndarray, by_seed: np.ndarray) -> np.ndarray:
            return total + by_seed[chunk.held].sum(axis=0)

        self.tally.add(chunk.scores, np.asarray(chunk.held))
        with np.errstate(over="ignore", invalid="ignore"):
            self.summed_curves = jax.tree.map(added, self.summed_curves, chunk.curves)

    @property
    def curves(self) -> Curves:
        """The means over the seeds that held."""
        held = self.tally.held or np.nan
        return jax.tree.map(lambda total: total / held, self.summed_curves)


class Scoreboard(NamedTuple):
    """The outcome of `score`.

    Attributes:
        standings: By estimator.
        differences: For each pair (a, b), b's errors less a's on the same seeds.
        first_trial: The one that the examples ran on.
    """

    standings: dict[str, Standing]
    differences: dict[tuple[str, str], Tally]
    first_trial: Trial


def score(
    scenario: Scenario,
    estimators: Mapping[str, Estimator],
    seeds: int,
    seed: int,
    purpose: Purpose = Purpose.SCORING,
    memory: float = MEMORY,
    progress: bool = True,
) -> Scoreboard:
    standings: dict[str, Standing] = {}
    differences = {pair: Tally() for pair in itertools.combinations(estimators, 2)}
    first_trial = None
    failed_simulations = 0
    with progress_bar("Filtering", seeds * len(estimators), progress) as advance:
        for chunk in chunks(scenario, seeds, memory):
            batch = trials(scenario, seed, purpose, chunk.indices, runs=seeds)
            first, has_no_truth = _inspect(batch)
            failed_simulations += int(np.asarray(has_no_truth)[: chunk.used].sum())
            if first_trial is None:
                first_trial = first
                judges = {name: _judge_of(scenario, x, first) for name, x in estimators.items()}
                compile_all(_calls(judges, batch, seeds, advance))

            judged = {}
            for name, judge_trial in judges.items():
                advance(name, 0)
                judged[name] = _judge_chunk(judge_trial, batch, chunk, seeds)
                standings.setdefault(name, Standing.starting_with(judged[name])).add(judged[name])
                judged[name] = judged[name]._replace(curves=None)  # the pairs need only scores
                advance(name, chunk.used)
            for (a, b), tally in differences.items():
                tally.add(_differences(judged[a], judged[b]), judged[a].held & judged[b].held)
            del batch  # before the next one is made
    if failed_simulations:
        notify(
            f"The simulation itself failed on {failed_simulations} seeds. Every filter counts "
            "them as diverged."
        )
    assert first_trial is not None
    return Scoreboard(standings, differences, first_trial)


def _judge_of(scenario: Scenario, estimator: Estimator, trial: Trial) -> Current:
    return Current(eqx.Partial(judge, scenario, structured(with_forms(estimator, trial.prior))))


def _calls(judges: dict[str, Current], batch: Trial, runs: int, advance: Callable) -> Iterator:
    for name, judge_trial in judges.items():
        advance(f"compiling {name}", 0)
        yield _judge_batch, (judge_trial, batch, runs)


def _judge_chunk(judge_trial: Current, batch: Trial, chunk: Chunk, runs: int) -> Any:
    """A `Judgement` on the host, with a row for each seed that counts and the first's example."""
    trim()
    by_seed, example = jax.device_get(_judge_batch(judge_trial, batch, runs))
    return jax.tree.map(lambda x: x[: chunk.used], by_seed)._replace(example=example)


@eqx.filter_jit
def _judge_batch(judge_trial: Current, batch: Trial, runs: int) -> tuple[Judgement, Example]:
    judged = map_seeds(judge_trial, batch, runs=runs)
    return judged._replace(example=None), _first(judged.example)


def _first(batch: Any) -> Any:
    return jax.tree.map(lambda x: x[0], batch)


@jax.jit
def _inspect(batch: Trial) -> tuple[Trial, Bool[Array, " B"]]:
    """The first trial, and which have no true state."""
    states = jnp.zeros(len(batch.y)) if batch.state is None else batch.state
    return _first(batch), ~jnp.isfinite(states.reshape(len(batch.y), -1)).all(axis=1)


def _differences(a: Judgement, b: Judgement) -> dict[str, dict[str, np.ndarray]]:
    """b's errors less a's, in the quantities that both estimate."""

    def in_metric(of_a: dict, of_b: dict) -> dict[str, np.ndarray]:
        return {name: of_b[name] - of_a[name] for name in of_a if name in of_b}

    with np.errstate(invalid="ignore"):
        return {metric: in_metric(a.scores[metric], b.scores[metric]) for metric in ("rmse", "mae")}
