"""Compare filters on the same seeds of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from jaxdse._errors import InputError, notify
from jaxdse.filters.snapshot import Current
from jaxdse.montecarlo.tally import Running, Tally
from jaxdse.studies import scoring, training
from jaxdse.studies.comparison import Comparison, Details, versions
from jaxdse.studies.contenders import Entries
from jaxdse.studies.estimators import Estimator
from jaxdse.studies.lineup import Lineup, line_up
from jaxdse.studies.scenarios import Scenario
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.leaves import find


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
    steps: int = training.STEPS,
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
    lineup = line_up(study, filters, system, case, settings, tuned)
    seeds = lineup.outline.seeds if seeds is None else seeds
    estimators, fits = (
        _tuned_alike(lineup, loss, steps, seed, progress) if tune else (lineup.estimators, {})
    )
    scenario = lineup.scenario
    standings, pairs, trial = scoring.score(
        scenario, estimators, seeds, seed, memory=memory, progress=progress
    )

    entries = {name: standing.tally.summary() for name, standing in standings.items()}
    for name, fit in fits.items():
        entries[name]["parameters"] = fit.parameters
    differences: dict[str, dict] = {name: {} for name in estimators}
    for (a, b), tally in pairs.items():
        differences[b][a], differences[a][b] = _intervals(tally, 1), _intervals(tally, -1)
    budget = {"loss": loss, "steps": steps, "seeds": training.TRAINING_SEEDS} if tune else None
    run: dict[str, Any] = {"seeds": seeds, "seed": seed, "tune": budget}
    run["tuned"] = tuned.parameters if isinstance(tuned, Fit) else tuned
    details = Details(
        scenario,
        jax.device_get(trial),
        jax.device_get(eqx.filter_jit(Current(scenario.truth))(trial)),
        {name: standing.example for name, standing in standings.items()},
        {name: standing.curves for name, standing in standings.items()},
    )
    return Comparison(
        lineup.choices | run, versions(), dict(scenario.units), entries, differences, details
    )


def _tuned_alike(
    lineup: Lineup, loss: str, steps: int, seed: int, progress: bool
) -> tuple[dict[str, Estimator], dict[str, Fit]]:
    training.Objective(lineup.scenario, loss)  # refuses an unknown loss once, not for each filter
    if steps < 0:
        raise InputError(f"steps must be positive, not {steps}.")
    estimators, fits = dict(lineup.estimators), {}
    for name, start in lineup.estimators.items():
        free = training.noise_scales(start) | start.free()
        # A positive parameter cannot leave zero, which is no reason to fix the others.
        free = {key: chosen for key, chosen in free.items() if find(start, key).value.any()}
        try:
            if not free:
                raise InputError("It has nothing to tune.")
            estimators[name], fits[name] = training.train(
                lineup.scenario,
                start,
                free,
                loss,
                training.TRAINING_SEEDS,
                seed,
                steps=steps,
                progress=progress,
            )
        except InputError as error:
            notify(f"{name} is scored untuned. {error}")
    return estimators, fits


def _intervals(tally: Tally, sign: int) -> dict:
    def interval(running: Running) -> dict[str, float]:
        low, high = sorted(sign * end for end in running.interval())
        return {"mean": sign * running.mean, "low": low, "high": high}

    return jax.tree.map(interval, tally.scores)
