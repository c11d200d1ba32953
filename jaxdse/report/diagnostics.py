"""Figures that show whether filters are as good as they claim."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.figure import Figure

from jaxdse.montecarlo.diagnostics import chi_square_bounds, whiteness
from jaxdse.report.comparisons import axis_label, colour, details_of
from jaxdse.report.style import TRUTH, legend, panels
from jaxdse.studies.harness.results.comparison import Comparison, title

_BOUNDS = {"color": "black", "alpha": 0.15, "linewidth": 0, "label": "95 % if consistent"}


def _by_sample(readings: Float[ArrayLike, "*machines T m"]) -> Float[np.ndarray, "T channels"]:
    rows = np.moveaxis(np.asarray(readings), -2, 0)
    return rows.reshape(len(rows), -1)


def consistency_figure(comparison: Comparison) -> Figure:
    """NEES and NIS per dimension, as means over the seeds, with their chi-square bounds."""
    details, seeds = details_of(comparison), comparison.settings["seeds"]
    time, curves = np.asarray(details.scenario.time), details.curves
    channels = _by_sample(next(iter(curves.values()))["channels"][..., None]).sum(axis=1)
    states = details.trial.prior.mean.size
    with (
        panels(1, 2, size=(5.0, 3.2)) as (figure, axes),
        np.errstate(invalid="ignore", divide="ignore"),
    ):
        plans = (
            ("nees", "NEES per state", states, 1),
            ("nis", "NIS per channel", channels, channels),
        )
        for panel, (key, label, dimensions, divisor) in zip(axes.flat, plans, strict=True):
            shown = {n: c[key] for n, c in curves.items() if np.shape(c[key]) == time.shape}
            for name, curve in shown.items():
                panel.plot(
                    time, curve / divisor, label=name, linewidth=0.8, **colour(comparison, name)
                )
            if shown:
                panel.fill_between(
                    time, *chi_square_bounds(dimensions + 0 * time, seeds), **_BOUNDS
                )
                panel.set_yscale("log", nonpositive="mask")
                low, high = panel.get_ylim()
                panel.set_ylim(max(low, 1e-4), min(high, 1e6))
            else:
                panel.text(0.5, 0.5, "not defined here", ha="center", transform=panel.transAxes)
            panel.set(xlabel="time [s]", ylabel=label)
        figure.suptitle(f"{title(comparison)}: above one, a filter claims too much")
        legend(figure, 5)
    return figure


def whiteness_figure(comparison: Comparison, lags: int = 20) -> Figure:
    """The autocorrelation of the innovations on the first seed, as an RMS over the channels."""
    details = details_of(comparison)
    y = _by_sample(details.trial.y)
    lags = min(lags, len(y) - 1)
    with panels(size=(7.5, 3.2)) as (figure, ((panel,),)):
        for name, example in details.examples.items():
            if np.size(example["innovation"]) == y.size and lags:
                innovations = np.where(np.isnan(y), np.nan, _by_sample(example["innovation"]))
                squares = np.ma.masked_invalid(whiteness(innovations, lags).autocorrelation) ** 2
                line = {"label": name, "marker": ".", **colour(comparison, name)}
                panel.plot(1 + np.arange(lags), np.sqrt(squares.mean(axis=1)), **line)
        pairs = len(y) * np.mean(~np.isnan(y)) ** 2
        limits = np.sqrt(np.array(chi_square_bounds(y.shape[1])) / max(pairs, 1))
        panel.fill_between([1, max(lags, 2)], *limits, **_BOUNDS | {"label": "95 % if white"})
        panel.set(xlabel="lag [samples]", ylabel="autocorrelation (RMS)", ylim=(0, None))
        panel.locator_params(axis="x", integer=True)
        figure.suptitle(f"{title(comparison)}: innovations of the first seed")
        legend(figure)
    return figure


def bound_figure(comparison: Comparison, bounds: Mapping[str, Float[ArrayLike, " T"]]) -> Figure:
    """Each filter's RMSE over the seeds, beside the least that each quantity's can be."""
    details = details_of(comparison)
    time = np.asarray(details.scenario.time)
    with panels(1, len(bounds), size=(5.0, 3.2)) as (figure, axes):
        for panel, (quantity, bound) in zip(axes.flat, bounds.items(), strict=True):
            for name, curves in details.curves.items():
                line = {"label": name, "linewidth": 0.9, **colour(comparison, name)}
                panel.plot(time, np.sqrt(curves["mse"][quantity]), **line)
            panel.plot(time, bound, label="Cramér-Rao bound", **TRUTH)
            label = axis_label(comparison, quantity, "RMSE of ")
            panel.set(xlabel="time [s]", ylabel=label, yscale="log")
        figure.suptitle(title(comparison))
        legend(figure)
    return figure
