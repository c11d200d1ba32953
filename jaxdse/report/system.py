"""An area's estimate as tables and figures."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdse.estimate.system.states import SystemEstimate
from jaxdse.report.style import COLOURS, band, legend, panels, save_figure
from jaxdse.report.tables import save_table

_MOST_POINTS, _MOST_ROWS = 4000, 14


def _labels(estimate: SystemEstimate, quantity: str) -> list[str]:
    return [name.partition("_")[2] for name in estimate.mean if name.startswith(f"{quantity}_")]


def _tracks(estimate: SystemEstimate, quantity: str, labels: list[str]) -> np.ndarray:
    return np.array([[x[f"{quantity}_{k}"] for k in labels] for x in (estimate.mean, estimate.sd)])


def _moving_most(tracks: np.ndarray, most: int) -> np.ndarray:
    return np.sort(np.argsort(np.nanmin(tracks, axis=1) - np.nanmax(tracks, axis=1))[:most])


def _telling_frames(track: np.ndarray) -> np.ndarray:
    """All of a short record's. Of a long one's, those with each stretch's extremes."""
    stretch = -(-len(track) // _MOST_POINTS)
    blocks = np.pad(np.nan_to_num(track), (0, -len(track) % stretch), "edge").reshape(-1, stretch)
    frames = stretch * np.arange(len(blocks)) + [blocks.argmin(axis=1), blocks.argmax(axis=1)]
    return np.unique(frames)


def _draw(axes: Axes, time: np.ndarray, mean: np.ndarray, sd: np.ndarray, **line: object) -> None:
    frames = _telling_frames(mean)
    band(axes, time[frames], mean[frames], sd[frames], linewidth=1, **line)


def system_figure(estimate: SystemEstimate) -> Figure:
    """The machines and the buses that move most, with two deviations."""
    time, machines = estimate.time - estimate.time[0], _labels(estimate, "delta")
    angles = np.degrees(_tracks(estimate, "delta", machines))
    angles[0] -= angles[0, np.isfinite(angles[0, :, -1])].mean(axis=0)
    tracks = {"angle from the mean [deg]": angles}
    tracks |= {"speed [pu]": _tracks(estimate, "omega", machines)}
    tracks |= {"field voltage [pu]": _tracks(estimate, "efd", machines)}
    buses = _labels(estimate, "v")
    with panels(2, 2, size=(5.6, 3.0), sharex=True) as (figure, axes):
        for axis, (label, (mean, sd)) in zip(axes.flat, tracks.items(), strict=False):
            for k in _moving_most(angles[0], len(COLOURS)):
                is_unseen = machines[k] in estimate.unseen
                name = f"machine {machines[k]}" + " (rests on the prior)" * is_unseen
                _draw(axis, time, mean[k], sd[k], label=name, linestyle="--" if is_unseen else "-")
            axis.set_ylabel(label)
        legend(figure)
        mean, sd = _tracks(estimate, "v", buses)
        for k in _moving_most(mean, 4):
            _draw(axes[1, 1], time, mean[k], sd[k], label=f"bus {buses[k]}")
        axes[1, 1].set_ylabel("voltage [pu]")
        axes[1, 1].legend(loc="lower right")
        for axis in axes[1]:
            axis.set_xlabel("time from the first frame [s]")
    return figure


def findings_figure(estimate: SystemEstimate) -> Figure:
    """When the events came and the channels were suspect, and how well each voltage is known."""
    start, events, suspects = estimate.time[0], estimate.events, estimate.suspects
    happenings = events["event"] + ", " + events["place"]
    rows = list(dict.fromkeys([*happenings, *("suspect " + suspects["channel"])]))[:_MOST_ROWS]
    buses = _labels(estimate, "v")
    with panels(2, 1, size=(10.0, 2.8)) as (figure, axes):
        timeline, profile = axes[:, 0]
        for row, name in enumerate(rows):
            times = events["time"][happenings == name] - start
            timeline.plot(times, np.full(len(times), row), "o", color=COLOURS[0])
            for span in suspects["suspect " + suspects["channel"] == name][
                ["from", "to"]
            ].to_numpy():
                timeline.plot(span - start, [row, row], "|-", color=COLOURS[1], linewidth=3)
        timeline.set_yticks(range(len(rows)), rows)
        timeline.set(xlim=(0, estimate.time[-1] - start), ylim=(max(len(rows), 1) - 0.5, -0.5))
        title = "Events and suspect channels" if rows else "No event and no suspect channel"
        timeline.set(title=title, xlabel="time from the first frame [s]")
        profile.bar(range(len(buses)), [1e3 * np.median(estimate.sd[f"v_{bus}"]) for bus in buses])
        ticks = range(0, len(buses), -(-len(buses) * max(map(len, buses)) // 60))
        profile.set_xticks(ticks, [buses[k] for k in ticks])
        profile.set(title="The usual deviation of each voltage", xlabel="bus", ylabel="0.001 pu")
    return figure


def units_table(estimate: SystemEstimate) -> pd.DataFrame:
    machines = _labels(estimate, "delta")
    deviations = [1e3 * np.nanmedian(estimate.sd[f"delta_{label}"]) for label in machines]
    resting = ["the prior" if label in estimate.unseen else "the PMUs" for label in machines]
    return pd.DataFrame(
        {"machine": machines, "angle's deviation [mrad]": deviations, "rests on": resting}
    )


def write_system_estimate(estimate: SystemEstimate, folder: Path) -> None:
    save_table(estimate.table(), folder / "estimates.csv")
    save_table(units_table(estimate), folder / "machines.csv")
    save_table(estimate.events, folder / "events.csv")
    save_table(estimate.suspects, folder / "suspects.csv")
    save_figure(system_figure(estimate), folder / "estimates.png")
    save_figure(findings_figure(estimate), folder / "findings.png")
