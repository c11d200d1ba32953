"""The tables and figures of docs/results/forecast.md."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from common import Experiment

from jaxdse import studies
from jaxdse.report.comparisons import tracks_figure
from jaxdse.report.forecast import noise_figure
from jaxdse.studies.forecast import OUTLINE
from jaxdse.studies.harness import seeding
from jaxdse.studies.harness.training import TRAINING_SEEDS, Training, train
from jaxdse.tuning.leaves import with_values
from jaxdse.tuning.search import Search

SYSTEMS = ("ieee14", "ieee30", "ieee57", "ieee118")
POOR = {"holt_alpha": 0.1, "holt_beta": 0.8, "sage_husa_b": 0.5}
# The filter, what is free (None for its own parameters), the loss, and the start.
TUNINGS = [
    ("ahekf-repaired", None, "error", POOR),
    ("ahekf-repaired", None, "error", {}),
    ("ekf", "holt_alpha,holt_beta,Q:scale,R:scale", "error", {}),
    ("ekf", "Q:diagonal,R", "nll", {}),
    ("ekf", "holt_alpha,Q:low-rank", "nll", {}),
    ("sensitivity-ekf", None, "nll", {}),
]


def pair(scores: dict[str, float]) -> str:
    return f"{1e3 * scores['theta']:.3g} / {1e3 * scores['v']:.3g}"


def cell(entry: dict, metric: str = "mre") -> str:
    if not entry[metric]["theta"] > 0:
        return "diverged"
    return pair(entry[metric]) + f" ({entry['diverged']} diverged)" * bool(entry["diverged"])


def accuracy(experiment: Experiment, system: str, seeds: int, filters: str | None = None) -> None:
    runs = {
        case: studies.compare("forecast", filters, system=system, case=case, seeds=seeds)
        for case in OUTLINE.cases
    }
    rows = [{"case": c} | {n: cell(e) for n, e in run.filters.items()} for c, run in runs.items()]
    normal, step = runs["normal"].filters, runs["load-step"].filters
    rows += [
        {"case": "load-step, scans 10 to 14"} | {n: cell(e, "step_mre") for n, e in step.items()},
        {"case": "normal, standard error"}
        | {n: pair(e["standard_error"]["mre"]) for n, e in normal.items()},
        {"case": "normal, absolute"} | {n: cell(e, "mae") for n, e in normal.items()},
        {"case": "normal, NEES"} | {n: f"{e['nees']:.2g}" for n, e in normal.items()},
    ]
    experiment.table(f"accuracy-{system}", pd.DataFrame(rows))
    if system == "ieee14":
        experiment.figure("forecast-noise", noise_figure(runs["wrong-noise"]))
        shown = [name for name in ("ekf", "ahekf-repaired", "sensitivity-ekf") if name in step]
        experiment.figure("forecast-step", tracks_figure(runs["load-step"], shown, entry=-10))


def recovery(experiment: Experiment, seeds: int, filters: str) -> None:
    rows = []
    for factor in (100, 0.01):
        run = studies.compare("forecast", filters, seeds=seeds, settings={"noise_factor": factor})
        rows += [
            {"start": f"× {factor:g}", "filter": name, "MRE": cell(entry)}
            | {"R within a factor of two": f"{100 * entry['R_recovered']:.1f} %"}
            for name, entry in run.filters.items()
        ]
    experiment.table("recovery", pd.DataFrame(rows))


def tuning(experiment: Experiment, tunings: list, steps: int, seeds: int) -> None:
    """Each is scored on its own curves with new noise, on new curves, and on a changed grid."""
    usual = studies.scenario("forecast")
    changed = studies.scenario("forecast", wind_bus=13, swing=2)
    seen = seeding.trials(usual, 0, seeding.Purpose.TRAINING, np.arange(seeds), seeds)
    states = np.concatenate([seen.prior.mean[:, None], seen.state], axis=1)
    curves = np.arange(seeds) % TRAINING_SEEDS
    keys = jax.random.split(jax.random.key(1), seeds)
    batches = {
        "new noise": jax.lax.map(lambda each: usual.scanned(*each), (keys, states[curves])),
        "new curves": seeding.trials(usual, 0, seeding.Purpose.HELD_OUT, np.arange(seeds), seeds),
        "changed grid": seeding.trials(
            changed, 0, seeding.Purpose.HELD_OUT, np.arange(seeds), seeds
        ),
    }

    @eqx.filter_jit
    def mre(estimator: studies.Estimator, batch: studies.Trial) -> dict:
        each = jax.lax.map(lambda t: usual.scores(estimator(t, ("mean",)), t)["mre"], batch)
        return jax.tree.map(lambda x: x.mean(), each)

    rows = []
    for name, free, loss, values in tunings:
        start = with_values(usual.estimators()[name], values)
        training = Training(free or start.free(), loss, TRAINING_SEEDS, 0, Search(steps=steps))
        tuned, fit = train(usual, start, training)
        numbers = [f"{key} {x:.2g}" for key, x in fit.parameters.items() if not np.ndim(x)]
        row = {"filter": name, "free": free or "its own", "loss": loss}
        row |= {"start": "poor" if values else "default"}
        row["before, new curves"] = pair(mre(start, batches["new curves"]))
        row |= {test: pair(mre(tuned, batch)) for test, batch in batches.items()}
        rows.append(row | {"ends at": ", ".join(numbers)})
    experiment.table("tuning", pd.DataFrame(rows))


if __name__ == "__main__":
    experiment = Experiment("forecast", __doc__, (*SYSTEMS, "recovery", "tuning"), seeds=True)
    if experiment.quick:
        accuracy(experiment, "ieee14", 2, "ekf,ahekf-repaired")
        recovery(experiment, 2, "ahekf-repaired")
        tuning(experiment, TUNINGS[2:3], 2, 2)
    else:
        seeds = experiment.seeds or 100
        for system in (name for name in SYSTEMS if name in experiment.parts):
            accuracy(experiment, system, seeds)
        if "recovery" in experiment.parts:
            recovery(experiment, seeds, "ahekf,ahekf-repaired")
        if "tuning" in experiment.parts:
            tuning(experiment, TUNINGS, 30, 24)
