"""The figures and the files of a comparison."""

import importlib
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdse._errors import InputError
from jaxdse.report.style import COLOURS, TRUTH, band, legend, panels, save_figure
from jaxdse.report.tables import save_table
from jaxdse.studies.comparison import Comparison, Details

_MOST_QUANTITIES = 6


def title(comparison: Comparison) -> str:
    settings = comparison.settings
    system = settings.get("system") and Path(settings["system"]).name
    parts = [settings["study"], system, settings.get("case"), f"{settings['seeds']} seeds"]
    return ", ".join(part for part in parts if part)


def details_of(comparison: Comparison) -> Details:
    if comparison.details is None:
        raise InputError(
            "A results file holds no tracks. Draw this figure from a fresh comparison."
        )
    return comparison.details


def axis_label(comparison: Comparison, quantity: str, prefix: str = "") -> str:
    unit = comparison.units.get(quantity)
    return f"{prefix}{quantity}" + (f" [{unit}]" if unit else "")


def colour(comparison: Comparison, name: str) -> dict[str, str]:
    """A filter looks the same in every figure."""
    turn, place = divmod(list(comparison.filters).index(name), len(COLOURS))
    return {"color": COLOURS[place], "linestyle": ("-", ":", "-.")[turn % 3]}


def _quantities(comparison: Comparison) -> list[str]:
    scored = dict.fromkeys(q for entry in comparison.filters.values() for q in entry["rmse"])
    return [q for q in {**comparison.units, **scored} if q in scored][:_MOST_QUANTITIES]


def tracks_figure(
    comparison: Comparison,
    filters: Sequence[str] | None = None,
    quantities: Sequence[str] | None = None,
    entry: int = -1,
) -> Figure:
    """The first seed: estimates beside the truth, and their errors with two standard deviations.

    `entry` picks the machine or the bus.
    """
    details, quantities = details_of(comparison), quantities or _quantities(comparison)
    time = np.asarray(details.scenario.time)
    with panels(len(quantities), 2, size=(5.0, 2.1), sharex=True) as (figure, axes):
        for (left, right), quantity in zip(axes, quantities, strict=True):
            truth, reach = details.truth[quantity][:, entry], []
            left.plot(time, truth, label="truth", **TRUTH)
            for name in filters or comparison.filters:
                example = details.examples[name]
                if quantity not in example["mean"]:
                    continue
                mean, line = example["mean"][quantity][:, entry], colour(comparison, name)
                error = mean - truth
                if quantity in details.scenario.wrapped:
                    error = np.angle(np.exp(1j * error))
                sd = example["sd"][quantity][:, entry] if quantity in example["sd"] else 0 * mean
                left.plot(time, mean, label=name, linewidth=0.9, **line)
                band(right, time, error, sd, linewidth=0.7, **line)
                if np.isfinite(error + sd).any():
                    reach.append(np.nanquantile(np.abs(error) + 2 * sd, 0.95))
            _frame(left, right, truth, reach)
            labels = details.scenario.labels(quantity)
            where = f", {labels[entry]}" if labels else ""
            left.set_ylabel(axis_label(comparison, quantity) + where)
            right.set_ylabel(axis_label(comparison, quantity, "error in "))
        for panel in axes[-1]:
            panel.set_xlabel("time [s]")
        figure.suptitle(f"{title(comparison)}: the first seed, with bands of two deviations")
        legend(figure, 5)
    return figure


def _frame(left: Axes, right: Axes, truth: np.ndarray, reach: list[float]) -> None:
    """Scale to the typical filter, so that one that runs away does not flatten the rest."""
    if reach and 0 < (typical := 1.5 * np.quantile(reach, 0.5, method="lower")) < np.inf:
        margin = max(0.08 * (np.nanmax(truth) - np.nanmin(truth)), typical)
        left.set_ylim(np.nanmin(truth) - margin, np.nanmax(truth) + margin)
        right.set_ylim(-typical, typical)


def scores_figure(comparison: Comparison, metric: str = "rmse") -> Figure:
    """Each filter's mean score, with two standard errors."""
    quantities, names = _quantities(comparison), list(comparison.filters)
    rows = 1 if len(quantities) <= 3 else 2
    size = (3.6, 0.8 + 0.26 * len(names))
    with panels(rows, -(-len(quantities) // rows), size=size, sharey=True) as (figure, axes):
        for panel, quantity in zip(axes.flat, quantities, strict=False):
            for row, (name, scores) in enumerate(comparison.filters.items()):
                mean, error = (
                    x[metric].get(quantity) or np.nan for x in (scores, scores["standard_error"])
                )
                ink = colour(comparison, name)["color"]
                panel.errorbar(mean, row, xerr=2 * error, fmt="o", color=ink)
            means = [
                scores[metric].get(quantity) or np.nan for scores in comparison.filters.values()
            ]
            if np.isfinite(means).any() and np.nanmax(means) > 4 * np.nanmin(means):
                panel.set_xscale("log")
            else:
                panel.locator_params(axis="x", nbins=4)
            label = quantity if metric == "mre" else axis_label(comparison, quantity)
            panel.set_xlabel(f"{metric.upper()} of {label}")
        lost = [comparison.filters[name]["diverged"] for name in names]
        labels = [
            f"{name} ({n} diverged)" if n else name for name, n in zip(names, lost, strict=True)
        ]
        axes[0, 0].set(yticks=range(len(names)), yticklabels=labels, ylim=(len(names) - 0.5, -0.5))
        for panel in axes.flat[len(quantities) :]:
            panel.set_visible(False)
        figure.suptitle(title(comparison))
    return figure


def write_comparison(comparison: Comparison, folder: Path) -> None:
    """results.json, the table in three formats, and every figure in two."""
    comparison.save(folder / "results.json")
    save_table(comparison.tidy(), folder / "results.csv")
    for suffix in (".md", ".tex"):
        save_table(comparison.table(), folder / f"results{suffix}")
    figures = {"tracks": tracks_figure(comparison), "scores": scores_figure(comparison)}
    # A study's own figures are in the module of its name.
    module = f"jaxdse.report.{comparison.settings['study'].replace('-', '_')}"
    if importlib.util.find_spec(module):
        figures |= importlib.import_module(module).figures(comparison)
    for name, figure in figures.items():
        save_figure(figure, folder / name)
