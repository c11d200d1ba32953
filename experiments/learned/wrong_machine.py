"""A residual in f for a generator whose parameters are wrong, trained by likelihood alone."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

import jaxdse as dse
from jaxdse import models, montecarlo
from jaxdse.grid.devices.machines import TwoAxis, to_rotor
from jaxdse.studies.outliers import plant
from jaxdse.studies.outliers.scenario import PROCESS_NOISES

NOISE, DURATION, SETTLED = 0.01, 3.0, 25  # pu, s, frames
TRAINING_FAULTS, TEST_FAULTS = (2, 4, 8, 14, 16, 18, 23, 26), (3, 6, 15, 17, 21, 27)  # buses
WRONG = {
    "f": {"H": 1.2, "Xd": 0.85, "Xq": 0.85, "Td01": 1.3},
    "h": {"Xd1": 1.15, "Xq1": 1.15},  # which f holds too
}
SENSORS = {"all four": [0, 1, 2, 3], "voltage only": [2, 3]}


class Records(NamedTuple):
    machine: TwoAxis
    states: np.ndarray
    ys: np.ndarray
    u: PyTree


def records(generator: int, faults: tuple[int, ...], draws: int, seed: int) -> Records:
    truths = [plant.truth("ne39", generator, DURATION, bus, 0.1) for bus in faults]
    rows = [(x.state[1:], x.signal[1:], models.two_axis_inputs(x.time, *x.inputs)) for x in truths]
    states, signals, u = jax.tree.map(lambda *x: np.repeat(x, draws, axis=0), *rows)
    return Records(truths[0].machine, states, np.random.default_rng(seed).normal(signals, NOISE), u)


def _prior(machine: TwoAxis, seen: Records) -> dse.Gaussian:
    """The filter's own steady state, at the voltage and the current before the fault."""
    voltage = seen.ys[:, :20, 2:].mean(axis=(0, 1)) @ [1, 1j]
    power = voltage * (seen.u["before"][0, 0, 2:] @ [1, -1j])
    rest = machine.steady_state(abs(voltage), np.angle(voltage), power.real, power.imag)
    return dse.Gaussian(rest.x, np.diag([0.05, 1e-4, 0.05, 0.05]) ** 2)


def _features(x: Array, u: PyTree) -> Array:
    """Nothing that grows with the rotor's angle, which a new fault takes where no other did."""
    tm, efd, ir, ii = u["before"]
    return jnp.stack([*x[1:], tm, efd, *to_rotor(ir, ii, x[0])])


def compared(
    wrong: str, sensors: str, training: Records, test: Records, steps: int | None
) -> dict[str, Any]:
    machine = training.machine
    machine = dataclasses.replace(
        machine, **{k: x * getattr(machine, k) for k, x in WRONG[wrong].items()}
    )
    model = models.two_axis_model(machine, np.diag(PROCESS_NOISES["small"]), NOISE**2 * np.eye(4))
    prior, is_read = _prior(machine, training), np.isin(np.arange(4), SENSORS[sensors])

    def problem(model: dse.Model, seen: Records) -> tuple:
        return dse.ekf(), model, prior, np.where(is_read, seen.ys, np.nan), seen.u

    def tuned(model: dse.Model, **options: Any) -> dse.Model:
        return dse.tune(*problem(model, training), per_seed="u", held_out=0, **options).model

    def scores(model: dse.Model) -> tuple[np.ndarray, float, float]:
        out = dse.run_batch(*problem(model, test), per_seed="u")
        errors, cov = (out.mean - test.states)[:, SETTLED:], out.cov[:, SETTLED:]
        nees = eqx.filter_jit(jax.vmap(montecarlo.nees))(errors, cov).mean()
        loglik = out.loglik.mean() / test.ys.shape[1]
        return np.sqrt(np.mean(errors**2, axis=(0, 1))), float(loglik), float(nees)

    baseline = tuned(model, free=["Q", "R"], steps=steps or 160)
    estimates = dse.run_batch(*problem(baseline, training), per_seed="u").mean
    learning = dse.with_residual(baseline, estimates, training.u, features=_features, exact=[0])
    learnt = tuned(learning, free=["net", "Q", "R"], steps=steps)
    (before, loglik_before, nees_before), (after, loglik, nees) = map(scores, (baseline, learnt))
    return {
        "wrong in": wrong,
        "sensors": sensors,
        "gain in log-likelihood a frame": loglik - loglik_before,
        "RMSE ratio": np.exp(np.log(after / before).mean()),
        **dict(zip(TwoAxis.states, after / before, strict=True)),
        "NEES before": nees_before,
        "NEES after": nees,
    }
