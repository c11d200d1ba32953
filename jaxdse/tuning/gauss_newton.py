"""The curvature that Levenberg and Marquardt's steps need, from the whitened innovations.

With J the slopes of the innovations, and D those of their logarithmic scales, the likelihood's
Fisher information is JᵀJ + DᵀD. The sum of squares alone has JᵀJ.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.accelerate.seeds import map_seeds
from jaxdse.filters.closures.snapshot import Current
from jaxdse.filters.core.noise import with_diagonal_noise
from jaxdse.tuning.objective import Goal, Joint, Objective
from jaxdse.tuning.optimisers import Point
from jaxdse.tuning.space import Space
from jaxdse.tuning.whitening import Whitened

_LOSSES = ("nll", "squares")
MOST_COORDINATES = 100  # each takes a pass through the filter


@eqx.filter_jit
def _informations(
    whitened: Callable,
    space: Space,
    z: Any,
    records: PyTree,
    is_diagonal: tuple[bool, ...],
    with_scales: bool,
) -> Float[Array, "records size size"]:
    """Per sample."""

    def of_record(record: PyTree) -> Float[Array, "size size"]:
        def residuals(z: Array) -> Float[Array, "T k"]:
            found = whitened(with_diagonal_noise(space(z), is_diagonal), record)
            return jnp.hstack(found) if with_scales else found.innovation

        J = jax.jacfwd(residuals)(z)
        return jnp.einsum("tki,tkj->ij", J, J) / len(J)

    return map_seeds(of_record, records)


class _Whitened(eqx.Module):
    loss: Any

    def __call__(self, tuned: PyTree, record: PyTree) -> Whitened:
        return self.loss.whitened(tuned, record)


class WithCurvature:
    """A goal whose points also hold their Gauss-Newton matrix."""

    is_stochastic = False

    def __init__(self, goal: Goal) -> None:
        self.goal, self.space, self.count = goal, goal.space, goal.count
        self.objectives: Any = goal.objectives if isinstance(goal, Joint) else [goal]
        for objective in self.objectives:
            name = (
                getattr(objective.given_loss, "loss", 0) if isinstance(objective, Objective) else 0
            )
            if name not in _LOSSES:
                raise InputError(
                    'The optimizer "lm" works on the innovations. It needs the loss "nll" or '
                    '"squares", and does not go with no_harm.'
                )
        if goal.space.size > MOST_COORDINATES:
            raise InputError(
                f'{goal.space.size} numbers are free, and the optimizer "lm" takes up to '
                f'{MOST_COORDINATES}. Use "lbfgs" or "adam".'
            )

    def on_a_batch(self, z: Float[np.ndarray, " size"], step: int) -> Point:
        return self.on_all(z)

    def on_all(self, z: Float[np.ndarray, " size"]) -> Point:
        curvature = np.mean([_curvature(objective, z) for objective in self.objectives], axis=0)
        return self.goal.on_all(z)._replace(curvature=curvature)


def _curvature(objective: Objective, z: Float[np.ndarray, " size"]) -> np.ndarray:
    loss: Any = objective.given_loss
    whitened = Current(_Whitened(loss), objective.space.tree)
    problem = objective.space, z, objective.records, objective.is_diagonal
    each = np.asarray(_informations(whitened, *problem, with_scales=loss.loss == "nll"))
    held = np.isfinite(each).all(axis=(1, 2))
    return each[held].sum(axis=0) / max(held.sum(), 1)
