"""The outcome of a comparison, and its file."""

import dataclasses
import importlib.metadata
import platform
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdse._errors import InputError, unknown
from jaxdse._files import read_document, write_document
from jaxdse.studies.estimators import Trial
from jaxdse.studies.scenarios import Scenario

_FORMAT = 1
_STORED = ("settings", "versions", "units", "filters", "differences")
_BOOKKEEPING = ("standard_error", "parameters")


def versions() -> dict[str, str]:
    packages = ("jaxdse", "jax", "jaxlib", "equinox", "optax", "numpy")
    found = {name: importlib.metadata.version(name) for name in packages}
    return found | {"python": platform.python_version()}


@dataclasses.dataclass(frozen=True)
class Details:
    """What figures are drawn from.

    Attributes:
        scenario: The one that was run.
        trial: The first seed's data.
        truth: Its true quantities.
        examples: Each filter's run on it: `mean` and `sd` by quantity, the `innovation` in
            standard deviations, and `diagnostics`.
        curves: Each filter's `mse` by quantity, `nees`, `nis` and the number of `channels` read
            at every step, as means over the seeds.
    """

    scenario: Scenario
    trial: Trial
    truth: dict[str, np.ndarray]
    examples: dict[str, dict[str, Any]]
    curves: dict[str, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Scores as means over the seeds on which a filter held. The others count as `diverged`.

    Attributes:
        settings: How it was run.
        versions: With which software.
        units: Of each quantity.
        filters: By name: `rmse`, `mae` and `mre` by quantity, `nees`, `diverged`, what the study
            adds, and the same again under `standard_error`.
        differences: `differences[a][b]["rmse"][quantity]` is a's score less b's on the same seeds:
            its `mean`, and the ends `low` and `high` of a 95 % confidence interval.
        details: The tracks and curves behind the figures. They are not saved.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    units: dict[str, str]
    filters: dict[str, dict[str, Any]]
    differences: dict[str, dict[str, Any]]
    details: Details | None = dataclasses.field(default=None, repr=False)

    def table(self, metric: str = "rmse") -> pd.DataFrame:
        """To read: a row for each filter, with each mean and its standard error."""
        return score_table(self.filters, metric, self.units)

    def tidy(self) -> pd.DataFrame:
        """To compute with: filter, metric, quantity, value, standard_error."""
        rows = [
            {"filter": name} | row
            for name, entry in self.filters.items()
            for row in tidy_rows(entry)
        ]
        return pd.DataFrame(rows)

    def against(self, baseline: str, metric: str = "rmse") -> pd.DataFrame:
        """Each other filter's score less the baseline's, with paired 95 % confidence intervals."""
        if baseline not in self.filters:
            raise unknown("filter", baseline, self.filters)
        if metric not in ("rmse", "mae"):
            raise unknown("metric", metric, ("rmse", "mae"))
        rows = [
            {"filter": name}
            | {
                _heading(quantity, self.units): _interval(**others[baseline][metric][quantity])
                for quantity in _in_order(others[baseline][metric], self.units)
            }
            for name, others in self.differences.items()
            if name != baseline
        ]
        return pd.DataFrame(rows)

    def save(self, path: str | Path) -> None:
        write_document(path, "results", _FORMAT, {name: getattr(self, name) for name in _STORED})

    @classmethod
    def load(cls, path: str | Path) -> "Comparison":
        document = read_document(path, "results", _FORMAT, *_STORED)
        if wrong := [name for name in _STORED if not isinstance(document[name], dict)]:
            raise InputError(f"{path}: the entry {wrong[0]!r} is damaged.")
        return cls(*(document[name] for name in _STORED))


def tidy_rows(entry: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for metric, value in entry.items():
        if metric not in _BOOKKEEPING and value is not None:
            error = entry["standard_error"].get(metric)
            value, error = (value, error) if isinstance(value, dict) else ({"": value}, {"": error})
            rows += [
                {"metric": metric, "quantity": name, "value": x, "standard_error": error[name]}
                for name, x in value.items()
            ]
    return rows


def score_table(entries: dict[str, dict], metric: str, units: dict[str, str]) -> pd.DataFrame:
    rows = []
    for name, entry in entries.items():
        by_quantity = [
            key for key, x in entry.items() if isinstance(x, dict) and key not in _BOOKKEEPING
        ]
        if metric not in by_quantity:
            raise unknown("metric", metric, by_quantity)
        errors, row = entry["standard_error"], {"filter": name}
        for quantity in _in_order(entry[metric], units):
            heading = quantity if metric == "mre" else _heading(quantity, units)
            row[heading] = _with_error(entry[metric][quantity], errors[metric][quantity])
        for key in (key for key, x in entry.items() if not isinstance(x, dict)):
            row[key] = (
                entry[key]
                if isinstance(entry[key], int)
                else _with_error(entry[key], errors.get(key))
            )
        rows.append(row)
    return pd.DataFrame(rows)


def _in_order(quantities: dict[str, Any], units: dict[str, str]) -> list[str]:
    return [name for name in {**units, **quantities} if name in quantities]


def _heading(quantity: str, units: dict[str, str]) -> str:
    return f"{quantity} [{units[quantity]}]" if units.get(quantity) else quantity


def _with_error(value: float | None, error: float | None) -> str:
    if value is None or np.isnan(value):
        return ""
    if error is None or not 0 < error < np.inf:
        return f"{value:.4g}"
    # As many places as the error's first digit needs, and three digits of the value at least.
    size = int(np.floor(np.log10(abs(value) or 1)))
    places = min(max(-int(np.floor(np.log10(error))), 2 - size, 0), 5 - size)
    if not -6 < size < 6:
        return f"{value:.2e} ± {error:.0e}"
    return f"{value:.{places}f} ± {error:.{places}f}"


def _interval(mean: float | None, low: float | None, high: float | None) -> str:
    if mean is None or np.isnan(mean):
        return ""
    return (
        f"{mean:+.3g}" if low is None or np.isnan(low) else f"{mean:+.3g} ({low:+.3g}, {high:+.3g})"
    )
