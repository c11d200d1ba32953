"""Two benchmarks from papers on learned filters. Errors are mean squares over all states, in dB."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

import jaxdse as dse
from jaxdse import montecarlo, parts
from learned.other_models import Simulated, lorenz

# Mortada et al., *Recursive KalmanNet*, 2025: a constant speed, read with one of two noises.
_F, _Q = np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.0, 1e-4])
_DEVIATIONS, _LOUD_SHARE, _SAMPLES = (1.25, 0.3953), 0.6, 150
_TURN = np.radians(1.0)


def decibels(out: dse.Result, states: Array) -> float:
    return float(10 * np.log10(np.mean((out.mean - states) ** 2)))


def _mixture_records(seed: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states, the readings and each reading's variance."""
    random = np.random.default_rng(seed)
    x, states = random.normal([0, 1], [1, 0.1], (count, 2)), []
    for _ in range(_SAMPLES):
        x = x @ _F.T + random.normal(0, np.diag(_Q) ** 0.5, x.shape)
        states.append(x)
    states = np.stack(states, axis=1)
    sd = np.where(random.uniform(size=(count, _SAMPLES, 1)) < _LOUD_SHARE, *_DEVIATIONS)
    return states, random.normal(states[..., :1], sd), sd**2


def learned_gain(records: int, steps: int | None) -> pd.DataFrame:
    model = dse.Model(lambda x, u: _F @ x, lambda x, u: x[:1], _Q, [[1.0]])
    prior = dse.Gaussian([0.0, 1.0], np.diag([1.0, 0.01]))
    states, ys, _ = _mixture_records(0, records)
    untrained = dse.Filter(update=parts.LearnedGain([1.0, 0.1], [1.0]))
    fit = dse.tune(
        untrained, model, prior, ys, loss="calibrated", truth=states, held_out=0, steps=steps
    )

    states, ys, variances = _mixture_records(7, records)
    told = dataclasses.replace(model, R=lambda x, u: dse.Diagonal(u))
    runs = {
        "Kalman with R = 1": dse.run_batch(dse.ekf(), model, prior, ys),
        "learned gain": dse.run_batch(fit.filter, model, prior, ys),
        "Kalman told each variance": dse.run_batch(
            dse.ekf(), told, prior, ys, variances, per_seed="u"
        ),
    }
    nees = jax.jit(jax.vmap(montecarlo.nees))
    return pd.DataFrame(
        {
            "filter": name,
            "error [dB]": decibels(out, states),
            "NEES": float(nees(out.mean - states, out.cov).mean()),
        }
        for name, out in runs.items()
    )


class TurnedSensor(eqx.Module):
    """Reads the state after a turn about each axis."""

    angles: Float[Array, " 3"]

    def __call__(self, x: Float[Array, " 3"], u: PyTree) -> Float[Array, " 3"]:
        for axis, angle in enumerate(self.angles):
            x = jnp.roll(x, -axis)
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            x = jnp.roll(jnp.stack([x[0], cos * x[1] - sin * x[2], sin * x[1] + cos * x[2]]), axis)
        return x


@eqx.filter_jit
def _trials(scenario: Simulated, keys: PRNGKeyArray) -> PyTree:
    return jax.vmap(scenario.trial)(keys)


def turned_lorenz(levels: list[int], records: int, samples: int) -> pd.DataFrame:
    """Revach et al., *KalmanNet*, 2022. The fit sees a tenth as many records, and no state."""
    rows = []
    for level in levels:
        model, prior = lorenz(10 ** (-level / 10))
        right, wrong = (
            dataclasses.replace(model, h=TurnedSensor(jnp.full(3, x, float))) for x in (_TURN, 0)
        )
        scenario = Simulated.of(right, prior, samples=samples)
        training, test = (
            _trials(scenario, jax.random.split(jax.random.key(k), records)) for k in (0, 7)
        )
        ys = training.y[: max(2, records // 10)]
        fit = dse.tune(
            dse.ekf(), wrong, prior, ys, free=["h.angles"], optimizer="lbfgs", held_out=0
        )

        row = {"1/r² [dB]": level}
        for name, model in {"right": right, "turn ignored": wrong, "fitted": fit.model}.items():
            row[name] = decibels(dse.run_batch(dse.ekf(), model, prior, test.y), test.state)
        misses, errors = fit.parameters["h.angles"] - _TURN, fit.standard_errors["h.angles"]
        row["standard error [°]"] = np.degrees(errors.max())
        rows.append(row | {"largest miss, in standard errors": np.abs(misses / errors).max()})
    return pd.DataFrame(rows)
