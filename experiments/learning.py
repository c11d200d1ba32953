"""The tables and the figure of docs/results/learning.md."""

import numpy as np
import pandas as pd
from common import Experiment
from learned import benchmarks, robustness, wrong_machine
from learned.robustness import PLANTS, SEED
from matplotlib.figure import Figure

from jaxdse import report, studies
from jaxdse.studies.harness.outline import outline

PARTS = ("robust", "nets68", "beyond", "gain", "lorenz", "residual", "no-harm")
run = Experiment("learning", __doc__, parts=PARTS)
SEEDS = 4 if run.quick else 50
FILTERS = {name: name for name in ("learned-robust", "arckf-repaired", "student-t", "oracle")}


def by_case_figure(table: pd.DataFrame) -> Figure:
    """Each filter's error over the oracle's, case by case."""
    table = table.assign(ratio=robustness.over(table, "oracle"))
    plants = table.groupby("plant", sort=False)
    with report.panels(1, len(plants), size=(2.8, 3.6), sharey=True) as (figure, axes):
        for panel, (plant, own) in zip(axes[0], plants, strict=True):
            means = own.pivot_table(
                "ratio", "case", "filter", robustness.geometric_mean, sort=False
            )
            for name, marker in zip(list(FILTERS)[:-1], "osx", strict=True):
                panel.plot(means[name], means.index, marker, label=name, fillstyle="none")
            panel.axvline(1, color="black", linewidth=0.8)
            panel.set(xscale="log", title=plant, xlabel="RMSE over the oracle's")
        axes[0, 0].invert_yaxis()
        report.legend(figure)
    return figure


def tuned_row(study: str, filter: str, settings: dict, no_harm: bool) -> dict:
    """The changes on 100 seeds of `compare`, which neither the search nor its check has seen."""
    cases = list(outline(study).cases)[: 2 if run.quick else None]
    options = {"steps": 2, "seeds": 2, "free": "R:scale"} if run.quick else {}
    if not no_harm:
        options.setdefault("free", "Q:scale,R:scale,huber_lambda,projection_threshold")
    fit = studies.tune(
        study, filter, case=cases, settings=settings, loss="error", no_harm=no_harm, **options
    )
    print(fit.reason, {name: np.ravel(x)[0] for name, x in fit.parameters.items()})

    def rmse(case: str, tuned: object) -> pd.Series:
        options = {"settings": settings, "seeds": 2 * SEEDS, "seed": SEED, "tuned": tuned}
        return pd.Series(
            studies.compare(study, filter, case=case, **options).filters[filter]["rmse"]
        )

    ratios = pd.concat({case: rmse(case, fit) / rmse(case, None) for case in cases})
    each = ratios.groupby(level=1).agg(robustness.geometric_mean)
    return {
        "filter": filter,
        "no-harm": no_harm,
        "overall [%]": 100 * (robustness.geometric_mean(ratios) - 1),
        "worst [%]": 100 * (ratios.max() - 1),
        "worst in": " ".join(ratios.idxmax()),
        **{f"{name} [%]": 100 * (ratio - 1) for name, ratio in each.items()},
    }


if "robust" in run.parts:
    if run.quick:
        table = robustness.on_study(FILTERS, ["true small Q"], "ne39", [7], SEEDS, ["mixture"])
    else:
        table = robustness.on_study(FILTERS, PLANTS, "ne39", range(7, 11), SEEDS)
    run.table("robust", robustness.summary(table))
    run.table("robust-cases", robustness.ratios(table, "arckf-repaired", "case", "plant"))
    run.figure("learning", by_case_figure(table))
    run.table("other-models", robustness.on_other_models(2 * SEEDS, *[["pendulum"]] * run.quick))

if "nets68" in run.parts and not run.quick:
    run.table(
        "nets68",
        robustness.summary(robustness.on_study(FILTERS, PLANTS, "nets68", [1, 5, 9, 12], 20)),
    )

if "beyond" in run.parts:
    size = ([7], SEEDS, ["Cauchy noise"]) if run.quick else ([7, 10], 20)
    run.table("beyond", robustness.beyond_the_study(*size))

if "gain" in run.parts:
    run.table("mixture", benchmarks.learned_gain(*((16, 2) if run.quick else (1000, None))))
    if not run.quick:
        filters = FILTERS | {"learned gain": robustness.trained_gain("true small Q", 8, steps=None)}
        table = robustness.on_study(filters, ["true small Q"], "ne39", [8], SEEDS)
        run.table("gain", robustness.summary(table))

if "lorenz" in run.parts:
    size = ([10], 4, 50) if run.quick else ([0, 10, 20, 30], 100, 1000)
    run.table("lorenz", benchmarks.turned_lorenz(*size))

if "residual" in run.parts and not run.quick:
    training = wrong_machine.records(8, wrong_machine.TRAINING_FAULTS, draws=2, seed=0)
    test = wrong_machine.records(8, wrong_machine.TEST_FAULTS, draws=8, seed=SEED)
    choices = [
        (wrong, sensors) for sensors in wrong_machine.SENSORS for wrong in wrong_machine.WRONG
    ]
    rows = [wrong_machine.compared(*choice, training, test, steps=None) for choice in choices]
    run.table("residual", pd.DataFrame(rows))

if "no-harm" in run.parts:
    plans = [
        (plant, guard) for plant in ("calm, paper Q", "true small Q") for guard in (False, True)
    ]
    rows = [
        {"plant": plant} | tuned_row("outliers", "arckf-repaired", PLANTS[plant], guard)
        for plant, guard in plans[: 1 if run.quick else None]
    ]
    if not run.quick:
        rows.append({"plant": "ieee14"} | tuned_row("forecast", "ahekf-repaired", {}, no_harm=True))
    run.table("no-harm", pd.DataFrame(rows))
