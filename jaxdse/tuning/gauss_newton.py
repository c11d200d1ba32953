"""The curvature that Levenberg and Marquardt's steps need, from the whitened innovations.

With J the slopes of the innovations, and D those of their logarithmic scales, the likelihood's
Fisher information is JᵀJ + DᵀD. The sum of squares alone has JᵀJ.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.noise import with_diagonal_noise
from jaxdse.tuning.objective import Goal, Joint, Objective, for_each
from jaxdse.tuning.optimisers import Point
from jaxdse.tuning.space import Space

_LOSSES = ("nll", "squares")
MOST_COORDINATES = 100  # each takes a pass through the filter


class _At(NamedTuple):
    space: Space
    z: Any


class _Information(eqx.Module):
    loss: Any
    is_diagonal: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, at: _At, record: PyTree) -> Float[Array, "size size"]:
        """Of one record, per sample."""

        def residuals(z: Array) -> Float[Array, "T k"]:
            found = self.loss.whitened(with_diagonal_noise(at.space(z), self.is_diagonal), record)
            return jnp.hstack(found) if self.loss.loss == "nll" else found.innovation

        J = jax.jacfwd(residuals)(at.z)
        return jnp.einsum("tki,tkj->ij", J, J) / len(J)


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
    information = _Information(objective.given_loss, objective.is_diagonal)
    each = for_each(information, _At(objective.space, z), objective.records, objective.runs)
    held = np.isfinite(each).all(axis=(1, 2))
    return each[held].sum(axis=0) / max(held.sum(), 1)
