"""The study's tables and figure in docs/results/unknown-inputs.md."""

import numpy as np
import pandas as pd
from common import Experiment

from jaxdse import studies
from jaxdse.report.unknown_inputs import inputs_figure, tables

run = Experiment("unknown-inputs", __doc__, parts=("settings", "averaged", "batch", "tuning"))
SEEDS = 2 if run.quick else 10
CASES = ["torque-step"] if run.quick else ["torque-step", "fault"]
SETTINGS = {
    "realistic": {"noise": "realistic"},
    "low": {},
    "parameters": {"parameter_error": 0.1},
    "process": {"noise": "process"},
    "measurement": {"noise": "measurement"},
    "realistic, bus frequency": {"noise": "realistic", "speed": "bus"},
}
SHOWN = ["ckf-ui", "random-walk-smoothed"]


def compare(case: str, settings: dict, filters: list[str] | None) -> studies.Comparison:
    return studies.compare("unknown-inputs", filters, case=case, settings=settings, seeds=SEEDS)


def rows_of(result: studies.Comparison, setting: str) -> list[dict]:
    """Each filter's RMSE, and that of holding the inputs at their first values."""
    place = {"case": result.settings["case"], "setting": setting}
    rows = [
        place
        | {"filter": name}
        | {q: entry["rmse"][q] for q in ("alpha", "omega", "eq1", "tm", "efd")}
        | {"nees": entry["nees"], "diverged": entry["diverged"]}
        for name, entry in result.filters.items()
    ]
    truth, scored = result.details.truth, result.details.scenario.scored
    held = {q: float(np.sqrt(np.mean(scored(truth[q] - truth[q][0]) ** 2))) for q in ("tm", "efd")}
    return rows + [place | {"filter": "inputs held"} | held] * (setting == "realistic")


if "settings" in run.parts:
    rows = []
    for case in CASES:
        for name in ["realistic"] if run.quick else SETTINGS:
            result = compare(case, SETTINGS[name], SHOWN if run.quick else None)
            rows += rows_of(result, name)
            if (case, name) == ("torque-step", "realistic"):
                run.figure("unknown_inputs", inputs_figure(result, SHOWN))
    run.table("settings", pd.DataFrame(rows))

if "averaged" in run.parts and not run.quick:
    results = [compare(case, {"noise": "averaged"}, SHOWN) for case in CASES]
    run.table("averaged", pd.DataFrame(row for x in results for row in rows_of(x, "averaged")))

if "batch" in run.parts and not run.quick:
    settings = {"noise": "realistic", "generator": "all", "speed": "none"}
    result = studies.compare("unknown-inputs", ["random-walk-smoothed"], settings=settings, seeds=1)
    run.table("batch", tables(result)["generators"][["generator", "delta", "omega", "tm", "efd"]])

if "tuning" in run.parts and not run.quick:
    rows = []
    for case in CASES:
        options = {"seeds": 2, "held_out": SEEDS, "optimizer": "lbfgs", "steps": 10}
        fit = studies.tune(
            "unknown-inputs", "random-walk", case=case, settings=SETTINGS["realistic"], **options
        )
        for when, scores in fit.held_out.items():
            errors = {q: scores["rmse"][q] for q in ("alpha", "omega", "tm", "efd")}
            rows.append({"case": case, "when": when} | errors)
    run.table("tuning", pd.DataFrame(rows))
