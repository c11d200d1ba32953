"""A calibration as a figure and as files."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxdse._errors import InputError
from jaxdse.estimate.generator.calibration import Calibration
from jaxdse.estimate.plant.calibration import PlantCalibration
from jaxdse.io.cases.machine_file import save_machine
from jaxdse.report.generator import LABELS, shown
from jaxdse.report.style import COLOURS, TRUTH, legend, panels, save_figure


def calibration_figure(calibration: Calibration) -> Figure:
    """The fit before and after: the power foreseen a frame ahead, its error, and the inputs.

    The unknown inputs take up much of a wrong parameter's effect, so they show it best.
    """
    if calibration.before is None or calibration.after is None:
        raise InputError("A calibration file holds no tracks. Draw a fresh calibration.")
    runs = {"before": calibration.before, "after": calibration.after}
    rows = shown(calibration.before)
    time = calibration.before.time[rows]
    with panels(3, 2, size=(5.2, 2.2), sharex=True) as (figure, axes):
        for (top, middle, bottom), power, name in zip(axes.T, "pq", ("tm", "efd"), strict=True):
            measured = calibration.before.measured[power][rows]
            top.plot(time, measured, label="measured", **TRUTH)
            sizes = []
            for (when, run), colour in zip(runs.items(), COLOURS[1::-1], strict=True):
                error = run.residual[power]
                top.plot(time, measured - error[rows], color=colour, linewidth=0.8, label=when)
                middle.plot(time, error[rows], color=colour, linewidth=0.6)
                bottom.plot(time, run.mean[name][rows], color=colour, linewidth=0.8)
                sizes.append(f"{np.sqrt(np.nanmean(error**2)):.3g} {when}")
            top.set_ylabel(f"{power.upper()} [pu]")
            middle.set(ylabel=f"error in {power.upper()} [pu]", title=f"RMS {', '.join(sizes)}")
            bottom.set(ylabel=LABELS[name], xlabel="time [s]")
        changes = [
            f"{name} {x.start:.4g} → {x.value:.4g}" if x.identifiable else f"{name} not determined"
            for name, x in calibration.parameters.items()
        ]
        figure.suptitle(", ".join(changes), wrap=True)
        legend(figure)
    return figure


def correlation_table(calibration: Calibration | PlantCalibration) -> pd.DataFrame:
    table = pd.DataFrame(calibration.correlations, dtype=float).round(2)
    return table.rename_axis("").reset_index()


def write_calibration(calibration: Calibration, folder: Path) -> None:
    save_figure(calibration_figure(calibration), folder / "calibration.png")
    calibration.save(folder / "calibration.json")
    assert calibration.machine is not None
    save_machine(calibration.machine, folder / "machine.toml")
