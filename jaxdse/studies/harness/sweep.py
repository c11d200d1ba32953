"""Score filters over a grid of their own parameters and the scenario's."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdse._errors import InputError, notify
from jaxdse._files import plain
from jaxdse._progress import progress_bar
from jaxdse.filters.core.noise import structured
from jaxdse.montecarlo import grids
from jaxdse.studies.harness.contenders import Entries
from jaxdse.studies.harness.estimators import Estimator, with_forms
from jaxdse.studies.harness.lineup import Lineup, line_up, with_setting
from jaxdse.studies.harness.outline import outline
from jaxdse.studies.harness.results.sweep import Sweep
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.seeding import Purpose, trials
from jaxdse.studies.harness.sweep_cells import Cell, Contest, scored_in_batches
from jaxdse.studies.harness.sweep_journal import cell_key, file_digests, resumed
from jaxdse.tuning.leaves import leaves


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
    grid = grids.cells(over)
    cells, lineup = _cells(study, filters, fixed, grid)

    identity = {
        "study": lineup.choices["study"],
        "axes": sorted(over),
        "seeds": seeds,
        "seed": seed,
    }
    identity |= {name: value for name, value in fixed.items() if name not in over}
    identity |= file_digests(value for given in (fixed, *grid) for value in given.values())
    stored = resumed(journal, Sweep(plain(identity), dict(lineup.scenario.units), cells=[]))
    done = {cell_key(entry): entry for entry in stored.cells}
    pending = [cell for cell in cells if cell_key(cell.heading) not in done]
    if len(pending) < len(cells):
        notify(f"{len(cells) - len(pending)} of {len(cells)} cells are taken from {journal}.")

    with progress_bar("Sweeping", len(pending), progress) as advance:
        for finished in scored_in_batches(pending, seeds, seed):
            done |= {cell_key(entry): entry for entry in finished}
            if journal is not None and jax.process_index() == 0:
                dataclasses.replace(stored, cells=list(done.values())).save(journal)
            advance(by=len(finished))
    return dataclasses.replace(stored, cells=[done[cell_key(cell.heading)] for cell in cells])


def _cells(
    study: str | Scenario,
    filters: Entries | None,
    fixed: dict[str, Any],
    grid: list[dict[str, Any]],
) -> tuple[list[Cell], Lineup]:
    """A cell for each filter at each point of the grid, and the last point's line-up."""
    scenario_axes = {"system", "case"}
    prior = None  # The bundled studies' priors are not vague, and looking costs a compilation.
    if isinstance(study, str):
        scenario_axes |= outline(study).settings.keys()
    else:
        prior = trials(study, 0, Purpose.SCORING, np.arange(1)).prior

    @functools.cache
    def lineup_at(values: tuple[tuple[str, Any], ...]) -> Lineup:
        given = fixed | dict(values)
        return line_up(study, filters, given.pop("system"), given.pop("case"), given)

    cells = []
    for values in grid:
        lineup = lineup_at(tuple((axis, values[axis]) for axis in values if axis in scenario_axes))
        estimators = lineup.estimators
        for axis in values.keys() - scenario_axes:
            estimators = with_setting(estimators, axis, values[axis], lineup.outline)
        for name, estimator in estimators.items():
            heading = {"filter": name, "values": values, "parameters": _parameters(estimator)}
            if prior is not None:
                estimator = with_forms(estimator, prior)
            cells.append(Cell(heading, Contest(lineup.scenario, structured(estimator))))
    return cells, lineup


def _parameters(estimator: Estimator) -> dict[str, float]:
    """Its own tunable numbers, by their full names."""
    own = [leaf for leaf in leaves(estimator) if "range" in leaf.metadata]
    return plain({leaf.full_name: leaf.value for leaf in own if leaf.value.ndim == 0})
