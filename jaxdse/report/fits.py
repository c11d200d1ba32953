"""The figure of a tuning."""

from matplotlib.figure import Figure

from jaxdse.report.style import panels
from jaxdse.tuning.fit import Fit

_MOST_PANELS = 6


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
            panel.plot(values)
            panel.set(xlabel="step", ylabel=name)
            if name in fit.trace and 0 < 30 * values.min() < values.max():
                panel.set_yscale("log")
        for panel in axes.flat[len(series) :]:
            panel.set_visible(False)
    return figure
