"""The demo's one figure: what the sensors deliver, what filters find, and what tuning learns."""

import equinox as eqx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdse.report.comparisons import colour, details_of, draw_estimates
from jaxdse.report.style import TRUTH, panels
from jaxdse.studies.harness.results.comparison import Comparison
from jaxdse.tuning.fit import Fit

_SECONDS = 4.0
_SHOWN = {"ekf": "EKF", "ftekf-repaired": "fault-tolerant EKF"}


def overview_figure(comparison: Comparison, fit: Fit) -> Figure:
    """From a comparison on the fading study, and a tuning of the fading's mean and variance."""
    with panels(1, 3, size=(4.0, 3.1), width_ratios=[1, 1.25, 1]) as (
        figure,
        ((left, middle, right),),
    ):
        _readings(left, comparison)
        draw_estimates(middle, comparison, _SHOWN, "delta", entry=-1, seconds=_SECONDS)
        middle.autoscale()
        middle.lines[-1].set_linewidth(1.6)
        middle.set_title("2. A filter made for that follows the rotor")
        middle.set(xlabel="time [s]", ylabel="angle from the centre of inertia [rad]")
        _tuning(right, comparison, fit)
        for panel in (left, middle):
            low, high = panel.get_ylim()
            panel.set_ylim(low, high + 0.15 * (high - low))  # room for the legend
            panel.legend(loc="upper center", ncols=3, columnspacing=1.0, handlelength=1.4)
    return figure


def _readings(panel: Axes, comparison: Comparison) -> None:
    details = details_of(comparison)
    time = np.asarray(details.scenario.time)
    early = time <= _SECONDS
    reading = details.trial.y[early, 0]
    assert details.trial.state is not None
    inputs = {"stage": details.trial.u["stage"][early]}
    readings = eqx.filter_jit(eqx.filter_vmap(lambda h, x, u: h(x, u), in_axes=(None, 0, 0)))
    intact = np.asarray(readings(details.scenario.model.h, details.trial.state[early], inputs))
    panel.plot(time[early], intact[:, 0], label="truth", **TRUTH)
    panel.plot(time[early], reading, ".", markersize=3, color="#777777", label="reading")
    panel.set_title("1. The sensors fade at random")
    panel.set(xlabel="time [s]", ylabel="voltage at bus 1, real part [pu]")


def _tuning(panel: Axes, comparison: Comparison, fit: Fit) -> None:
    law = getattr(details_of(comparison).scenario, "law")  # noqa: B009
    ink = colour(comparison, "ftekf-repaired")["color"]
    for name, truth in (("mean", law.mean), ("variance", law.variance)):
        trace = fit.trace[f"fading_{name}"]
        learnt = fit.parameters[f"fading_{name}"]
        panel.plot(trace, color=ink)
        panel.axhline(truth, **TRUTH)
        note = f"{name}: {learnt:.3f}, truly {truth:.3f}"
        panel.annotate(note, (len(trace), truth), (0, 12), textcoords="offset points", ha="right")
    panel.set_title("3. Its gradient learns how they fade")
    panel.set(xlabel="tuning step", ylabel="statistics of the fading", ylim=(0, 1))
