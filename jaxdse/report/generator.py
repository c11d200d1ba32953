"""A generator's estimates as a figure and as files."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse.estimate.generator.states import GeneratorEstimate
from jaxdse.report.style import band, panels, save_figure
from jaxdse.report.tables import save_table

LABELS = {
    "delta": "rotor angle delta [rad]",
    "alpha": "load angle alpha [rad]",
    "omega": "speed omega [pu]",
    "tm": "torque tm [pu]",
    "efd": "field voltage efd [pu]",
    "eq1": "eq1 [pu]",
    "ed1": "ed1 [pu]",
}
_MOST_POINTS = 20_000


def shown(estimate: GeneratorEstimate) -> slice:
    """The frames that a figure has room for."""
    return slice(None, None, -(-len(estimate.time) // _MOST_POINTS))


def generator_figure(estimate: GeneratorEstimate) -> Figure:
    """Each estimate with two standard deviations, and the size of the innovations."""
    names, rows = [name for name in LABELS if name in estimate.mean], shown(estimate)
    time = estimate.time[rows]
    with panels((len(names) + 1) // 2, 2, size=(5.2, 2.1), sharex=True) as (figure, axes):
        for panel, name in zip(axes.flat, names, strict=False):
            mean, sd = estimate.mean[name][rows], estimate.sd[name][rows]
            band(panel, time, mean, sd, linewidth=0.9)
            margin = 0.08 * np.ptp(mean) + 3 * np.median(sd)  # a gap's band may be far wider
            panel.set(ylabel=LABELS[name], ylim=(mean.min() - margin, mean.max() + margin))
        width = max(30, rows.step)
        nis = pd.Series(estimate.nis).rolling(width, center=True, min_periods=1).mean()
        axes[-1, -1].plot(time, nis[rows], linewidth=0.9)
        axes[-1, -1].axhline(1, color="black", linewidth=0.8, linestyle="--")
        axes[-1, -1].set(ylabel="innovation variance\nover its forecast", ylim=(0, None))
        for panel in axes[-1]:
            panel.set_xlabel("time [s]")
        title = f"{'Smoothed' if estimate.smoothed else 'Filtered'}, with two standard deviations"
        figure.suptitle(title + ". The model does not fit this record." * bool(estimate.misfit))
    return figure


def summary(estimate: GeneratorEstimate) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "quantity": LABELS[name],
            "lowest": f"{estimate.mean[name].min():.6g}",
            "highest": f"{estimate.mean[name].max():.6g}",
            "typical sd": f"{np.median(estimate.sd[name]):.2g}",
        }
        for name in LABELS
        if name in estimate.mean
    )


def noise_line(noise: dict[str, float]) -> str:
    levels = ", ".join(f"{name.replace('_', ' ')} {level:.2g}" for name, level in noise.items())
    return f"Noise found, in pu and rad (drifts over one second): {levels}."


def write_generator_estimate(estimate: GeneratorEstimate, folder: Path) -> None:
    save_table(estimate.table(), folder / "estimates.csv")
    save_figure(generator_figure(estimate), folder / "estimates.png")
