"""The likelihood of a generator's record, in its noise levels and its machine's parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from jaxdse.estimate.generator.frames import Frames, PmuNoise, Window
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.drivers.forms import in_form
from jaxdse.filters.drivers.record import run
from jaxdse.filters.unknown_inputs.random_walk import random_walk
from jaxdse.grid.devices.machines import Machine
from jaxdse.models.generator import generator_model, generator_steps
from jaxdse.tuning.minimise import minimise
from jaxdse.tuning.search import Search

# The floor, the start and the ceiling. The drifts are deviations after one second: of the torque
# over 2H, so that they suit a machine on any base, and of the field voltage and each flux in pu.
LEVELS = {
    "torque_drift": (2e-4, 5e-3, 0.1),
    "field_drift": (0.02, 0.5, 20.0),
    "flux_drift": (1e-4, 1e-3, 0.03),
    "noise_factor": (0.5, 1.0, 4.0),
}
FACTORS = 0.4, 2.5  # how far a machine's parameter may move from its file's value
_LEVEL_STEPS, _JOINT_STEPS = 12, 31
# Of a run. Whoever keeps the same fields shares one compiled filter.
KEEP = ("mean", "cov", "nis", "innovation")

Values = dict[str, Scalar]


class Setup(eqx.Module):
    """What stays fixed while `Values` are fitted: the levels, and factors on parameters."""

    machine: Machine
    noise: PmuNoise
    rate: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, machine: Machine, frames: Frames) -> "Setup":
        return cls(machine, frames.noise, frames.rate, generator_steps(machine, frames.rate))

    def machine_at(self, values: Values) -> Machine:
        given = self.machine.values()
        return self.machine.replace(**{k: given[k] * x for k, x in values.items() if k in given})

    def drift(self, values: Values) -> tuple[Scalar, Scalar]:
        """Of tm and efd after one second, in pu."""
        return values["torque_drift"] * 2 * self.machine.H, values["field_drift"]

    @eqx.filter_jit
    def problem(self, values: Values, window: Window) -> tuple[Filter, Model, Gaussian, Any, Any]:
        """The arguments of `run`."""
        machine, factor = self.machine_at(values), values["noise_factor"]
        voltage, angle = factor * self.noise.voltage, factor * self.noise.angle
        current = factor * self.noise.current / 2**0.5
        channels: dict[str, Any] = {"active": current, "reactive": current}
        model = generator_model(
            machine,
            channels | ({} if self.noise.speed is None else {"speed": self.noise.speed}),
            voltage_noise=voltage,
            angle_noise=angle,
            current_noise=current / self.noise.typical_current,
            flux_noise=values["flux_drift"],
            state_noise=1e-8,
            steps=self.steps,
        )
        filter = random_walk(jnp.stack(self.drift(values)) / self.rate**0.5)
        prior = window.terminal.prior(machine, jnp.stack([self.noise.voltage, self.noise.angle]))
        return filter, model, prior, *window.samples()


def loss(values: Values, datum: tuple[Setup, Window, dict[str, Array]]) -> Scalar:
    """The negative log-likelihood of one window, for each of its rows."""
    setup, window, held = datum
    values = values | {name: jnp.where(is_held, 1, values[name]) for name, is_held in held.items()}
    filter, model, prior, y, u = setup.problem(values, window)
    out = run(in_form(filter, square_root=False), model, prior, y, u, keep=("loglik",))
    return jnp.where(out.status.ok, -jnp.asarray(out.loglik) / len(window.terminal.v), jnp.nan)


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Of the record's liveliest windows. One compiled gradient serves all of its fits."""

    setup: Setup
    windows: Sequence[Window]
    free: tuple[str, ...] = ()

    @classmethod
    def of(cls, machine: Machine, frames: Frames, free: Sequence[str] = ()) -> "Likelihood":
        windows = [frames.window(*span, frames.size) for span in frames.liveliest()]
        return cls(Setup.of(machine, frames), windows, tuple(free))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        levels = {name: (low, high) for name, (low, _, high) in LEVELS.items()}
        return levels | dict.fromkeys(self.free, FACTORS)

    def data(self, hold: bool = False) -> PyTree:
        held = dict.fromkeys(self.free, np.asarray(hold))
        rows = [(self.setup, window, held) for window in self.windows]
        return jax.tree.map(lambda *x: np.stack(x), *rows)

    def best_levels(self, progress: bool) -> Values:
        """The likeliest noise levels for the machine as it was given."""
        levels = {name: level for name, (_, level, _) in LEVELS.items()}
        return self._best(levels | dict.fromkeys(self.free, 1.0), True, _LEVEL_STEPS, progress)

    def best(self, start: Values, progress: bool) -> Values:
        """The likeliest levels and parameters together."""
        # A level that has slid to its floor has no gradient left to lift it again.
        lifted = {name: max(start[name], 2 * low) for name, (low, *_) in LEVELS.items()}
        return self._best(start | lifted, False, _JOINT_STEPS, progress)

    def _best(self, start: dict[str, Any], hold: bool, steps: int, progress: bool) -> Values:
        problem = as_values(start), self.ranges, self.data(hold)
        values, _ = minimise(loss, *problem, Search("lbfgs", steps, progress=progress))
        return as_values(values)


def as_values(values: dict[str, Any]) -> dict[str, Float[Any, ""]]:
    return {name: np.asarray(value, float) for name, value in values.items()}
