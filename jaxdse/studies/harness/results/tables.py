"""Filters' entries in results.json as tables: to read, and to compute with."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxdse._errors import unknown
from jaxdse.studies.harness.outline import duplicates

Entry = dict[str, Any]
_BOOKKEEPING = ("standard_error", "parameters")


def tidy_rows(entry: Entry) -> list[dict[str, Any]]:
    """A row for each metric and quantity. A metric that is one number has the quantity ""."""
    rows = []
    for metric, values in entry.items():
        if metric in _BOOKKEEPING or values is None:
            continue
        errors = entry["standard_error"].get(metric)
        if not isinstance(values, dict):
            values, errors = {"": values}, {"": errors}
        rows += [
            {"metric": metric, "quantity": name, "value": value, "standard_error": errors[name]}
            for name, value in values.items()
        ]
    return rows


def score_table(entries: dict[str, Entry], metric: str, units: dict[str, str]) -> pd.DataFrame:
    """A row for each filter: the metric by quantity, then the scores that are one number."""
    rows = [{"filter": name} | _scores(entry, metric, units) for name, entry in entries.items()]
    return pd.DataFrame(rows)


def _scores(entry: Entry, metric: str, units: dict[str, str]) -> dict[str, Any]:
    metrics = [key for key, x in entry.items() if isinstance(x, dict) and key not in _BOOKKEEPING]
    if metric not in metrics:
        raise unknown("metric", metric, metrics)
    errors = entry["standard_error"]
    row: dict[str, Any] = {}
    for quantity in _in_order(entry[metric], units):
        heading = quantity if metric == "mre" else _heading(quantity, units)
        row[heading] = _with_error(entry[metric][quantity], errors[metric][quantity])
    for key, value in entry.items():
        if isinstance(value, int):  # a count
            row[key] = value
        elif not isinstance(value, dict):
            row[key] = _with_error(value, errors.get(key))
    return row


def interval_cells(intervals: dict[str, dict], units: dict[str, str]) -> dict[str, str]:
    """A cell for each quantity's difference."""
    return {
        _heading(quantity, units): _interval(**intervals[quantity])
        for quantity in _in_order(intervals, units)
    }


def without_duplicates(table: pd.DataFrame, settings: dict[str, Any]) -> pd.DataFrame:
    """For a reader, less the quantities that the study also gives in another unit."""
    repeated = duplicates(settings.get("study"))
    return table.drop(columns=[name for name in table if str(name).split(" [")[0] in repeated])


def _in_order(quantities: dict[str, Any], units: dict[str, str]) -> list[str]:
    return [name for name in units | quantities if name in quantities]


def _heading(quantity: str, units: dict[str, str]) -> str:
    return f"{quantity} [{units[quantity]}]" if units.get(quantity) else quantity


def _with_error(value: float | None, error: float | None) -> str:
    if value is None or np.isnan(value):
        return ""
    if error is None or not 0 < error < np.inf:
        return f"{value:.4g}"
    decade = _decade(value)
    if not -6 < decade < 6:
        return f"{value:.2e} ± {error:.0e}"
    # As many places as the error's first digit needs, but from three to six digits of the value.
    places = max(-_decade(error), 2 - decade, 0)
    places = min(places, 5 - decade)
    return f"{value:.{places}f} ± {error:.{places}f}"


def _decade(number: float) -> int:
    return math.floor(math.log10(abs(number) or 1))


def _interval(mean: float | None, low: float | None, high: float | None) -> str:
    if mean is None or np.isnan(mean):
        return ""
    if low is None or np.isnan(low):
        return f"{mean:+.3g}"
    return f"{mean:+.3g} ({low:+.3g}, {high:+.3g})"
