"""A scenario that compiles in a moment, for testing what all studies share."""

import jax
import jax.numpy as jnp

import jaxdse as dse
from jaxdse import studies
from tests.reference import unit_model


class Walk(studies.Scenario):
    """A random walk, of which a share of the seeds holds a sample that no filter survives."""

    poisoned: jax.Array

    units = {"x": "m"}  # noqa: RUF012

    def trial(self, key):
        keys = jax.random.split(key, 3)
        state = jnp.cumsum(jax.random.normal(keys[0], (41, 1)), axis=0)[1:]
        y = state + jax.random.normal(keys[1], state.shape)
        y = jnp.where(jax.random.uniform(keys[2]) < self.poisoned, y.at[5].set(jnp.inf), y)
        return studies.Trial(unit_model()[1], y, None, state)

    def quantities(self, x, u):
        return {"x": x}

    def estimators(self):
        filters = {"ekf": dse.ekf(), "ftekf": dse.ftekf(0.8, 0.01)}
        return {name: studies.Filtering(filter, self.model) for name, filter in filters.items()}


def walk(poisoned=0.0):
    return Walk(unit_model()[0], jnp.arange(1.0, 41), jnp.asarray(poisoned))
