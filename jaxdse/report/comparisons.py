"""The figures of a comparison."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxdse._errors import InputError
from jaxdse.numerics.angles import wrap
from jaxdse.report.style import COLOURS, TRUTH, band, legend, panels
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


def _track(details: Details, name: str, quantity: str, entry: int) -> tuple[np.ndarray, ...]:
    """One filter's estimate, error and deviation. NaN if it does not estimate the quantity."""
    example, truth = details.examples[name], details.truth[quantity][:, entry]
    mean, sd = (
        example[key][quantity][:, entry] if quantity in example[key] else np.nan * truth
        for key in ("mean", "sd")
    )
    error = mean - truth
    return mean, np.asarray(wrap(error)) if quantity in details.scenario.wrapped else error, sd


def tracks_figure(
    comparison: Comparison,
    filters: Sequence[str] | None = None,
    quantities: Sequence[str] | None = None,
    entry: int = -1,
) -> Figure:
    """The first seed: estimates beside the truth, then each filter's error and the band it claims.

    `entry` picks the machine or the bus.
    """
    details, quantities = details_of(comparison), quantities or _quantities(comparison)
    names, time = list(filters or comparison.filters), np.asarray(details.scenario.time)
    heights = [2.2] + [1.0] * len(names)
    layout = {"sharex": True, "height_ratios": heights}
    size = (max(3.6, 7.5 / len(quantities)), (0.6 + sum(heights)) / len(heights))
    with panels(len(heights), len(quantities), size=size, **layout) as (figure, axes):
        for (top, *below), quantity in zip(axes.T, quantities, strict=True):
            truth, reaches = details.truth[quantity][:, entry], []
            top.plot(time, truth, label="truth", **TRUTH)
            for panel, name in zip(below, names, strict=True):
                mean, error, sd = _track(details, name, quantity, entry)
                top.plot(time, mean, label=name, linewidth=0.9, **colour(comparison, name))
                band(panel, time, 0 * time, sd, color="#777777", linewidth=0)
                panel.plot(time, error, linewidth=0.8, color=colour(comparison, name)["color"])
                if reach := _reach(np.fmax(np.abs(error), 2 * sd)):
                    panel.set_ylim(-reach, reach)
                    reaches.append(reach)
            if reaches:  # a filter that runs away must not flatten the rest
                low, high = np.nanmin(truth), np.nanmax(truth)
                margin = max(0.08 * (high - low), np.quantile(reaches, 0.5, method="lower"))
                top.set_ylim(low - margin, high + margin)
            labels = details.scenario.labels(quantity)
            top.set_title(
                axis_label(comparison, quantity) + (f", {labels[entry]}" if labels else "")
            )
            below[-1].set_xlabel("time [s]")
        axes[0, 0].set_ylabel("estimates")
        for panel, name in zip(axes[1:, 0], names, strict=True):
            panel.set_ylabel(f"error of\n{name}", rotation=0, ha="right", va="center")
        figure.suptitle(f"{title(comparison)}\nThe first seed. Grey is two claimed deviations.")
        legend(figure, 2 + len(quantities) * 2)
    return figure


def _reach(sizes: np.ndarray) -> float:
    """A limit for an axis that leaves out the few largest values, such as those at the start."""
    sizes = sizes[np.isfinite(sizes)]
    return float(min(1.1 * sizes.max(), 2 * np.quantile(sizes, 0.95))) if sizes.size else 0.0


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
