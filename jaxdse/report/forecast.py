"""The forecast study's own figure: R and Q as the adaptive filters learn them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxdse._errors import InputError
from jaxdse.report.comparisons import colour, details_of
from jaxdse.report.style import TRUTH, legend, panels
from jaxdse.studies.harness.results.comparison import Comparison, title


def _learners(comparison: Comparison) -> dict[str, dict[str, np.ndarray]]:
    seen = {name: run["diagnostics"] for name, run in details_of(comparison).examples.items()}
    return {name: found for name, found in seen.items() if "R_diagonal" in found}


def noise_figure(comparison: Comparison, filters: Sequence[str] | None = None) -> Figure:
    """On the first seed, the median of the learnt variances and the band that holds 90 % of them.

    The truth has no Q. The mean square of the states' steps stands in for it.
    """
    details, learners = details_of(comparison), _learners(comparison)
    if not learners:
        raise InputError("None of the compared filters learns Q and R.")
    scenario: Any = details.scenario
    time, angles = np.concatenate([[0], scenario.time]), details.truth["theta"].shape[1]
    starts = {"R_diagonal": scenario.model.R.diagonal, "Q_diagonal": np.diag(scenario.model.Q)}
    steps = {q: np.mean(np.diff(truth, axis=0) ** 2) for q, truth in details.truth.items()}
    shown = {
        "R [pu²]": ("R_diagonal", slice(None), scenario.noise**2),
        "Q of the angles [rad²]": ("Q_diagonal", slice(angles), steps["theta"]),
        "Q of the magnitudes [pu²]": ("Q_diagonal", slice(angles, None), steps["v"]),
    }
    with panels(1, 3, size=(3.9, 3.0)) as (figure, axes):
        for panel, (label, (key, entries, truth)) in zip(axes[0], shown.items(), strict=True):
            for name in filters or learners:
                learnt = np.vstack([starts[key], learners[name][key]])[:, entries]
                low, median, high = np.quantile(learnt, [0.05, 0.5, 0.95], axis=1)
                line = colour(comparison, name)
                panel.plot(time, median, label=name, **line)
                panel.fill_between(time, low, high, color=line["color"], alpha=0.2, linewidth=0)
            panel.axhline(float(truth), label="true R, and the truth's mean squared step", **TRUTH)
            panel.set(xlabel="time [s]", ylabel=label, yscale="log")
        figure.suptitle(f"{title(comparison)}: the first seed's median entry, and 90 % of entries")
        legend(figure)
    return figure


def figures(comparison: Comparison) -> dict[str, Figure]:
    return {"noise": noise_figure(comparison)} if _learners(comparison) else {}
