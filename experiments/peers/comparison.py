"""One quantity of one run, by another tool and by jaxdse."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

import jaxdse as dse
from jaxdse.io import load_case
from jaxdse.report.style import TRUTH, legend, panels, save_figure


@dataclasses.dataclass
class Comparison:
    run: str
    quantity: str
    time: np.ndarray
    theirs: np.ndarray
    ours: np.ndarray
    unit: str = ""  # the machine's label or the bus's number

    @property
    def error(self):
        return np.abs(self.ours - self.theirs).max()

    @property
    def label(self):
        return f"{self.quantity} [{'deg' if self.quantity in ('delta', 'common angle') else 'pu'}]"


def quietly_loaded(*files, **options):
    with warnings.catch_warnings(action="ignore", category=dse.Notice):
        return load_case(*files, **options)


def track(case, run, name):
    """A state or a unit's track by its name, or `bus_5` for a voltage. Angles are in degrees."""
    quantity, _, place = name.partition("_")
    if quantity == "bus":
        return np.abs(run.bus_voltage[:, case.index(int(place))])
    return np.degrees(run[name]) if quantity == "delta" else np.asarray(run[name])


def compared(title, case, run, time, theirs, switchings, margin=1e-3):
    """`theirs` holds series by the names that `track` takes. Rows at a switching are left out."""
    time = np.asarray(time)
    away = (time >= 0) & (time <= run.time[-1])
    for instant in switchings:
        away &= np.abs(time - instant) > margin
    for name, values in theirs.items():
        quantity, _, place = name.partition("_")
        ours = np.interp(time[away], run.time, track(case, run, name))
        quantity = "v" if quantity == "bus" else quantity
        yield Comparison(title, quantity, time[away], np.asarray(values)[away], ours, place)


def worst(comparisons, run, quantity):
    """Of the units or buses, the one that differs most. None if that run has no such quantity."""
    own = [c for c in comparisons if (c.run, c.quantity) == (run, quantity)]
    return max(own, key=lambda c: c.error, default=None)


def largest_differences(comparisons):
    pairs = dict.fromkeys((c.run, c.quantity) for c in comparisons)
    chosen = [worst(comparisons, *pair) for pair in pairs]
    rows = [(c.run, c.label, np.ptp(c.theirs), c.error) for c in chosen]
    return pd.DataFrame(rows, columns=["run", "quantity", "range", "largest difference"])


def draw(comparisons, shown, tool, path):
    """A row for each run and quantity in `shown`."""
    chosen = [c for pair in shown if (c := worst(comparisons, *pair))]
    with panels(len(chosen), 2, size=(4.8, 1.7)) as (figure, grid):
        for (left, right), c in zip(grid, chosen, strict=True):
            left.plot(c.time, c.ours, label="jaxdse")
            left.plot(c.time, c.theirs, label=tool, **TRUTH)
            left.set(title=c.run, ylabel=c.label)
            right.plot(c.time, c.ours - c.theirs)
            right.set(title=f"jaxdse minus {tool}", ylabel=c.label)
        for axes in grid[-1]:
            axes.set_xlabel("time [s]")
        legend(figure)
    save_figure(figure, path)
