"""The outliers study's own figure and table: which samples each filter downweighted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse._errors import InputError, unknown
from jaxdse.grid.devices.machines import TwoAxis
from jaxdse.models.two_axis import CHANNELS
from jaxdse.report.comparisons import details_of
from jaxdse.report.style import COLOURS, legend, panels
from jaxdse.studies.harness.results.comparison import Comparison, title
from jaxdse.studies.outliers.scenario import CORRUPTED, DOWNWEIGHTED

_ROWS = {"weights": CHANNELS, "prediction_weights": [f"predicted {q}" for q in TwoAxis.states]}


def _weights(comparison: Comparison) -> dict[str, pd.DataFrame]:
    """For each filter that reports any, the first seed's weights by time and row."""
    details, found = details_of(comparison), {}
    time = np.asarray(details.scenario.time)
    for name, run in details.examples.items():
        reported = run["diagnostics"]
        columns = {
            row: weights
            for key, rows in _ROWS.items()
            if key in reported and reported[key].size in (len(time), len(time) * len(rows))
            for row, weights in zip(
                rows, np.broadcast_to(reported[key].T, (len(rows), len(time))), strict=True
            )
        }
        if columns:
            found[name] = pd.DataFrame(columns, index=time)
    return found


def downweighted_table(comparison: Comparison) -> pd.DataFrame:
    """Each reading or prediction of the first seed that a filter gave less than half its weight."""
    rows = [
        (name, time, row, weight)
        for name, weights in _weights(comparison).items()
        for (time, row), weight in weights.stack().items()
        if weight < DOWNWEIGHTED
    ]
    return pd.DataFrame(rows, columns=["filter", "time", "row", "weight"])


def weights_figure(comparison: Comparison, filters: Sequence[str] | None = None) -> Figure:
    """The first seed: the readings, and under them the weight that each filter gave each row."""
    details, weights = details_of(comparison), _weights(comparison)
    if not weights:
        raise InputError("None of the compared filters reports weights.")
    for name in set(filters or ()) - set(weights):
        raise unknown("filter with weights", name, weights)
    shown = {name: weights[name] for name in filters or weights}
    time, y = np.asarray(details.scenario.time), details.trial.y
    is_bad = details.trial.u["oracle"]["weights"] < CORRUPTED
    heights = [9, *(table.shape[1] + 1 for table in shown.values())]
    size = (9.0, 0.17 * sum(heights) / len(heights) + 0.25)
    with panels(len(heights), size=size, sharex=True, height_ratios=heights) as (figure, axes):
        top, *below = axes[:, 0]
        for k, channel in enumerate(CHANNELS):
            top.plot(time, y[:, k], color=COLOURS[k], linewidth=0.8, label=channel)
        if is_bad.any():
            top.plot(time[is_bad.nonzero()[0]], y[is_bad], "kx", markersize=3, label="corrupted")
        top.set_ylabel("readings [rad, pu]")
        for panel, (name, table) in zip(below, shown.items(), strict=True):
            rows = np.arange(table.shape[1])
            image = panel.pcolormesh(time, rows, table.T, cmap="Blues_r", vmin=0, vmax=1)
            image.set_rasterized(True)
            panel.set_yticks(rows, table.columns, fontsize="small")
            panel.set_title(name, loc="left")
            panel.grid(False)
            panel.invert_yaxis()
        below[-1].set_xlabel("time [s]")
        figure.colorbar(image, ax=below, label="weight", aspect=12 * len(below), pad=0.01)
        figure.suptitle(f"{title(comparison)}: the first seed's weights")
        legend(figure, 5)
    return figure


def figures(comparison: Comparison) -> dict[str, Figure]:
    return {"weights": weights_figure(comparison)} if _weights(comparison) else {}


def tables(comparison: Comparison) -> dict[str, pd.DataFrame]:
    return {"downweighted": downweighted_table(comparison)}
