"""One generator's trials, and the filters that compete on them."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxdse.filters.core.model import Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.unknown_inputs.random_walk import random_walk
from jaxdse.filters.unknown_inputs.ukf_ui import ckf_ui, ckf_ui_repaired, ekf_ui, ukf_ui
from jaxdse.grid.devices.machines import Machine
from jaxdse.models.terminal import Terminal
from jaxdse.montecarlo.corruption import with_noise
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial
from jaxdse.studies.harness.scenarios import Scenario
from jaxdse.studies.unknown_inputs.sensors import RATE

SETTLED = 1.0  # s that are not scored
# In one second: tm by this share of 2H, which is a rate of change of speed, and efd in pu.
_TORQUE_DRIFT, _FIELD_DRIFT = 0.01, 1.0
_FLOOR = 1e-4  # pu for each frame


class Wandering(Filtering):
    """`random_walk`. Tuned without a floor on constant torque, it could never follow a change."""

    def free(self) -> dict[str, Any]:
        return {"drift": (_FLOOR, math.inf), "flux_noise": "positive"}


class GeneratorScenario(Scenario):
    """`published` is the model of the paper's filters, and `states` the truth with tm and efd."""

    published: Model
    machine: Machine
    signals: dict[str, Float[Array, " T"]]
    states: Float[Array, "T states+2"]
    label: str = eqx.field(static=True)

    units: ClassVar[Mapping[str, str]] = {
        "delta": "rad",
        "omega": "pu",
        "eq1": "pu",
        "ed1": "pu",
        "tm": "pu",
        "efd": "pu",
        "psi1d": "pu",
        "psi2q": "pu",
        "alpha": "rad",
    }

    def trial(self, key: PRNGKeyArray) -> Trial:
        voltage_key, sensor_key = jax.random.split(key)
        clean, process, sensors = self.signals, cast(Any, self.model.Q), cast(Any, self.model.R)
        errors = with_noise(voltage_key, jnp.zeros((len(self.time) + 1, 2)), process.voltage_noise)
        v, angle = clean["v"] + errors[:-1, 0], clean["angle"] + errors[:-1, 1]

        # A PMU can only take the current's angle against the voltage that it measured.
        clean = clean | {"phase": clean["phase"] - errors[:-1, 1]}
        variances = jax.vmap(lambda i: sensors(None, {"current": i}).diagonal)(clean["current"])
        y = jnp.stack([clean[name] for name in sensors.channels], axis=1)
        y = with_noise(sensor_key, y, jnp.sqrt(variances))

        current, phase = (y[:, sensors.channels.index(name)] for name in ("current", "phase"))
        power = v * current * jnp.cos(phase), -v * current * jnp.sin(phase)
        terminal = Terminal(v, angle, *power, RATE)
        prior = terminal.prior(self.machine, process.voltage_noise, at_rest=True)
        state = jnp.concatenate([self.states, errors[:-1], errors[1:]], axis=1)
        return Trial(prior, y, terminal.inputs(), state)

    def quantities(self, x: Float[Array, " n"], u: PyTree) -> dict[str, Array]:
        named = dict(zip((*self.machine.states, "tm", "efd"), x[:-4, None], strict=True))
        return named | {"alpha": named["delta"] - (u["voltage"][1] - x[-3])}

    def labels(self, quantity: str) -> list[str]:
        return [f"bus {self.label}"]

    def scored(self, series: Float[Array, "T *k"]) -> Float[Array, "scored *k"]:
        return series[round(SETTLED * RATE) :]

    def plain_filter(self) -> Filter:
        drift = jnp.array([_TORQUE_DRIFT * 2 * self.machine.H, _FIELD_DRIFT]) / math.sqrt(RATE)
        return random_walk(drift)

    def estimators(self) -> dict[str, Estimator]:
        return {
            "ukf-ui": Filtering(ukf_ui(), self.published),
            "ckf-ui": Filtering(ckf_ui(), self.published),
            "ekf-ui": Filtering(ekf_ui(), self.published),
            "ckf-ui-repaired": Filtering(ckf_ui_repaired(), self.model),
            "random-walk": Wandering(self.plain_filter(), self.model),
            "random-walk-smoothed": Wandering(self.plain_filter(), self.model, smooth=True),
        }
