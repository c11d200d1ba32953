"""The figure of a tuning."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdse.report.style import panels
from jaxdse.tuning.fit import Fit

_MOST_PANELS = 6
_MOST_STEPS, _MEANS = 400, 40  # a longer tuning is drawn as so many means


def tuning_figure(fit: Fit) -> Figure:
    """The training loss, and each single-number parameter, step by step."""
    series = [
        (f"training loss ({fit.settings.get('loss', 'custom')})", fit.losses),
        *fit.trace.items(),
    ]
    series = series[:_MOST_PANELS]
    rows = 1 if len(series) <= 3 else 2
    with panels(rows, -(-len(series) // rows), size=(3.6, 2.6)) as (figure, axes):
        for panel, (name, values) in zip(axes.flat, series, strict=False):
            _draw(panel, values)
            panel.set(xlabel="step", ylabel=name)
            if name in fit.trace and 0 < 30 * values.min() < values.max():
                panel.set_yscale("log")
        for panel in axes.flat[len(series) :]:
            panel.set_visible(False)
    return figure


def _draw(panel: Axes, values: np.ndarray) -> None:
    """The scatter of mini-batches would hide a long training's course."""
    if len(values) <= _MOST_STEPS:
        panel.plot(values)
        return
    stretches = np.array_split(np.arange(len(values)), _MEANS)
    panel.plot([steps.mean() for steps in stretches], [values[steps].mean() for steps in stretches])
    panel.set_title(f"means of {len(stretches[-1])} steps")
