"""The figures of a comparison."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdse._errors import InputError
from jaxdse.numerics.angles import wrap
from jaxdse.report.style import COLOURS, TRUTH, band, legend, panels
from jaxdse.studies.harness.outline import duplicates
from jaxdse.studies.harness.results.comparison import Comparison, Details, title

_MOST_QUANTITIES = 6
_RUNAWAY = 6  # times the middle filter's errors


def details_of(comparison: Comparison) -> Details:
    if comparison.details is None:
        raise InputError(
            "A results file holds no tracks. Draw this figure from a fresh comparison."
        )
    return comparison.details


def axis_label(comparison: Comparison, quantity: str, prefix: str = "") -> str:
    unit = comparison.units.get(quantity)
    return f"{prefix}{quantity}" + (f" [{unit}]" if unit else "")


def colour(comparison: Comparison, name: str) -> dict[str, Any]:
    """A filter looks the same in every figure."""
    turn, place = divmod(list(comparison.filters).index(name), len(COLOURS))
    return {"color": COLOURS[place], "linestyle": ("-", ":", "-.")[turn % 3]}


def _quantities(comparison: Comparison) -> list[str]:
    scored = dict.fromkeys(q for entry in comparison.filters.values() for q in entry["rmse"])
    repeated = duplicates(comparison.settings["study"])
    shown = [q for q in comparison.units | scored if q in scored and q not in repeated]
    return shown[:_MOST_QUANTITIES]


class _Track(NamedTuple):
    """One filter's estimate on the first seed. NaN if it does not estimate the quantity."""

    mean: np.ndarray
    error: np.ndarray
    sd: np.ndarray


def _track(details: Details, name: str, quantity: str, entry: int) -> _Track:
    example = details.examples[name]
    truth = details.truth[quantity][:, entry]
    mean, sd = (
        example[key][quantity][:, entry] if quantity in example[key] else np.nan * truth
        for key in ("mean", "sd")
    )
    error = mean - truth
    return _Track(
        mean, np.asarray(wrap(error)) if quantity in details.scenario.wrapped else error, sd
    )


def draw_estimates(
    panel: Axes,
    comparison: Comparison,
    labels: Mapping[str, str],
    quantity: str,
    entry: int,
    seconds: float = np.inf,
) -> None:
    """The truth and the estimates of the filters in `labels`, under a title that says of what."""
    details = details_of(comparison)
    origin, origin_name = details.scenario._origin(quantity, details.truth[quantity]) or (0, "")
    time = np.asarray(details.scenario.time)
    shown = time <= seconds
    truth = (details.truth[quantity][:, entry] - origin)[shown]
    panel.plot(time[shown], truth, label="truth", **TRUTH)
    reaches = []
    for name, label in labels.items():
        track = _track(details, name, quantity, entry)
        estimate = (track.mean - origin)[shown]
        panel.plot(time[shown], estimate, label=label, linewidth=0.9, **colour(comparison, name))
        reaches.append(_reach(track))
    if reach := _shared(reaches):
        low, high = np.nanmin(truth), np.nanmax(truth)
        margin = max(0.08 * (high - low), 0.75 * reach)
        panel.set_ylim(low - margin, high + margin)

    places = details.scenario.labels(quantity)
    heading = axis_label(comparison, quantity) + (f", {places[entry]}" if places else "")
    panel.set_title(heading + (f",\nfrom {origin_name}" if origin_name else ""))


def _draw_errors(
    rows: Sequence[Axes], comparison: Comparison, names: list[str], quantity: str, entry: int
) -> None:
    """A row for each filter, all on one scale."""
    details = details_of(comparison)
    time = np.asarray(details.scenario.time)
    tracks = [_track(details, name, quantity, entry) for name in names]
    reach = _shared([_reach(track) for track in tracks])
    for panel, name, track in zip(rows, names, tracks, strict=True):
        band(panel, time, 0 * time, track.sd, color="#777777", linewidth=0)
        panel.plot(time, track.error, linewidth=0.8, color=colour(comparison, name)["color"])
        if reach:
            panel.set_ylim(-reach, reach)
    rows[-1].set_xlabel("time [s]")


def tracks_figure(
    comparison: Comparison,
    filters: Sequence[str] | None = None,
    quantities: Sequence[str] | None = None,
    entry: int = -1,
) -> Figure:
    """The first seed: estimates beside the truth, then each filter's error and the band it claims.

    The errors of a quantity share one scale. `entry` picks the machine or the bus.
    """
    quantities = quantities or _quantities(comparison)
    names = list(filters or comparison.filters)
    heights = [2.2] + [1.0] * len(names)
    layout = {"sharex": True, "height_ratios": heights}
    size = (max(3.6, 9 / len(quantities)), (0.6 + sum(heights)) / len(heights))
    with panels(len(heights), len(quantities), size=size, **layout) as (figure, axes):
        for (top, *below), quantity in zip(axes.T, quantities, strict=True):
            draw_estimates(top, comparison, {name: name for name in names}, quantity, entry)
            _draw_errors(below, comparison, names, quantity, entry)
        axes[0, 0].set_ylabel("estimates")
        for panel, name in zip(axes[1:, 0], names, strict=True):
            panel.set_ylabel(f"error of\n{name}", rotation=0, ha="right", va="center")
        figure.suptitle(f"{title(comparison)}\nThe first seed. Grey is two claimed deviations.")
        legend(figure, min(len(names) + 1, 3 + len(quantities) * 2))
    return figure


def _reach(track: _Track) -> float:
    """A limit for an axis that leaves out the few largest errors, such as those at the start."""
    sizes = np.fmax(np.abs(track.error), 2 * track.sd)
    sizes = sizes[np.isfinite(sizes)]
    return float(min(1.1 * sizes.max(), 2 * np.quantile(sizes, 0.95))) if sizes.size else 0.0


def _shared(reaches: list[float]) -> float:
    """One limit for several filters. One that runs away must not flatten the rest."""
    drawn = [reach for reach in reaches if reach]
    if not drawn:
        return 0.0
    return min(max(drawn), _RUNAWAY * float(np.quantile(drawn, 0.5, method="lower")))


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
