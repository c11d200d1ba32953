"""Scoring the cells of a sweep: those that differ only in numbers share one compilation."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Int, PyTree

from jaxdse._files import plain
from jaxdse.accelerate.seeds import map_seeds
from jaxdse.filters.closures.snapshot import Snapshot
from jaxdse.montecarlo import grids
from jaxdse.montecarlo.tally import Tally
from jaxdse.studies.harness.estimators import Estimator
from jaxdse.studies.harness.judging import judge
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.seeding import Purpose, as_seed, even_share, trial_key

_RUNS_AT_ONCE = 2048  # between two savings, unless one cell has more seeds than this
_CELLS_AT_ONCE = 16


class Contest(NamedTuple):
    scenario: Scenario
    estimator: Estimator


class Cell(NamedTuple):
    """`heading` is the cell's entry in sweep.json, but for its scores."""

    heading: dict[str, Any]
    contest: Contest


class _Stack(NamedTuple):
    """Contests that differ only in numbers: the arrays that differ, stacked, and the rest."""

    differing: PyTree
    shared: PyTree
    snapshot: Snapshot


class _Runs(NamedTuple):
    """For each run, its place in the stack and the index of its trial."""

    cell: Int[ArrayLike, " B"]
    trial: Int[ArrayLike, " B"]


def scored_in_batches(cells: list[Cell], seeds: int, seed: int) -> Iterator[list[dict[str, Any]]]:
    """The cells' entries with their scores, a batch at a time."""
    alike = collections.defaultdict(list)
    for cell in cells:
        alike[grids.signature(cell.contest)].append(cell)
    for group in alike.values():
        yield from _scored_alike(group, seeds, seed)


def _scored_alike(cells: list[Cell], seeds: int, seed: int) -> Iterator[list[dict[str, Any]]]:
    stack = _stacked([cell.contest for cell in cells])
    seeds_at_once = even_share(seeds, most=_RUNS_AT_ONCE)
    width = even_share(len(cells), most=min(_CELLS_AT_ONCE, _RUNS_AT_ONCE // seeds_at_once))

    for first_cell in range(0, len(cells), width):
        batch = cells[first_cell : first_cell + width]
        tallies = [Tally() for _ in batch]
        # The last batch repeats its last cell, so that it needs no compilation of its own.
        places = np.minimum(first_cell + np.arange(width), len(cells) - 1)
        for first_seed in range(0, seeds, seeds_at_once):
            indices = np.arange(first_seed, first_seed + seeds_at_once, dtype=np.uint32)
            runs = _Runs(places.repeat(seeds_at_once), np.tile(indices, width))
            scores, held = jax.device_get(_scores(stack, as_seed(seed), runs, len(cells) * seeds))
            used = min(seeds_at_once, seeds - first_seed)
            for place, tally in enumerate(tallies):
                rows = place * seeds_at_once + np.arange(used)
                tally.add(jax.tree.map(lambda x, rows=rows: x[rows], scores), held[rows])
        yield [
            cell.heading | {"scores": plain(tally.summary())}
            for cell, tally in zip(batch, tallies, strict=True)
        ]


def _stacked(contests: list[Contest]) -> _Stack:
    def on_device(leaf: Any) -> Any:
        return jax.device_put(leaf) if eqx.is_array(leaf) else leaf

    differing, shared = jax.tree.map(on_device, grids.stacked(contests))
    return _Stack(differing, shared, Snapshot(contests[0]))


@eqx.filter_jit
def _scores(stack: _Stack, seed: ArrayLike, runs: _Runs, total: int) -> tuple[PyTree, PyTree]:
    def one(run: _Runs) -> tuple[PyTree, PyTree]:
        scenario, estimator = grids.pick(stack.differing, stack.shared, run.cell)
        trial = scenario.trial(trial_key(seed, np.uint32(Purpose.SCORING), run.trial))
        judgement = judge(scenario, estimator, trial)
        return judgement.scores, judgement.held

    with stack.snapshot.restored():
        return map_seeds(one, runs, runs=total)
