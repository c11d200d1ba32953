"""Run estimators over many seeds, a chunk at a time, and keep only running statistics."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jaxdse._errors import InputError, notify
from jaxdse._progress import progress_bar
from jaxdse.filters.noise import structured
from jaxdse.filters.snapshot import Current
from jaxdse.montecarlo.tally import Tally
from jaxdse.numerics.memory import frugally
from jaxdse.numerics.seeds import map_seeds
from jaxdse.studies.estimators import Estimator, Trial, with_forms
from jaxdse.studies.scenarios import Scenario

MEMORY = 256  # MiB for one chunk's trials and results
# No two purposes share a trial, whatever their seeds.
SCORING, TRAINING, HELD_OUT = range(3)
_KEEP = ("mean", "cov", "nis", "innovation", "innovation_var", "diagnostics")


def trial_key(seed: ArrayLike, stream: ArrayLike, index: ArrayLike) -> PRNGKeyArray:
    """Each trial has its own key, so its data depend neither on the chunk nor on the device."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), stream), index)


def as_seed(seed: int) -> np.ndarray:
    if not 0 <= seed < 2**32:
        raise InputError(f"The seed must be from 0 to {2**32 - 1}, not {seed}.")
    return np.array(seed, np.uint32)


@eqx.filter_jit
def _trials(
    trial: Current, seed: ArrayLike, stream: ArrayLike, indices: Int[ArrayLike, " B"], runs: int
) -> Trial:
    return map_seeds(lambda k: trial(trial_key(seed, stream, k)), indices, runs=runs)


def trials(scenario: Scenario, seed: int, stream: int, indices: np.ndarray, runs: int = 1) -> Trial:
    return _trials(
        Current(scenario.trial), as_seed(seed), np.uint32(stream), indices.astype(np.uint32), runs
    )


def judge(scenario: Scenario, estimator: Estimator, trial: Trial) -> dict[str, Any]:
    """One run's scores, whether it held, its errors step by step, and what a figure needs."""
    out = estimator(trial, _KEEP)
    scores, nees = scenario.scores(out, trial), scenario.nees(out, trial)
    held = out.status.ok.all() & jnp.isfinite(sum(jax.tree.leaves(scores["rmse"])))
    errors = scenario.errors(out, trial)
    return {
        "scores": scores | {"nees": None if nees is None else scenario.scored(nees).mean()},
        "held": held,
        "curves": {
            "mse": {name: jnp.mean(e**2, axis=1) for name, e in errors.items()},
            "nees": nees,
            "nis": out.nis,
            "channels": jnp.sum(~jnp.isnan(trial.y), axis=-1),
        },
        "example": {
            "mean": scenario.estimates(out, trial),
            "sd": scenario.deviations(out, trial),
            "innovation": None
            if out.innovation is None
            else out.innovation / jnp.sqrt(out.innovation_var),
            "diagnostics": out.diagnostics or {},
        },
    }


@eqx.filter_jit
def _judged(judge: Current, batch: Trial, runs: int) -> dict[str, Any]:
    judged = map_seeds(judge, batch, runs=runs)
    return judged | {"example": jax.tree.map(lambda x: x[0], judged["example"])}


@dataclasses.dataclass
class Standing:
    """One estimator's statistics so far, and its run on the first seed."""

    tally: Tally = dataclasses.field(default_factory=Tally)
    sums: PyTree = None
    example: PyTree = None

    def add(self, judged: dict[str, Any], count: int) -> None:
        held = judged["held"][:count]
        self.tally.add(jax.tree.map(lambda x: x[:count], judged["scores"]), held)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = jax.tree.map(lambda x: x[:count][held].sum(axis=0), judged["curves"])
        self.sums = sums if self.sums is None else jax.tree.map(np.add, self.sums, sums)
        self.example = self.example or judged["example"]

    @property
    def curves(self) -> PyTree:
        """The means over the seeds that held, at each step."""
        held = self.tally.diverged.count - self.tally.diverged.mean
        return jax.tree.map(lambda x: x / (held or np.nan), self.sums)


def chunks(
    scenario: Scenario, seeds: int, memory: float, copies: int = 1
) -> Iterator[tuple[np.ndarray, int]]:
    """Indices, all of one length so that one compilation serves, and how many of them count."""
    if seeds < 1 or not memory > 0:
        raise InputError(f"The seeds and the memory must be positive, not {seeds} and {memory}.")
    shapes = eqx.filter_eval_shape(
        _trials, Current(scenario.trial), *np.zeros(2, np.uint32), np.zeros(1, np.uint32), 1
    )
    # A run's results take about three times the room of its data.
    each = (1 + 3 * copies) * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    most = max(jax.device_count(), int(memory * 2**20 // each))
    size = math.ceil(seeds / math.ceil(seeds / most))
    for first in range(0, seeds, size):
        yield first + np.arange(size), min(size, seeds - first)


def score(
    scenario: Scenario,
    estimators: Mapping[str, Estimator],
    seeds: int,
    seed: int,
    stream: int = SCORING,
    memory: float = MEMORY,
    progress: bool = True,
) -> tuple[dict[str, Standing], dict[tuple[str, str], Tally], Trial]:
    """Each estimator's standing, each pair's differences on the same seeds, and the first trial."""
    standings = {name: Standing() for name in estimators}
    pairs = {pair: Tally() for pair in itertools.combinations(estimators, 2)}
    first, broken = None, 0
    with progress_bar("Filtering", seeds * len(estimators), progress) as advance:
        for indices, count in chunks(scenario, seeds, memory):
            batch = trials(scenario, seed, stream, indices, seeds)
            first = first or _first(batch)
            scored, broken = {}, broken + int(np.asarray(_has_no_truth(batch))[:count].sum())
            for name, estimator in estimators.items():
                advance(name, 0)
                estimator = structured(with_forms(estimator, first.prior))
                arguments = Current(eqx.Partial(judge, scenario, estimator)), batch, seeds
                judged = jax.device_get(frugally(_judged, *arguments, is_first=indices[0] == 0))
                standings[name].add(judged, count)
                scored[name] = jax.tree.map(
                    lambda x, n=count: x[:n], (judged["scores"], judged["held"])
                )
                advance(name, count)
            for (a, b), tally in pairs.items():
                tally.add(_differences(scored[a][0], scored[b][0]), scored[a][1] & scored[b][1])
            del batch, arguments  # before the next one is made
    if broken:
        notify(
            f"The simulation itself failed on {broken} seeds. Every filter counts them as diverged."
        )
    assert first is not None
    return standings, pairs, first


@jax.jit
def _first(batch: Trial) -> Trial:
    return jax.tree.map(lambda x: x[0], batch)


@jax.jit
def _has_no_truth(batch: Trial) -> Array:
    if batch.state is None:
        return jnp.zeros(len(batch.y), bool)
    return ~jnp.isfinite(batch.state.reshape(len(batch.y), -1)).all(axis=1)


def _differences(a: dict, b: dict) -> dict:
    with np.errstate(invalid="ignore"):
        return {
            metric: {
                name: b[metric][name] - x for name, x in a[metric].items() if name in b[metric]
            }
            for metric in ("rmse", "mae")
        }
