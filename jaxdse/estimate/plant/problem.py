"""A plant and its record, for any filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdse.estimate.plant.coordinates import Coordinates
from jaxdse.estimate.plant.inquiry import Record, events_of
from jaxdse.estimate.plant.trial import Trial
from jaxdse.estimate.problem import Problem
from jaxdse.grid.dynamics.plant import Plant
from jaxdse.grid.dynamics.playback import state_names
from jaxdse.io.tables.mapping import Columns
from jaxdse.models.plant import ERRORS, plant_model


def plant_problem(record: Record, plant: Plant, *, columns: Columns = None) -> Problem:
    """The model on which `validate` runs its EKF, for any other filter or the smoother.

    The state is that of the plant's devices, their set-points, and the errors of the recorded
    voltage. The readings are P / V and Q / V. The arguments are those of `validate`.
    """
    trial = Trial.of(Coordinates(plant), events_of([record], plant, columns))
    (event,) = trial.upset_at(trial.origin).events
    _, meter = trial.coordinates.at(jnp.asarray(trial.origin))
    start = jax.tree.map(np.asarray, event.frames.start)
    model, prior = eqx.filter_jit(plant_model)(plant, meter, start, trial.stepping)
    names = (*state_names(plant), *ERRORS)
    return Problem(model, prior, event.frames.y, event.frames.played, event.time, names)
