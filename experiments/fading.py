"""The tables and figures of docs/results/fading.md, at the paper's 200 seeds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import Experiment

from jaxdse import montecarlo, report, studies

run = Experiment("fading", __doc__, seeds=True, parts=("wscc9", "ne39", "npcc140", "learning"))
SEEDS = run.seeds or (4 if run.quick else 200)
FILTERS = ["ekf", "ukf", "scaled-ekf", "ftekf", "ftekf-repaired", "oracle"]


def bounds(scenario: studies.Scenario) -> dict[str, np.ndarray]:
    """With every factor known the noise is Gaussian, and no filter that knows less does better."""
    trials = jax.vmap(scenario.trial)(jax.random.split(jax.random.key(1), SEEDS))
    known = dataclasses.replace(scenario.model, h=lambda x, u: u["fading"] * scenario.model.h(x, u))
    cov = montecarlo.cramer_rao(known, scenario.prior, trials.state, trials.u)
    angles, speeds = jnp.split(jnp.diagonal(cov, axis1=1, axis2=2), 2, axis=1)
    speeds = speeds * scenario.base_speed**2
    return {"delta": np.sqrt(angles.mean(axis=1)), "omega_rad_s": np.sqrt(speeds.mean(axis=1))}


for system in ["wscc9"] if run.quick else ["wscc9", "ne39", "npcc140"]:
    if system in run.parts:
        filters = FILTERS + ["quadrature"] * (system != "npcc140")
        result = studies.compare(
            "fading", FILTERS[::3] if run.quick else filters, system=system, seeds=SEEDS
        )
        run.table(system, result.table("mae").drop(columns="omega [pu]"))
        if system == "wscc9":
            shown = [name for name in ("ekf", "ftekf") if name in result.filters]
            run.figure("fading", report.tracks_figure(result, shown, ["delta", "omega_rad_s"]))
            run.figure("fading_bound", report.bound_figure(result, bounds(result.details.scenario)))

if "learning" in run.parts:
    rows = []
    for true_mean, start in [(0.5, 0.2), (0.5, 0.9), (0.8, 0.2), (0.8, 0.9)]:
        settings = {"true_mean": true_mean, "fading_mean": start, "fading_variance": 0.03}
        fits = [  # each from one record
            studies.tune(
                "fading", "ftekf", settings=settings, seeds=1, seed=k, held_out=4, optimizer="lbfgs"
            )
            for k in range(2 if run.quick else 10)
        ]
        means, variances = np.transpose([list(fit.parameters.values()) for fit in fits])
        rows.append(
            {
                "true mean": true_mean,
                "start": start,
                "learnt mean": f"{means.mean():.3f} ± {means.std(ddof=1):.3f}",
                "largest error": np.abs(means - true_mean).max(),
                "true variance": (1 - true_mean) ** 2 / 3,
                "learnt variance": f"{variances.mean():.4f} ± {variances.std(ddof=1):.4f}",
            }
        )
    run.table("learning", pd.DataFrame(rows))
