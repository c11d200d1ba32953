"""The synchronization study's own figure."""

import numpy as np
from matplotlib.figure import Figure

from jaxdse.report.comparisons import colour, details_of
from jaxdse.report.style import TRUTH, legend, panels
from jaxdse.studies.harness.results.comparison import Comparison, title
from jaxdse.studies.sync.phasors import SyncScenario

_POINTS = 300  # along a curve of errors


def accuracy_figure(comparison: Comparison) -> Figure:
    """The first seed's readings, and each filter's total vector error and frequency error."""
    details = details_of(comparison)
    scenario, truth = details.scenario, details.truth
    assert isinstance(scenario, SyncScenario)
    time, counted = np.asarray(scenario.time), np.asarray(scenario.counted)
    size = max(len(time) // _POINTS, round(float(scenario.clock.rate / scenario.clock.nominal) / 4))

    def smoothed(series: np.ndarray) -> np.ndarray:
        """The RMS over short stretches, where they are scored."""
        series = np.where(counted, series, np.nan)[: len(time) // size * size]
        return np.sqrt(np.mean(series.reshape(-1, size) ** 2, axis=1))

    with panels(3, size=(8.5, 2.2), sharex=True) as (figure, axes):
        readings, vector, frequency = axes[:, 0]
        marker = 2 if len(time) < 2000 else 0.5
        readings.plot(time, details.trial.y[:, 0], ".", color="0.55", ms=marker, rasterized=True)
        readings.plot(time, np.sqrt(2) * truth["vp"], label="true peak of vp", **TRUTH)
        for name, example in details.examples.items():
            mean, line = example["mean"], colour(comparison, name)
            error = np.asarray(scenario.vector_error(mean, truth))
            vector.plot(smoothed(time), smoothed(error), label=name, linewidth=1, **line)
            error = 1000 * (mean["frequency"] - truth["frequency"])[:, 0]
            frequency.plot(smoothed(time), smoothed(error), linewidth=1, **line)
        readings.set_ylabel("readings of v_alpha [pu]")
        vector.set(ylabel="total vector error [%]", yscale="log")
        frequency.set(ylabel="frequency error [mHz]", yscale="log", xlabel="time [s]")
        figure.suptitle(f"{title(comparison)}: the first seed")
        legend(figure, 4)
    return figure


def figures(comparison: Comparison) -> dict[str, Figure]:
    return {"accuracy": accuracy_figure(comparison)}
