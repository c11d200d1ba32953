"""Compare filters on the same seeds of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from jaxdse._errors import InputError, notify
from jaxdse._progress import working
from jaxdse.filters.closures.snapshot import Current
from jaxdse.montecarlo.tally import Running, Tally
from jaxdse.studies.harness import scoring
from jaxdse.studies.harness.contenders import Entries
from jaxdse.studies.harness.estimators import everything_tunable
from jaxdse.studies.harness.lineup import Lineup, line_up
from jaxdse.studies.harness.results.comparison import Comparison, Details, versions
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.training import STEPS, TRAINING_SEEDS, Training, train
from jaxdse.studies.harness.trial_losses import TrialLoss
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.minimise import Minimum
from jaxdse.tuning.search import Search


def compare(
    study: str | Scenario,
    filters: Entries | None = None,
    *,
    system: str | Path | None = None,
    case: str | None = None,
    settings: Mapping[str, Any] | None = None,
    seeds: int | None = None,
    seed: int = 0,
    tuned: Fit | str | Path | None = None,
    tune: bool = False,
    loss: str = "error",
    steps: int = STEPS,
    memory: float = scoring.MEMORY,
    progress: bool = True,
) -> Comparison:
    """Score filters on the same seeds.

    Args:
        study: A study's name, or a `Scenario`.
        filters: Names of the study's filters, `"my_file.py:my_filter"`, or a mapping from your own
            names to such texts or to objects: a `Filter`, an `Update`, a `Model`, an `Estimator`,
            or a function of the scenario that returns one.
        system: A bundled system's name, or a path.
        case: One of the study's cases.
        settings: Values for the scenario's settings and for the filters' parameters. A parameter
            is set in every filter that has it, or as `"FILTER:NAME"` in one.
        seeds: How many trials.
        seed: Which family of trials. The k-th trial of a family is always the same.
        tuned: Parameters from an earlier `tune`.
        tune: First give every filter the same tuning, on other seeds: `steps` steps of Adam on
            `loss`, in its own parameters and a factor on each of Q and R.
        memory: MiB for the trials and results that are held at one time.
        progress: Show a progress bar on a terminal or in a notebook.

    Example:
        ```python
        result = studies.compare("fading", {"ekf": "ekf", "mine": dse.ftekf(0.45)}, seeds=50)
        result.table()
        ```
    """
    with working("Setting up the study", progress):
        lineup = line_up(study, filters, system, case, settings, tuned)
    if seeds is None:
        seeds = lineup.outline.seeds
    minima = (
        _tuned_alike(lineup, loss, seed, Search(steps=steps, progress=progress)) if tune else {}
    )
    estimators = lineup.estimators | {name: minimum.tree for name, minimum in minima.items()}
    board = scoring.score(
        lineup.scenario, estimators, seeds, seed, memory=memory, progress=progress
    )

    entries = {name: standing.tally.summary() for name, standing in board.standings.items()}
    for name, minimum in minima.items():
        entries[name]["parameters"] = minimum.fit.parameters
    run = {
        "seeds": seeds,
        "seed": seed,
        "tune": {"loss": loss, "steps": steps, "seeds": TRAINING_SEEDS} if tune else None,
        "tuned": tuned.parameters | tuned.factors if isinstance(tuned, Fit) else tuned,
    }
    return Comparison(
        settings=lineup.choices | run,
        versions=versions(),
        units=dict(lineup.scenario.units),
        filters=entries,
        differences=_differences(board),
        details=_details(lineup.scenario, board),
    )


def _tuned_alike(lineup: Lineup, loss: str, seed: int, search: Search) -> dict[str, Minimum]:
    """Those of the estimators that can be tuned, after the same tuning."""
    TrialLoss(lineup.scenario, loss)  # refuses an unknown loss once, not for each filter
    minima = {}
    for name, start in lineup.estimators.items():
        try:
            if not (free := everything_tunable(start)):
                raise InputError("It has nothing to tune.")
            training = Training(free, loss, TRAINING_SEEDS, seed, search)
            minima[name] = train(lineup.scenario, start, training)
        except InputError as error:
            notify(f"{name} is scored untuned. {error}")
    return minima


def _differences(board: scoring.Scoreboard) -> dict[str, dict[str, Any]]:
    """Every pair's, both ways round."""
    differences: dict[str, dict[str, Any]] = {name: {} for name in board.standings}
    for (a, b), tally in board.differences.items():
        differences[b][a] = _intervals(tally, sign=1)
        differences[a][b] = _intervals(tally, sign=-1)
    return differences


def _intervals(tally: Tally, sign: int) -> dict[str, Any]:
    def interval(running: Running) -> dict[str, float]:
        low, high = sorted(sign * end for end in running.interval())
        return {"mean": sign * running.mean, "low": low, "high": high}

    return jax.tree.map(interval, tally.scores)


def _details(scenario: Scenario, board: scoring.Scoreboard) -> Details:
    truth = eqx.filter_jit(Current(scenario.truth))(board.first_trial)
    return Details(
        scenario=scenario,
        trial=jax.device_get(board.first_trial),
        truth=jax.device_get(truth),
        examples={name: standing.example._asdict() for name, standing in board.standings.items()},
        curves={name: standing.curves._asdict() for name, standing in board.standings.items()},
    )
