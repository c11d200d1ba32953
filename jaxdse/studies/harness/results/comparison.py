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
from jaxdse._summary import Summarised, Summary
from jaxdse.studies.harness.estimators import Trial
from jaxdse.studies.harness.results.tables import (
    interval_cells,
    score_table,
    tidy_rows,
    without_duplicates,
)
from jaxdse.studies.harness.scenarios import Scenario

_FORMAT = 1
_STORED = ("settings", "versions", "units", "filters", "differences")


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
class Comparison(Summarised):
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
            {"filter": name} | interval_cells(others[baseline][metric], self.units)
            for name, others in self.differences.items()
            if name != baseline
        ]
        return pd.DataFrame(rows)

    def save(self, path: str | Path) -> None:
        """Write a JSON file that `load` reads."""
        write_document(path, "results", _FORMAT, {name: getattr(self, name) for name in _STORED})

    @classmethod
    def load(cls, path: str | Path) -> "Comparison":
        """Read a file that `save` wrote, in this release or an earlier one."""
        document = read_document(path, "results", _FORMAT, *_STORED)
        if wrong := [name for name in _STORED if not isinstance(document[name], dict)]:
            raise InputError(f"{path}: the entry {wrong[0]!r} is damaged.")
        return cls(**{name: document[name] for name in _STORED})

    def _summary(self) -> Summary:
        table = without_duplicates(self.table(), self.settings)
        return Summary([f"{title(self)}: RMSE ± standard error"], table)


def title(comparison: Comparison) -> str:
    settings = comparison.settings
    system = settings.get("system") and Path(settings["system"]).name
    seeds = "1 seed" if settings["seeds"] == 1 else f"{settings['seeds']} seeds"
    return ", ".join(filter(None, [settings["study"], system, settings.get("case"), seeds]))
