"""The time of one live step."""

import time

import jax
import numpy as np

import jaxdse as dse


def step_time(study: str, system: str | None, name: str, seconds: float) -> dict[str, float]:
    """One `step` from NumPy samples to a NumPy estimate, as a live user makes it."""
    dse.configure()
    scenario = dse.studies.scenario(study, system)
    estimator = scenario.estimators()[name]
    trial = jax.device_get(jax.jit(lambda key: scenario.trial(key))(jax.random.key(0)))
    inputs = [jax.tree.map(lambda x, k=k: x[k], trial.u) for k in range(min(len(trial.y), 400))]
    filter, model, times = estimator.filter, estimator.model, []
    first = dse.init(filter, model, trial.prior, inputs[0])
    state, _ = dse.step(filter, model, first, trial.y[0], inputs[0])  # compiles
    while sum(times) < seconds:
        state = first
        for y, u in zip(trial.y, inputs, strict=False):
            start = time.perf_counter()
            state, _ = dse.step(filter, model, state, y, u)
            np.asarray(state.mean)
            times.append(time.perf_counter() - start)
    assert state.status.ok, state.status.message
    period = float(scenario.time[1] - scenario.time[0])
    return {
        "step_s": np.median(times),
        "p99_s": np.quantile(times, 0.99),
        "period_s": period,
    }
