"""The tables and figures of docs/results/outliers.md."""

import functools
import itertools
from collections.abc import Sequence

import pandas as pd
from common import Experiment
from scipy.stats import gmean

from jaxdse import report, studies
from jaxdse.studies.outliers import OUTLINE
from jaxdse.studies.outliers.cases import STRESS_TESTS

REPAIRED = "arckf-repaired"
NOISES = ("paper", "small")
ACCURACY = [case for case in OUTLINE.cases if case not in STRESS_TESTS]
# The repaired filter's error in this case, with this Q and of this quantity, over this filter's.
RATIOS = [
    ("normal", "small", "delta", "ckf"),
    ("normal", "paper", "delta", "ckf"),
    ("dropout", "small", "eq1", "ckf"),
    ("dropout", "paper", "eq1", "ckf"),
    ("dropout", "paper", "eq1", "oracle"),
    ("innovation", "paper", "eq1", "oracle"),
    ("innovation", "small", "eq1", "oracle"),
]

experiment = Experiment("outliers", __doc__, ("accuracy", "stress", "generators", "tuning"))
SEEDS = 2 if experiment.quick else 50
FILTERS = ["ckf", REPAIRED, "oracle"] if experiment.quick else list(OUTLINE.filters)


def compare(case: str, noise: str, filters: list[str], **settings: float):
    settings = {"process_noise": noise, **settings}
    return studies.compare("outliers", filters, case=case, seeds=SEEDS, settings=settings)


def cell(entry: dict) -> str:
    errors = (1e3 * entry["rmse"][quantity] for quantity in ("delta", "omega", "eq1", "ed1"))
    return "/".join(f"{x:.0f}" if x >= 9.95 else f"{x:#.2g}" for x in errors)


def lost(entry: dict) -> int:
    return entry["lost"] + entry["diverged"]


def accuracy(noise: str) -> None:
    runs = {case: compare(case, noise, FILTERS) for case in ACCURACY}
    rows = [
        {"filter": name}
        | {case: cell(run.filters[name]) for case, run in runs.items()}
        | {"NEES, normal": f"{runs['normal'].filters[name]['nees']:.3g}"}
        for name in FILTERS
    ]
    experiment.table(f"accuracy-{noise}", pd.DataFrame(rows))
    if noise == "paper":
        shown = [name for name in ("arckf", REPAIRED, "huber") if name in FILTERS]
        experiment.figure("outliers-weights", report.weights_figure(runs["dropout"], shown))
    else:
        shown = [name for name in ("ckf", "arckf", REPAIRED) if name in FILTERS]
        tracks = report.tracks_figure(runs["innovation"], shown, ["delta", "eq1"])
        experiment.figure("outliers-innovation", tracks)


def stress(noise: str) -> None:
    runs = {case: compare(case, noise, FILTERS).filters for case in STRESS_TESTS}
    rows = [{"filter": n} | {case: lost(runs[case][n]) for case in STRESS_TESTS} for n in FILTERS]
    errors = {case: f"{runs[case][REPAIRED]['rmse']['eq1']:.2g}" for case in STRESS_TESTS}
    rows.append({"filter": f"{REPAIRED}: eq1 RMSE [pu]"} | errors)
    experiment.table(f"stress-{noise}", pd.DataFrame(rows))


def generators(chosen: Sequence[int]) -> None:
    @functools.cache
    def entry(case: str, noise: str, name: str, generator: int) -> dict:
        return compare(case, noise, [name], generator=generator).filters[name]

    rows = []
    for case, noise, quantity, other in RATIOS:
        row = {"case": case, "Q": noise, "measure": f"{quantity} over {other}'s"}
        for g in chosen:
            mine, theirs = (entry(case, noise, n, g)["rmse"][quantity] for n in (REPAIRED, other))
            row[str(g)] = f"{mine / theirs:.2f}"
        rows.append(row)
    for noise, case in itertools.product(NOISES[::-1], STRESS_TESTS):
        counts = {str(g): lost(entry(case, noise, REPAIRED, g)) for g in chosen}
        rows.append({"case": case, "Q": noise, "measure": "lost tracks"} | counts)
    experiment.table("generators", pd.DataFrame(rows))


def tuning() -> None:
    rows = []
    for noise in NOISES:
        for loss in ("error", "student-t"):
            settings = {"process_noise": noise}
            fit = studies.tune("outliers", REPAIRED, case="mixture", loss=loss, settings=settings)
            before, after = (
                1e3 * gmean(list(fit.held_out[when]["rmse"].values()))
                for when in ("before", "after")
            )
            tuned = {name: float(value) for name, value in fit.parameters.items()}
            elsewhere = {
                case: cell(compare(case, noise, [REPAIRED], **tuned).filters[REPAIRED])
                for case in ("dropout", "innovation")
            }
            row = {"Q": noise, "loss": loss} | {name: f"{x:.3g}" for name, x in tuned.items()}
            row |= {"before": f"{before:.3g}", "after": f"{after:.3g}"}
            rows.append(row | {"change": f"{after / before - 1:+.0%}"} | elsewhere)
    experiment.table("tuning", pd.DataFrame(rows))


for noise in NOISES:
    if "accuracy" in experiment.parts:
        accuracy(noise)
    if "stress" in experiment.parts:
        stress(noise)
if "generators" in experiment.parts:
    generators([8] if experiment.quick else range(1, 11))
if "tuning" in experiment.parts and not experiment.quick:
    tuning()
