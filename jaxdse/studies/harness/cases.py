"""From several cases and lists of settings to the scenarios that are tuned on together."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdse._errors import InputError
from jaxdse.studies.harness.lineup import Lineup, line_up
from jaxdse.studies.harness.outline import Outline, outline
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.harness.training import Case

MOST_CASES = 500
Studies = str | Scenario | Sequence[Scenario] | Mapping[str, Scenario]


class Cases(NamedTuple):
    """`filter` is the estimator's name, and `choices` says how they were made."""

    each: list[Case]
    filter: str
    outline: Outline
    choices: dict[str, Any]


def cases_of(
    study: Studies,
    filter: Any,
    system: str | Path | None,
    case: str | Sequence[str] | None,
    settings: Mapping[str, Any] | None,
) -> Cases:
    """One for each scenario, or for each combination of the study's cases and listed settings."""
    if isinstance(study, str):
        return _of_study(study, filter, system, case, dict(settings or {}))
    if case:
        raise InputError("A Scenario already has its system and its case.")
    scenarios = _labelled(study).items()
    return _joined(
        {name: line_up(x, [filter], system, None, settings) for name, x in scenarios}, {}
    )


def _labelled(study: Any) -> Mapping[str, Scenario]:
    if isinstance(study, Scenario):
        return {type(study).__name__: study}
    if isinstance(study, Sequence):
        study = {f"{type(x).__name__} {k}": x for k, x in enumerate(study, 1)}
    is_valid = isinstance(study, Mapping) and all(isinstance(x, Scenario) for x in study.values())
    if not (is_valid and study):
        raise InputError("study must be a study's name, a Scenario, or several Scenarios.")
    return study


def _of_study(study: str, filter: Any, system: Any, case: Any, settings: dict[str, Any]) -> Cases:
    offer = outline(study)
    names = list(offer.cases) if isinstance(case, str) and case == "all" else _listed("case", case)
    lists = {
        name: _listed(name, settings[name], setting.may_hold_commas)
        for name, setting in offer.settings.items()
        if name in settings
    }
    varied = {name: values for name, values in lists.items() if len(values) > 1}
    if (count := len(names) * np.prod([len(x) for x in varied.values()])) > MOST_CASES:
        raise InputError(f"These lists make {count:g} cases, and the limit is {MOST_CASES}.")

    lineups = {}
    for *values, name in itertools.product(*lists.values(), names):
        chosen = dict(zip(lists, values, strict=True))
        lineup = line_up(study, [filter], system, name, settings | chosen)
        words = [lineup.choices["case"], *(f"{key}={chosen[key]}" for key in varied)]
        lineups[" ".join(words)] = lineup
    read = {key: [offer.read_settings({key: x})[key] for x in varied[key]] for key in varied}
    several = {"scenario": lineup.choices["scenario"] | read}
    return _joined(lineups, several | ({"case": names} if len(names) > 1 else {}))


def _listed(name: str, given: Any, may_hold_commas: bool = False) -> list:
    if isinstance(given, str) and "," in given and not may_hold_commas:
        given = [word.strip() for word in given.split(",") if word.strip()]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple | range):
        return [given]
    if not all(isinstance(value, str | Path | numbers.Real) for value in given):
        raise InputError(f"The list for {name} must hold single values, not {given!r}.")
    if not len(given):
        raise InputError(f"The list for {name} is empty.")
    return list(dict.fromkeys(given))


def _joined(lineups: dict[str, Lineup], several: dict[str, Any]) -> Cases:
    first = next(iter(lineups.values()))
    (name,) = first.estimators
    each = [Case(label, x.scenario, x.estimators[name]) for label, x in lineups.items()]
    return Cases(each, name, first.outline, first.choices | several)
