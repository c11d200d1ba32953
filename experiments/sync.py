"""The RFTEKF paper's two synthetic cases, and what tuning can learn of the fading."""

import dataclasses
import warnings

import pandas as pd
from common import Experiment

import jaxdse as dse
from jaxdse.report.sync import accuracy_figure

FILTERS = ["ekf", "ftekf", "ftekf-repaired", "quadrature", "rftekf", "rftekf-repaired"]
BASELINES = ["dft", "dft-known", "pll"]
STATES = ["x1", "x2", "x3", "x4", "x5"]
# The filter, what it knows of the amplitude, the true mean and the mean that it starts from.
FITS = [
    ("ftekf-repaired", "known", 0.5, 0.9),
    ("ftekf-repaired", "known", 0.8, 0.3),
    ("ftekf-uniform", "unknown", 0.5, 0.9),
    ("ftekf-uniform", "unknown", 0.8, 0.3),
]


def thousandths(comparison, quantities):
    """The paper's measure: each run's RMSE, averaged over the runs."""
    return [
        {"filter": name} | {f"{q} x 1000": 1000 * entry["rmse"][q] for q in quantities}
        for name, entry in comparison.filters.items()
    ]


def fitted(filter, start, true_mean, first, **budget):
    settings = {"start": start, "true_mean": true_mean, "fading_mean": first}
    with warnings.catch_warnings(action="ignore", category=dse.Notice):
        fit = dse.studies.tune("sync", filter, settings=settings, progress=False, **budget)
    before, after = (fit.held_out[when]["rmse"]["vp"] for when in ("before", "after"))
    row = {"filter": filter, "amplitude": start, "true mean": true_mean, "from": first}
    row |= {name: float(value) for name, value in fit.parameters.items()}
    return row | {"vp RMSE before": before, "vp RMSE after": after}


experiment = Experiment("sync", __doc__)
seeds, filters = (4, ["ftekf", "rftekf"]) if experiment.quick else (100, FILTERS)


def compare(case, filters, **settings):
    return dse.studies.compare("sync", filters, case=case, settings=settings, seeds=seeds)


first = compare("signal", filters if experiment.quick else filters + BASELINES)
second = compare("bus", filters)
experiment.table("table_1", pd.DataFrame(thousandths(first, STATES)))
experiment.table("table_2", pd.DataFrame(thousandths(second, STATES)))
printed = compare("bus", filters, order="printed")
for order, comparison in {"positive": second, "printed": printed}.items():
    experiment.table(f"table_3_{order}", pd.DataFrame(thousandths(comparison, ["thetap", "vp"])))
experiment.table("accuracy", first.table("accuracy"))
experiment.table("against_rftekf", first.against("rftekf"))
shown = {name: run for name, run in first.details.examples.items() if name != "rftekf-repaired"}
details = dataclasses.replace(first.details, examples=shown)
experiment.figure("sync_signal", accuracy_figure(dataclasses.replace(first, details=details)))
if not experiment.quick:
    experiment.table("tuning", pd.DataFrame(fitted(*fit, steps=100) for fit in FITS))
