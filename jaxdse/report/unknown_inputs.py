"""The unknown-inputs study's own figure and table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse.report.comparisons import axis_label, colour, details_of
from jaxdse.report.style import TRUTH, band, legend, panels
from jaxdse.studies.harness.results.comparison import Comparison, title


def inputs_figure(
    comparison: Comparison, filters: Sequence[str] | None = None, entry: int = 0
) -> Figure:
    """The first seed's torque and field voltage, a row for each filter, each on its own scale.

    `entry` picks the generator of a batch.
    """
    details, filters = details_of(comparison), filters or list(comparison.filters)
    time = np.asarray(details.scenario.time)
    with panels(len(filters), 2, size=(5.0, 1.7), sharex=True) as (figure, axes):
        for row, name in zip(axes, filters, strict=True):
            example = details.examples[name]
            for panel, quantity in zip(row, ("tm", "efd"), strict=True):
                mean, truth = (x[quantity][:, entry] for x in (example["mean"], details.truth))
                sd = example["sd"][quantity][:, entry] if example["sd"] else 0 * mean
                band(panel, time, mean, sd, linewidth=0.6, **colour(comparison, name))
                panel.plot(time, truth, label="truth", **TRUTH)
                # The spike at a switching would flatten all the rest.
                reach = np.nanquantile(np.append(np.abs(mean - truth) + 2 * sd, 0), 0.98)
                margin = max(1.2 * reach, 0.1 * np.ptp(truth), 1e-6)
                panel.set(
                    title=name,
                    ylabel=axis_label(comparison, quantity),
                    ylim=(truth.min() - margin, truth.max() + margin),
                )
        for panel in axes[-1]:
            panel.set_xlabel("time [s]")
        place = (details.scenario.labels("tm") or [""])[entry]
        figure.suptitle(f"{title(comparison)}: {place}, first seed, with two deviations")
        legend(figure)
    return figure


def figures(comparison: Comparison) -> dict[str, Figure]:
    return {"inputs": inputs_figure(comparison)}


def tables(comparison: Comparison) -> dict[str, pd.DataFrame]:
    """Each generator's RMSE on the first seed."""
    details, rows = details_of(comparison), []
    for name, example in details.examples.items():
        errors = {
            quantity: np.asarray(details.scenario.scored(example["mean"][quantity] - truth))
            for quantity, truth in details.truth.items()
        }
        rmse = {quantity: np.sqrt(np.mean(error**2, axis=0)) for quantity, error in errors.items()}
        rows.append(
            pd.DataFrame({"filter": name, "generator": details.scenario.labels("tm")} | rmse)
        )
    return {"generators": pd.concat(rows, ignore_index=True)}
