"""From a user's choices to a scenario and the estimators that compete on it."""

import dataclasses
import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxdse._config import require_precision
from jaxdse._errors import InputError, notify, unknown
from jaxdse.grid.systems import SYSTEMS
from jaxdse.studies.contenders import Entries, contenders
from jaxdse.studies.estimators import Estimator
from jaxdse.studies.outline import Outline, outline, package
from jaxdse.studies.scenarios import Scenario
from jaxdse.tuning.fit import Fit
from jaxdse.tuning.leaves import has, leaves, with_values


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
    return _build(study, system, case, settings)[0]


def _build(
    study: str, system: str | Path | None, case: str | None, settings: Mapping[str, Any]
) -> tuple[Scenario, dict[str, Any]]:
    require_precision()
    offer = outline(study)
    case = case or next(iter(offer.cases))
    if case not in offer.cases:
        raise unknown(f"case of {study}", case, offer.cases)
    system = str(system) if system else next(iter(offer.systems), None)
    system = system.lower() if system and system.lower() in SYSTEMS else system
    settings = offer.read_settings(settings)
    built = importlib.import_module(f"{package(study)}.scenario").build(system, case, **settings)
    return built, {"study": study, "system": system, "case": case, "scenario": settings}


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
        offer = Outline("", (), {}, tuple(study.estimators()))
        built, choices = study, {"study": type(study).__name__}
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
    if only and (only := only if only in estimators else only.replace("_", "-")) not in estimators:
        raise unknown("filter", only, estimators)
    reached = {key: x for key, x in estimators.items() if key == only or not only}
    if not any(has(x, name) for x in reached.values()):
        names = [leaf.path[-1] for x in reached.values() for leaf in leaves(x) if leaf.metadata]
        raise unknown("parameter or setting", name, dict.fromkeys([*names, *offer.settings]))
    return estimators | {
        key: with_values(x, {name: value}) for key, x in reached.items() if has(x, name)
    }


def _with_tuned(
    estimators: dict[str, Estimator], tuned: Fit | str | Path, choices: dict[str, Any]
) -> dict[str, Estimator]:
    """For the filter that was tuned, or if that one is absent, for all that have the parameters."""
    fit, source = (tuned, "The fit") if isinstance(tuned, Fit) else (Fit.load(tuned), str(tuned))
    takers = [name for name in estimators if name == fit.settings.get("filter")]
    if other := [
        key
        for key in ("study", "system")
        if fit.settings.get(key, choices.get(key)) != choices.get(key)
    ]:
        notify(f"{source} was tuned on the {other[0]} {fit.settings[other[0]]}.")
    # What --set fixed during the tuning is part of the tuned filter.
    fixed = {k.rpartition(":")[2]: x for k, x in fit.settings.get("set", {}).items() if takers}
    if not takers:
        takers = [key for key, x in estimators.items() if all(has(x, p) for p in fit.parameters)]
        if not takers:
            raise InputError(f"{source}: none of the filters has {', '.join(fit.parameters)}.")
        notify(f"{source} sets {', '.join(fit.parameters)} in {', '.join(takers)}.")
    try:
        return estimators | {
            name: with_values(with_values(estimators[name], fixed), fit.parameters)
            for name in takers
        }
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
