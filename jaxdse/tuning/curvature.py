"""The curvature of a loss, from differences of its compiled gradient, and standard errors."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PyTree

from jaxdse._errors import notify
from jaxdse.tuning.objective import Loss, Objective, count_records
from jaxdse.tuning.space import Space

_STEP = 1e-3
_CALLS = 64  # as `minimise` reckons for 8 to 31 steps. Another number would only trace again.
_MOST_COORDINATES = 50  # each costs two gradients
_FLAT = 1e-5  # an eigenvalue of the curvature, scaled to a unit diagonal, that is lost in rounding
_NEGLIGIBLE = 1e-3  # a share in a flat direction


def curvature(loss: Loss, space: Space, records: PyTree) -> Float[np.ndarray, "size size"]:
    """The Hessian of the loss summed over the records, at zero in `space`'s coordinates."""
    objective = Objective(loss, space, records, count_records(records), _CALLS)
    rows = _slopes(lambda z: objective.by_record(z).gradients.sum(axis=0), np.zeros(space.size))
    return (rows + rows.T) / 2


def _slopes(function: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
    """Along each coordinate, on the first axis."""
    moves = _STEP * np.eye(len(z))
    return np.array([function(z + move) - function(z - move) for move in moves]) / (2 * _STEP)


def standard_errors(
    objective: Objective, z: Float[np.ndarray, " size"], samples: int
) -> dict[str, np.ndarray]:
    """Those of the parameters at `z`, if the loss is a negative log-likelihood per sample.

    They are NaN for what the records do not determine. A network or a large matrix has none.
    """
    space = objective.space
    if space.size > _MOST_COORDINATES or space.is_weight.any():
        return {}
    point = objective.on_all(z)
    total = samples * (objective.count - point.failed)
    rows = total * _slopes(lambda z: objective.on_all(z).gradient, z)
    limited = space.at_limits(z)
    is_inside = np.concatenate([np.full(x.size, x.name not in limited) for x in space.free])
    cov, is_determined = _inverse((rows + rows.T) / 2, is_inside)

    slope = total * point.gradient
    if (distance := np.sqrt(slope @ cov @ slope / space.size)) > 2:
        notify(
            f"The fit is still about {distance:.0f} standard errors from the likelihood's peak. "
            'Give it more steps, or the optimizer "lbfgs".'
        )

    def errors(name: str) -> np.ndarray:
        slopes = _slopes(lambda z: space.parameters(z)[name], z)
        variances = np.einsum("i...,ij,j...->...", slopes, cov, slopes)
        is_open = slopes[~is_determined].any(axis=0) | (name in limited)
        return np.where(is_open, np.nan, np.sqrt(np.abs(variances)))

    return {leaf.name: errors(leaf.name) for leaf in space.free}


def _inverse(hessian: np.ndarray, is_inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the directions that curve upwards, and which coordinates lie wholly in those."""
    diagonal = np.diagonal(hessian)
    is_curved = is_inside & (diagonal > 0) & np.isfinite(hessian).all(axis=0)
    scales = is_curved / np.sqrt(np.where(is_curved, diagonal, 1))
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian) * np.outer(scales, scales))
    is_flat = curvatures < _FLAT
    root = scales[:, None] * axes[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
    return root @ root.T, np.sum(axes[:, is_flat] ** 2, axis=1) < _NEGLIGIBLE
