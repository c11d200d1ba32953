"""The table and the figure of a sweep."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse._errors import unknown
from jaxdse.report.style import legend, panels
from jaxdse.studies.harness.results.sweep import Sweep
from jaxdse.studies.harness.results.tables import score_table, without_duplicates

_MOST_QUANTITIES = 3


def sweep_table(sweep: Sweep, metric: str = "rmse") -> pd.DataFrame:
    """A row for each cell, to read."""
    rows = [
        score_table({cell["filter"]: cell["scores"]}, metric, sweep.units) for cell in sweep.cells
    ]
    values = pd.DataFrame(cell["values"] for cell in sweep.cells)
    scores = without_duplicates(pd.concat(rows, ignore_index=True), sweep.settings)
    return pd.concat([values, scores], axis=1)


def sweep_figure(sweep: Sweep, metric: str = "rmse") -> Figure:
    """Scores against the first axis, with a line for each filter and value of the other axes."""
    first, *others = sweep.cells[0]["values"]
    tidy = sweep.tidy()
    if metric not in set(tidy.metric):
        raise unknown("metric", metric, tidy.metric.unique())
    tidy = tidy[tidy.metric == metric].astype({"value": float, "standard_error": float})
    quantities = [
        q for q in dict.fromkeys([*sweep.units, *tidy.quantity]) if q in set(tidy.quantity)
    ]
    quantities = quantities[:_MOST_QUANTITIES]
    is_number = tidy[first].dtype.kind in "iuf"
    tidy = tidy.sort_values(first, kind="stable") if is_number else tidy.astype({first: str})
    size = (max(3.8, 7 / len(quantities)), 3.2)
    with panels(1, len(quantities), size=size) as (figure, axes):
        for panel, quantity in zip(axes.flat, quantities, strict=True):
            rows = tidy[tidy.quantity == quantity].astype(dict.fromkeys(others, str))
            for (name, *values), line in rows.groupby(["filter", *others], sort=False):
                label = ", ".join(
                    [name, *(f"{a} = {x}" for a, x in zip(others, values, strict=True))]
                )
                error = 2 * line.standard_error
                panel.errorbar(
                    line[first], line.value, error, marker="o", markersize=3, label=label
                )
            unit = (
                f" [{sweep.units[quantity]}]"
                if metric != "mre" and sweep.units.get(quantity)
                else ""
            )
            panel.set(
                xlabel=first, ylabel=f"{metric.upper()} of {quantity}{unit}" if quantity else metric
            )
            if is_number and _spans_decades(rows[first]):
                panel.set_xscale("log")
            if _spans_decades(rows.value):
                panel.set_yscale("log")
        legend(figure, 2 if others else 4)
    return figure


def _spans_decades(values: pd.Series) -> bool:
    return bool(0 < 15 * np.min(values) < np.max(values))
