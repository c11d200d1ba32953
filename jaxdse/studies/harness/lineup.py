"""From a user's choices to a scenario and the estimators that compete on it."""

import dataclasses
import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxdse._config import require_precision
from jaxdse._errors import InputError, notify, unknown
from jaxdse.grid.systems import SYSTEMS
from jaxdse.studies.harness.contenders import Entries, contenders
from jaxdse.studies.harness.estimators import Estimator
from jaxdse.studies.harness.outline import Outline, outline, package
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.tuning.fit import Fit, with_fit
from jaxdse.tuning.leaves import has, leaves, with_values

_MOST_NAMED = 8  # parameters in a message


@dataclasses.dataclass(frozen=True)
class Lineup:
    """`choices` says how it was made, for the result files."""

    outline: Outline
    scenario: Scenario
    estimators: dict[str, Estimator]
    choices: dict[str, Any]


def scenario(
    study: str, system: str | Path | None = None, case: str | None = None, **settings: Any
) -> Scenario:
    """One of the bundled studies' scenarios. `jaxdse list` shows the choices."""
    return _build(study, system, case, settings).scenario


class _Built(NamedTuple):
    scenario: Scenario
    choices: dict[str, Any]


def _build(
    study: str, system: str | Path | None, case: str | None, settings: Mapping[str, Any]
) -> _Built:
    require_precision()
    offer = outline(study)
    case = case or next(iter(offer.cases))
    if case not in offer.cases:
        raise unknown(f"case of {study}", case, offer.cases)
    system = str(system) if system else next(iter(offer.systems), None)
    if system and system.lower() in SYSTEMS:
        system = system.lower()
    settings = offer.read_settings(settings)
    built = importlib.import_module(f"{package(study)}.scenario").build(system, case, **settings)
    return _Built(built, {"study": study, "system": system, "case": case, "scenario": settings})


def line_up(
    study: str | Scenario,
    filters: Entries | None,
    system: str | Path | None,
    case: str | None,
    settings: Mapping[str, Any] | None,
    tuned: Fit | str | Path | None = None,
) -> Lineup:
    settings = dict(settings or {})
    if isinstance(study, Scenario):
        if system or case:
            raise InputError("A Scenario already has its system and its case.")
        offer = Outline(summary="", systems=(), cases={}, filters=tuple(study.estimators()))
        built, choices = _Built(study, {"study": type(study).__name__})
    else:
        offer = outline(study)
        own = {name: settings.pop(name) for name in offer.settings if name in settings}
        built, choices = _build(study, system, case, own)
    available = [name for name in offer.filters if name in built.estimators()]
    estimators = contenders(built, available if filters is None else filters)
    if tuned is not None:
        estimators = _with_tuned(estimators, tuned, choices)
    for name, value in settings.items():
        estimators = with_setting(estimators, name, value, offer)
    return Lineup(offer, built, estimators, choices | {"set": settings})


def with_setting(
    estimators: dict[str, Estimator], setting: str, value: Any, offer: Outline
) -> dict[str, Estimator]:
    """Set a parameter in every estimator that has it, or as `FILTER:NAME` in one."""
    only, _, name = setting.rpartition(":")
    reached = estimators
    if only:
        only = only if only in estimators else only.replace("_", "-")
        if only not in estimators:
            raise unknown("filter", only, estimators)
        reached = {only: estimators[only]}
    takers = [label for label, estimator in reached.items() if has(estimator, name)]
    if not takers:
        parameters = [leaf.path[-1] for leaf in leaves(list(reached.values())) if leaf.metadata]
        raise unknown("parameter or setting", name, dict.fromkeys([*parameters, *offer.settings]))
    return estimators | {label: with_values(estimators[label], {name: value}) for label in takers}


def _with_tuned(
    estimators: dict[str, Estimator], tuned: Fit | str | Path, choices: dict[str, Any]
) -> dict[str, Estimator]:
    """For the filter that was tuned, or if that one is absent, for all that have the parameters."""
    fit = tuned if isinstance(tuned, Fit) else Fit.load(tuned)
    source = "The fit" if isinstance(tuned, Fit) else str(tuned)
    for choice in ("study", "system"):
        if choice in fit.settings and fit.settings[choice] != choices.get(choice):
            notify(f"{source} was tuned on the {choice} {fit.settings[choice]}.")
            break

    takers = [label for label in estimators if label == fit.settings.get("filter")]
    if takers:  # what --set fixed during the tuning is part of the tuned filter
        fixed = {key.rpartition(":")[2]: x for key, x in fit.settings.get("set", {}).items()}
    else:
        fixed = {}
        takers = _having_all(estimators, list(fit.parameters), source)
    try:
        return estimators | {
            label: with_fit(with_values(estimators[label], fixed), fit) for label in takers
        }
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _having_all(estimators: dict[str, Estimator], parameters: list[str], source: str) -> list[str]:
    takers = [
        label
        for label, estimator in estimators.items()
        if all(has(estimator, name) for name in parameters)
    ]
    names = ", ".join(parameters[:_MOST_NAMED]) + (" and more" * (len(parameters) > _MOST_NAMED))
    if not takers:
        raise InputError(f"{source}: none of the filters has {names}.")
    notify(f"{source} sets {names} in {', '.join(takers)}.")
    return takers
