"""A network's estimated voltages as tables and a figure."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse.estimate.network.voltages import NetworkEstimate
from jaxdse.report.style import COLOURS, band, panels, save_figure
from jaxdse.report.tables import save_table

_MOST_BUSES, _MOST_METERS = 4, 12


def suspect_meters(estimate: NetworkEstimate) -> pd.DataFrame:
    """Each meter's count of suspect readings and the worst of them, the highest count first."""
    suspects = estimate.suspects
    worst = suspects.iloc[np.argsort(-suspects["deviations"].abs().to_numpy(), kind="stable")]
    worst = worst.drop_duplicates("meter")
    table = pd.DataFrame(
        {
            "meter": worst["meter"],
            "scans": worst["meter"].map(suspects["meter"].value_counts()),
            "worst at [s]": [f"{time:.12g}" for time in worst["time"]],
        }
        | {name: worst[name] for name in ("reading", "expected", "unit", "deviations")}
    )
    return table.sort_values("scans", ascending=False, kind="stable")


def network_figure(estimate: NetworkEstimate) -> Figure:
    """The buses that move most, the last scan at every bus, and when readings were suspect."""
    time, places = estimate.time - estimate.time[0], np.arange(len(estimate.buses))
    tracks = {
        "theta [rad]": (estimate.theta, estimate.theta_sd),
        "v [pu]": (estimate.v, estimate.v_sd),
    }
    flagged = list(suspect_meters(estimate)["meter"][:_MOST_METERS])
    with panels(2 + bool(flagged), 2, size=(5.6, 2.7)) as (figure, axes):
        for (course, profile), (label, (mean, sd)) in zip(axes, tracks.items(), strict=False):
            for k in np.sort(np.argsort(-mean.std(axis=0))[:_MOST_BUSES]):
                marker = "o" if len(time) < 20 else ""
                band(course, time, mean[:, k], sd[:, k], marker=marker, label=estimate.buses[k])
            course.set(xlabel="time from the first scan [s]", ylabel=label)
            course.legend(title="bus", loc="center left", bbox_to_anchor=(1, 0.5))
            profile.errorbar(places, mean[-1], 2 * sd[-1], fmt=".")
            ticks = places[:: -(-len(places) // (14 if max(estimate.buses) < 1000 else 6))]
            profile.set_xticks(ticks, [str(estimate.buses[k]) for k in ticks])
            profile.set(xlabel="bus", ylabel=label)
        axes[0, 0].set_title("The buses that move most, with two deviations")
        axes[0, 1].set_title("Every bus at the last scan")
        if flagged:
            shown = estimate.suspects[estimate.suspects["meter"].isin(flagged)]
            rows, panel = [flagged.index(meter) for meter in shown["meter"]], axes[2, 0]
            panel.plot(shown["time"] - estimate.time[0], rows, "x", color=COLOURS[1])
            panel.set_yticks(range(len(flagged)), flagged)
            panel.set(ylim=(len(flagged) - 0.5, -0.5), xlim=axes[0, 0].get_xlim())
            panel.set(title="Suspect readings", xlabel="time from the first scan [s]")
            axes[2, 1].set_visible(False)
    return figure


def write_network_estimate(estimate: NetworkEstimate, folder: Path) -> None:
    save_table(estimate.table(), folder / "estimates.csv")
    save_table(estimate.suspects, folder / "suspects.csv")
    save_figure(network_figure(estimate), folder / "estimates.png")
