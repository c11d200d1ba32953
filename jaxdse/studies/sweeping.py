"""Score filters over a grid of their own parameters and the scenario's."""

import collections
import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxdse._errors import InputError, notify
from jaxdse._files import plain
from jaxdse._progress import progress_bar
from jaxdse.filters.noise import structured
from jaxdse.filters.snapshot import Snapshot
from jaxdse.montecarlo import grids
from jaxdse.montecarlo.tally import Tally
from jaxdse.numerics.seeds import map_seeds
from jaxdse.studies import scoring
from jaxdse.studies.contenders import Entries
from jaxdse.studies.estimators import with_forms
from jaxdse.studies.lineup import Lineup, line_up, with_setting
from jaxdse.studies.outline import outline
from jaxdse.studies.scenarios import Scenario
from jaxdse.studies.swept import Sweep
from jaxdse.tuning.leaves import leaves

_RUNS_AT_ONCE = 2048  # between two savings, unless one cell has more seeds than this
_CELLS_AT_ONCE = 16


def sweep(
    study: str | Scenario,
    over: Mapping[str, Sequence[Any]],
    filters: Entries | None = None,
    *,
    system: str | Path | None = None,
    case: str | None = None,
    settings: Mapping[str, Any] | None = None,
    seeds: int = 20,
    seed: int = 0,
    journal: str | Path | None = None,
    progress: bool = True,
) -> Sweep:
    """Score filters in every cell of a grid, on the same seeds as `compare`.

    Cells that differ only in numbers go through one compiled batch.

    Args:
        study: As in `compare`, and so are the arguments that are not listed here.
        over: The values of each axis. An axis is anything in `settings`, or "system" or "case".
        journal: A file that gets each cell as it is finished. If it exists, its cells are kept,
            so the same call resumes a sweep that was killed, and a wider grid extends one.

    Example:
        ```python
        over = {"fading_mean": [0.3, 0.5, 0.7], "true_mean": [0.5, 0.8]}
        studies.sweep("fading", over, ["ftekf"]).tidy()
        ```
    """
    if seeds < 1:
        raise InputError(f"The seeds must be positive, not {seeds}.")
    fixed = {"system": system, "case": case, **(settings or {})}
    problems, lineup = _problems(study, filters, fixed, grid := grids.cells(over))
    identity = {
        "study": lineup.choices["study"],
        "axes": sorted(over),
        "seeds": seeds,
        "seed": seed,
    }
    identity |= {name: value for name, value in fixed.items() if name not in over}
    identity |= _contents([*fixed.values(), *(x for cell in grid for x in cell.values())])
    result = _resumed(journal, Sweep(plain(identity), dict(lineup.scenario.units), []))
    done = {_key(cell): cell for cell in result.cells}
    pending = [problem for problem in problems if _key(problem[0]) not in done]
    if kept := len(problems) - len(pending):
        notify(f"{kept} of {len(problems)} cells are taken from {journal}.")
    with progress_bar("Sweeping", len(pending), progress) as advance:
        for finished in _batches(pending, seeds, seed):
            done |= {_key(cell): cell for cell in finished}
            if journal is not None and jax.process_index() == 0:
                dataclasses.replace(result, cells=list(done.values())).save(journal)
            advance(by=len(finished))
    return dataclasses.replace(result, cells=[done[_key(cell)] for cell, _ in problems])


def _problems(
    study: str | Scenario,
    filters: Entries | None,
    fixed: dict[str, Any],
    grid: list[dict[str, Any]],
) -> tuple[list[tuple[dict, PyTree]], Lineup]:
    """Each cell's heading, with its scenario and estimator."""
    of_scenario = {"system", "case", *(outline(study).settings if isinstance(study, str) else ())}

    @functools.cache
    def lineup_at(values: tuple) -> Lineup:
        given = fixed | dict(values)
        return line_up(study, filters, given.pop("system"), given.pop("case"), given)

    # The bundled studies' priors are not vague, and looking at one costs a compilation.
    prior = (
        None
        if isinstance(study, str)
        else scoring.trials(study, 0, scoring.SCORING, np.arange(1)).prior
    )
    problems = []
    for values in grid:
        lineup = lineup_at(tuple(item for item in values.items() if item[0] in of_scenario))
        estimators = lineup.estimators
        for name in values.keys() - of_scenario:
            estimators = with_setting(estimators, name, values[name], lineup.outline)
        for name, estimator in estimators.items():
            own = [leaf for leaf in leaves(estimator) if "range" in leaf.metadata]
            parameters = {".".join(leaf.path): leaf.value for leaf in own if not leaf.value.ndim}
            heading = {"filter": name, "values": values, "parameters": plain(parameters)}
            estimator = estimator if prior is None else with_forms(estimator, prior)
            problems.append((heading, (lineup.scenario, structured(estimator))))
    return problems, lineup


def _key(cell: dict[str, Any]) -> str:
    """A filter that was edited under the same name is another cell, if its parameters show it."""
    identity = [cell["filter"], cell["values"], cell["parameters"]]
    rounded = jax.tree.map(lambda x: x if isinstance(x, str) else f"{x:.12g}", identity)
    return json.dumps(rounded, sort_keys=True)


def _contents(values: list[Any]) -> dict[str, str]:
    """A digest of each file that a setting names, so that an edited one is another sweep."""
    digests = {}
    for path in {Path(x) for x in values if isinstance(x, str | Path) and Path(x).is_file()}:
        with path.open("rb") as file:
            digests[f"content of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return digests


def _resumed(journal: str | Path | None, fresh: Sweep) -> Sweep:
    if journal is None or not Path(journal).exists():
        return fresh
    stored = Sweep.load(journal)
    for name in {**stored.settings, **fresh.settings}:
        if (then := stored.settings.get(name)) != (now := fresh.settings.get(name)):
            raise InputError(
                f"{journal} holds another sweep: its {name} is {then!r}, not {now!r}. "
                "Write this one elsewhere."
            )
    return stored


@eqx.filter_jit
def _scores(
    stack: PyTree, shared: PyTree, seed: ArrayLike, pairs: PyTree, runs: int, snapshot: Snapshot
) -> tuple:
    def one(pair: tuple[Array, Array]) -> tuple:
        scenario, estimator = grids.pick(stack, shared, pair[0])
        trial = scenario.trial(scoring.trial_key(seed, scoring.SCORING, pair[1]))
        judged = scoring.judge(scenario, estimator, trial)
        return judged["scores"], judged["held"]

    with snapshot.restored():
        return map_seeds(one, pairs, runs=runs)


def _batches(pending: list[tuple[dict, PyTree]], seeds: int, seed: int) -> Iterator[list[dict]]:
    """Finished cells, a batch at a time."""
    alike = collections.defaultdict(list)
    for heading, problem in pending:
        alike[grids.signature(problem)].append((heading, problem))
    chunk = math.ceil(seeds / math.ceil(seeds / _RUNS_AT_ONCE))
    for members in alike.values():
        headings, problems = zip(*members, strict=True)
        stack, shared = jax.tree.map(
            lambda x: jax.device_put(x) if eqx.is_array(x) else x, grids.stacked(problems)
        )
        snapshot = Snapshot(problems[0])
        most = min(_CELLS_AT_ONCE, _RUNS_AT_ONCE // chunk)
        width = math.ceil(len(members) / math.ceil(len(members) / most))
        for first in range(0, len(members), width):
            tallies = [Tally() for _ in headings[first : first + width]]
            which = np.minimum(first + np.arange(width), len(members) - 1).repeat(chunk)
            for start in range(0, seeds, chunk):
                pairs = which, np.tile(np.arange(start, start + chunk, dtype=np.uint32), width)
                scores, held = jax.device_get(
                    _scores(
                        stack, shared, scoring.as_seed(seed), pairs, len(members) * seeds, snapshot
                    )
                )
                for k, tally in enumerate(tallies):
                    rows = slice(k * chunk, k * chunk + min(chunk, seeds - start))
                    tally.add(jax.tree.map(lambda x, rows=rows: x[rows], scores), held[rows])
            pairs_done = zip(headings[first:], tallies, strict=False)
            yield [heading | {"scores": plain(tally.summary())} for heading, tally in pairs_done]
