"""The outcome of a sweep, and its file."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdse._errors import InputError
from jaxdse._files import read_document, write_document
from jaxdse.studies.harness.results.comparison import versions
from jaxdse.studies.harness.results.tables import tidy_rows

_FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Each cell holds the `values` of the axes, a `filter`, its `parameters`, and its `scores`.

    The scores are shaped like a filter's entry in a `Comparison`.
    """

    settings: dict[str, Any]
    units: dict[str, str]
    cells: list[dict[str, Any]]

    def tidy(self) -> pd.DataFrame:
        """A column for each axis, then filter, metric, quantity, value and standard_error."""
        return pd.DataFrame(
            cell["values"] | {"filter": cell["filter"]} | row
            for cell in self.cells
            for row in tidy_rows(cell["scores"])
        )

    def save(self, path: str | Path) -> None:
        """Write a JSON file that `load` reads."""
        write_document(path, "sweep", _FORMAT, vars(self) | {"versions": versions()})

    @classmethod
    def load(cls, path: str | Path) -> "Sweep":
        """Read a file that `save` wrote, in this release or an earlier one."""
        document = read_document(path, "sweep", _FORMAT, "settings", "units", "cells")
        loaded = cls(document["settings"], document["units"], document["cells"])
        try:
            loaded._read_everything()
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: the sweep is damaged: {error!r}.") from error
        return loaded

    def _read_everything(self) -> None:
        """So that damage shows on loading, and not at some later use."""
        dict(self.settings)
        self.tidy()
        for cell in self.cells:
            dict(cell["parameters"])
