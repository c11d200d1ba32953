"""The numbers that a fit moves. Zero is the user's plant, read by a perfect PMU."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdse.grid.dynamics.plant import Plant
from jaxdse.models.plant import Meter

REACTANCE = "transformer.X"
# What a PMU and its transformers of class 0.3 may be off by, and how late a frequency may be.
METER_SD = {"voltage_gain": 3e-3, "current_gain": 3e-3, "phase": 3e-3, "delay": 0.05}
_USUAL_REACTANCE = 0.1
# Points at which a curve is given, and a limit that stands for none.
_NOT_FITTED, _UNLIMITED = ("exciter.E1", "exciter.E2", "transformer.R"), 900


class Coordinates(eqx.Module):
    """The logarithms of the parameters' factors, and then the PMU's errors.

    The transformer's reactance may start at zero, so its coordinate is a share of a usual one.
    """

    plant: Plant
    parameters: tuple[str, ...] = eqx.field(static=True)
    moves_both_reactances: bool = eqx.field(static=True)

    def __init__(self, plant: Plant, named: Sequence[str] = ()) -> None:
        self.plant = plant
        self.moves_both_reactances = plant.has_one_subtransient_reactance and "Xq2" not in named
        left_out = (*_NOT_FITTED, *["Xq2"] * self.moves_both_reactances)
        self.parameters = tuple(
            name
            for name, value in plant.values().items()
            if name in (*named, REACTANCE) or (0 < abs(value) < _UNLIMITED and name not in left_out)
        )

    @property
    def names(self) -> tuple[str, ...]:
        return *self.parameters, *Meter._fields

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def is_parameter(self) -> Bool[np.ndarray, " size"]:
        return np.arange(self.size) < len(self.parameters)

    def indices(self, names: Sequence[str]) -> Int[np.ndarray, " k"]:
        return np.array([self.names.index(name) for name in names], int)

    def prior_sd(self, of_parameters: float) -> Float[np.ndarray, " size"]:
        return np.array([METER_SD.get(name, of_parameters) for name in self.names])

    def values(self, z: Float[ArrayLike, " size"]) -> dict[str, Array]:
        given, z = self.plant.values(), jnp.asarray(z)
        values = {name: given[name] * jnp.exp(z[k]) for k, name in enumerate(self.parameters)}
        values[REACTANCE] = given[REACTANCE] + self._reactance * z[self.names.index(REACTANCE)]
        return values

    def slopes(self, z: Float[np.ndarray, " size"]) -> dict[str, float]:
        """How far each parameter moves with its coordinate."""
        return {name: abs(float(x)) for name, x in self.values(z).items()} | {
            REACTANCE: float(self._reactance)
        }

    @property
    def _reactance(self) -> Array:
        given = self.plant.transformer.X
        return jnp.where(given > 0, given, _USUAL_REACTANCE)

    def with_values(self, values: dict[str, ArrayLike]) -> Plant:
        if self.moves_both_reactances and "Xd2" in values:
            values = values | {"Xq2": values["Xd2"]}
        return self.plant.replace(values)

    def at(self, z: Float[Array, " size"]) -> tuple[Plant, Meter]:
        return self.with_values(dict(self.values(z))), Meter(*z[len(self.parameters) :])
