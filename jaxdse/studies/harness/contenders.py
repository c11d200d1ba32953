"""From what a user names or passes to the estimators that compete."""

import dataclasses
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jaxdse
from jaxdse._errors import InputError, unknown
from jaxdse.filters.core.model import Model
from jaxdse.filters.core.places import Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.studies.harness.estimators import Estimator, Filtering
from jaxdse.studies.harness.scenarios import Scenario


def as_estimator(name: str, entry: Any, scenario: Scenario) -> Estimator:
    """From an estimator, a filter, an update rule, a model, or a function that makes one.

    The function may take the scenario. A rule goes into the study's EKF, and that onto a model.
    """
    if inspect.isroutine(entry) or inspect.isclass(entry):
        needs = _needs(entry)
        if len(needs) > 1 or (needs and inspect.isclass(entry)):
            raise InputError(f"{name} needs a default for its argument {needs[-1]!r}.")
        make: Any = entry
        entry = make(scenario) if needs else make()
    match entry:
        case Estimator():
            return entry
        case Filter():
            return scenario.enter(entry)
        case Update():
            return scenario.enter(dataclasses.replace(scenario.plain_filter(), update=entry))
        case Model():
            return Filtering(scenario.plain_filter(), entry)
    raise InputError(
        f"{name} is a {type(entry).__name__}. It must be a Filter, an Update, a Model or an "
        "Estimator, or a function that returns one."
    )


def from_file(reference: str) -> tuple[str, Any]:
    """The name and the object that `my_file.py:my_filter` refers to."""
    file, _, name = reference.rpartition(":")
    path = Path(file)
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    spec = importlib.util.spec_from_file_location(f"_jaxdse_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))  # as when the file is run, for its own imports
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{place_of(error, path)}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.pop(0)
    if not hasattr(module, name):
        public = [
            key for key, x in vars(module).items() if key[0] != "_" and not inspect.ismodule(x)
        ]
        raise InputError(f"{path}: {unknown('name', name, public)}")
    return name, getattr(module, name)


def place_of(error: Exception, path: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if Path(frame.filename).name == path.name]
    return f"{path}, line {lines[-1]}" if lines else str(path)


def _named_filters() -> dict[str, Any]:
    """The package's filters that need no argument. Any of them may enter any study."""
    public = [getattr(jaxdse, name) for name in vars(jaxdse)["__all__"]]
    functions = [value for value in public if inspect.isfunction(value)]
    return {
        function.__name__.replace("_", "-"): function
        for function in functions
        if inspect.signature(function).return_annotation is Filter and not _needs(function)
    }


def _needs(function: Any) -> list[str]:
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.default is p.empty and p.kind not in variadic]


Entries = str | Sequence[Any] | Mapping[str, Any]


def contenders(scenario: Scenario, entries: Entries) -> dict[str, Estimator]:
    """Estimators by name, from the study's names, `file.py:name`, functions, or a mapping."""
    own = scenario.estimators()
    chosen: dict[str, Estimator] = {}
    for label, entry in _labelled(entries):
        name, entry = _looked_up(entry, own)
        name = label or name.replace("_", "-")
        if name in chosen:
            raise InputError(f"Two filters are named {name!r}. Give each its own name.")
        chosen[name] = as_estimator(name, entry, scenario)
    if not chosen:
        raise InputError("No filter was given.")
    return chosen


def _labelled(entries: Entries) -> list[tuple[str | None, Any]]:
    """Each entry, with the label that the user gave it, if any."""
    if isinstance(entries, Mapping):
        return list(entries.items())
    if isinstance(entries, str):
        entries = [entry.strip() for entry in entries.split(",") if entry.strip()]
    return [(None, entry) for entry in entries]


def _looked_up(entry: Any, own: dict[str, Estimator]) -> tuple[str, Any]:
    """An entry's own name, and the object that it is or that it names."""
    if not isinstance(entry, str):
        return getattr(entry, "__name__", type(entry).__name__), entry
    if ".py:" in entry:
        return from_file(entry)
    name = entry.replace("_", "-")
    if name in own:
        return name, own[name]
    named = _named_filters()
    if name not in named:
        raise unknown("filter", entry, [*(own | named), "FILE.py:NAME"])
    return name, named[name]
