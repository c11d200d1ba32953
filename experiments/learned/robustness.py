"""Robust filters beside each other, on the outliers study and beyond it."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

import jaxdse as dse
from jaxdse import studies
from jaxdse.studies.outliers import OUTLINE
from learned.other_models import OTHER_MODELS, Simulated

SEED = 7  # which took no part in any choice
PLANTS = {
    "true small Q": {"process_noise": "small", "plant_noise": 1},
    "true paper Q": {"process_noise": "paper", "plant_noise": 1},
    "calm, small Q": {"process_noise": "small"},
    "calm, paper Q": {"process_noise": "paper"},
}


def cells(scenario: studies.Scenario, filters: dict, seeds: int, **labels: object) -> list[dict]:
    """A row for each filter and state."""
    found = studies.compare(scenario, filters, seeds=seeds, seed=SEED, progress=False).filters
    return [
        labels
        | {"filter": name, "state": state, "rmse": rmse, "nees": entry["nees"]}
        | {"lost": (entry.get("lost", 0) + entry["diverged"]) / len(entry["rmse"])}
        for name, entry in found.items()
        for state, rmse in entry["rmse"].items()
    ]


def on_study(
    filters: dict,
    plants: Iterable[str],
    system: str,
    generators: Iterable[int],
    seeds: int,
    cases: Iterable[str] = OUTLINE.cases,
) -> pd.DataFrame:
    rows = []
    for plant, generator, case in itertools.product(plants, generators, cases):
        scenario = studies.scenario("outliers", system, case, generator=generator, **PLANTS[plant])
        rows += cells(scenario, filters, seeds, plant=plant, generator=generator, case=case)
    return pd.DataFrame(rows)


def over(table: pd.DataFrame, reference: str) -> pd.Series:
    """Each cell's RMSE over that of the reference."""
    keys = [name for name in table if name not in ("filter", "rmse", "nees", "lost")]
    references = table.rmse.where(table["filter"] == reference).groupby([table[k] for k in keys])
    return table.rmse / references.transform("max")


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def summary(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(repaired=over(table, "arckf-repaired"), oracle=over(table, "oracle"))
    columns = {
        "over arckf-repaired": ("repaired", geometric_mean),
        "over the oracle": ("oracle", geometric_mean),
        "worst over arckf-repaired": ("repaired", "max"),
        "lost tracks": ("lost", "sum"),
        "median NEES": ("nees", "median"),
    }
    return table.groupby(["plant", "filter"], sort=False).agg(**columns).reset_index()


def ratios(table: pd.DataFrame, reference: str, rows: str, columns: str) -> pd.DataFrame:
    """Those of `learned-robust`, as geometric means."""
    own = table.assign(ratio=over(table, reference)).query("filter == 'learned-robust'")
    return own.pivot_table("ratio", rows, columns, geometric_mean, sort=False).reset_index()


def on_other_models(seeds: int, names: Iterable[str] = OTHER_MODELS) -> pd.DataFrame:
    rows = []
    for name in names:
        row = {"model": name}
        for share, reference in ((0.0, "ekf"), (0.1, "student-t")):
            scenario = Simulated.of(*OTHER_MODELS[name](), outlier_share=share)
            table = pd.DataFrame(
                cells(scenario, {x: x for x in ("learned-robust", reference)}, seeds)
            )
            is_ours, data = table["filter"] == "learned-robust", "outliers" if share else "clean"
            row[f"{data}, over {reference}"] = geometric_mean(over(table, reference)[is_ours])
            row[f"{data}, NEES"] = table.nees[is_ours].mean()
        rows.append(row)
    return pd.DataFrame(rows)


class Spoilt(studies.Scenario):
    """The normal case, with other errors in its readings. They are in sensor deviations."""

    normal: studies.Scenario
    noise: Callable = eqx.field(static=True)

    def trial(self, key: PRNGKeyArray) -> studies.Trial:
        for_trial, for_errors = jax.random.split(key)
        trial = self.normal.trial(for_trial)
        signal = jax.vmap(self.model.h)(trial.state, trial.u)
        errors = self.noise(jax.random.normal(for_errors, (2, *signal.shape)), self.time[:, None])
        return dataclasses.replace(trial, y=signal + 0.01 * errors)

    def quantities(self, x: Array, u: PyTree) -> dict[str, Array]:
        return self.normal.quantities(x, u)


def _coloured(white: Array, time: Array) -> Array:
    return jax.lax.scan(lambda e, w: (0.9 * e + 0.19**0.5 * w,) * 2, white[1, 0], white[0])[1]


_VR, _VOLTAGE = np.array([[0, 0, 1, 0]]), np.array([[0, 0, 1, 1]])
ERRORS = {
    "vr drifts by 0.1 pu/s for 2 s": lambda w, t: w[0] + _VR * 10 * (t - 2) * (abs(t - 3) < 1),
    "vr drifts by 0.01 pu/s for good": lambda w, t: w[0] + _VR * t,
    "vr is off by one deviation": lambda w, t: w[0] + _VR,
    "coloured noise, 0.9 from frame to frame": _coloured,
    "noise three times as stated": lambda w, t: 3 * w[0],
    "noise a tenth as stated": lambda w, t: w[0] / 10,
    "7 Hz hum of 5 deviations in the voltage": lambda w, t: w[0] + _VOLTAGE * 5 * jnp.sin(44 * t),
    "Cauchy noise": lambda w, t: w[0] / w[1],
}


def beyond_the_study(
    generators: Iterable[int], seeds: int, names: Iterable[str] = ERRORS
) -> pd.DataFrame:
    rows, filters = [], {name: name for name in ("learned-robust", "arckf-repaired")}
    for plant, generator in itertools.product(["true small Q", "calm, small Q"], generators):
        normal = studies.scenario("outliers", generator=generator, **PLANTS[plant])
        for name in names:
            scenario = Spoilt(normal.model, normal.time, normal, ERRORS[name])
            rows += cells(scenario, filters, seeds, plant=plant, generator=generator, errors=name)
    return ratios(pd.DataFrame(rows), "arckf-repaired", "errors", "plant")


def trained_gain(plant: str, generator: int, steps: int | None) -> dse.Filter:
    """Trained on the very generator and cases that it will be scored on, with other seeds."""
    untrained = dse.parts.LearnedGain([0.005, 0.0005, 0.005, 0.005], np.full(4, 0.01))
    settings = PLANTS[plant] | {"generator": generator}
    options = {"steps": steps, "batch_size": 16, "learning_rate": 0.003}
    return studies.tune("outliers", untrained, case="all", settings=settings, **options).filter
