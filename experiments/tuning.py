"""All four kinds of hyperparameter, before and after tuning, for docs/results/tuning.md."""

import pandas as pd
from common import Experiment

from jaxdse import studies

run = Experiment("tuning", __doc__)
# The study, the filter, its case, the starting values, the loss and the quantity that is shown.
PLANS = [
    ("fading", "ftekf", "uniform", {"fading_mean": 0.9}, "nll", "delta"),
    ("outliers", "huber", "mixture", {"huber_lambda": 10.0}, "student-t", "delta"),
    ("outliers", "huber", "mixture", {"huber_lambda": 1.5}, "error", "delta"),
    ("forecast", "ekf", "normal", {"holt_alpha": 0.1, "holt_beta": 0.8}, "error", "theta"),
    ("forecast", "ahekf-repaired", "normal", {"sage_husa_b": 0.5}, "error", "theta"),
]
SCENARIOS = {"outliers": {"process_noise": "small"}}  # or tuning would only make up for Q
budget = {"seeds": 2, "held_out": 2, "steps": 2} if run.quick else {"seeds": 8, "held_out": 50}

rows = []
for study, filter, case, start, loss, quantity in PLANS[:1] if run.quick else PLANS:
    fit = studies.tune(
        study,
        filter,
        case=case,
        settings=start | SCENARIOS.get(study, {}),
        free=list(start),
        loss=loss,
        **budget,
    )
    row = {"study": f"{study}, {case}", "filter": filter, "loss": loss}
    row["parameters"] = ", ".join(f"{k} {start[k]:g} → {x:.3g}" for k, x in fit.parameters.items())
    row["RMSE of"] = f"{quantity} [{fit.settings['units'][quantity]}]"
    for when, scores in fit.held_out.items():
        error = scores["standard_error"]["rmse"][quantity]
        row[when] = f"{scores['rmse'][quantity]:.5f} ± {error:.5f}"
    rows.append(row)
run.table("tuning", pd.DataFrame(rows))
