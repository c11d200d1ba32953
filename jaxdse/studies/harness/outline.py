"""What a study offers, in a form that can be listed without importing JAX."""

import dataclasses
import importlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdse._errors import InputError, unknown

STUDIES = ("fading", "outliers", "forecast", "unknown-inputs", "sync", "area")


class Setting(NamedTuple):
    """A number or a word of the scenario that `--set` can change. None leaves it to the case.

    One that `may_hold_commas`, such as a file's name, is never split into a list.
    """

    kind: type
    default: Any
    meaning: str
    may_hold_commas: bool = False


@dataclasses.dataclass(frozen=True)
class Outline:
    """A study's package holds one as `OUTLINE`, and `scenario.build(system, case, **settings)`.

    Attributes:
        summary: One line.
        systems: The bundled ones, the default first.
        cases: What each one means, the default first.
        filters: Those that are compared unless others are asked for.
        optional_filters: Those that run only when asked for.
        settings: By name.
        seeds: The default number of them.
        loss: The default of `tune`.
        metrics: Those that the command line prints.
        duplicates: Quantities that repeat another in a second unit. Only data files show them.
    """

    summary: str
    systems: tuple[str, ...]
    cases: Mapping[str, str]
    filters: tuple[str, ...]
    optional_filters: tuple[str, ...] = ()
    settings: Mapping[str, Setting] = dataclasses.field(default_factory=dict)
    seeds: int = 100
    loss: str = "nll"
    metrics: tuple[str, ...] = ("rmse",)
    duplicates: tuple[str, ...] = ()

    def read_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting, from the values or the texts given and the defaults."""
        values = {name: setting.default for name, setting in self.settings.items()}
        for name, value in given.items():
            if name not in self.settings:
                raise unknown("setting", name, self.settings)
            values[name] = None if value is None else _read(name, self.settings[name].kind, value)
        return values


def _read(name: str, kind: type, value: Any) -> Any:
    if kind is str:
        return str(value)
    try:
        number = float(value)
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    except (TypeError, ValueError):
        pass
    wanted = "a whole number" if kind is int else "a number"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def package(study: str) -> str:
    if study not in STUDIES:
        raise unknown("study", study, STUDIES)
    return f"jaxdse.studies.{study.replace('-', '_')}"


def outline(study: str) -> Outline:
    return importlib.import_module(package(study)).OUTLINE


def duplicates(study: str | None) -> tuple[str, ...]:
    return outline(study).duplicates if study in STUDIES else ()
