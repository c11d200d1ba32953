"""Unknown inputs that wander: ordinary states, so that many samples can be pooled."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.moments import Moments, Taylor
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.places import Forecast, Prediction, propagated
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.unknown_inputs.input_rank import input_columns
from jaxdse.numerics import matrices


@keeps_roots
class RandomWalk(Prediction):
    """Each unknown input takes a Gaussian step, and then the model's f acts.

    The inputs d are the states that the model names in `unknown_inputs`. Before each prediction,

        Var[d] ← Var[d] + drift²

    Args:
        drift: The deviation of an input's change in one step, in its own unit, for all inputs or
            for each. At least 0.
    """

    drift: Float[Array, "#p"] = parameter(0.1)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        count = input_columns(model, prior).shape[1]
        if self.drift.shape not in ((), (count,)):
            raise InputError(
                f"drift has shape {self.drift.shape}, but the model's unknown inputs have shape "
                f"({count},)."
            )

    def __call__(
        self, moments: Moments, model: Model, belief: Gaussian, Q: Array, u: PyTree, memory: PyTree
    ) -> Forecast:
        columns = input_columns(model, belief)
        variances = columns @ jnp.broadcast_to(self.drift**2, columns.shape[1:])
        widened = beliefs.widened(belief, variances)
        moved = moments(lambda x: model.transition(x, u), widened, model.state_angles)
        cross = matrices.times(moved.slope, belief.cov).T
        return Forecast(propagated(widened, moved, Q), Q, cross, moved.points)


def random_walk(drift: ArrayLike = 0.1, *, moments: Moments | None = None) -> Filter:
    """An EKF whose unknown inputs wander, so that it pools many samples to find them.

    The inputs d are the states that the model names in `unknown_inputs`. Before each prediction,

        Var[d] ← Var[d] + drift²

    It has no rank condition, and it can be smoothed. `tune` finds `drift` by likelihood. It is the
    textbook method of adding the inputs to the state.

    Args:
        drift: The deviation of an input's change in one step, in its own unit, for all inputs or
            for each. At least 0.
        moments: The moment rule, for an unscented or a cubature form. The default is Jacobians.
    """
    return Filter(moments=moments or Taylor(), prediction=RandomWalk(drift))
