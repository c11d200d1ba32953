"""How well a record determines each of a machine's parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdse.estimate.generator.likelihood import FACTORS, KEEP, Likelihood, Values, as_values, loss
from jaxdse.filters.drivers.record import run
from jaxdse.tuning.curvature import curvature
from jaxdse.tuning.space import Space

MOST_ERROR = 0.05  # of a parameter's value
_STEP = 1e-3
_LEAST_CURVATURE = 0.01  # in the optimiser's coordinates: keeps a flat direction finite


class Spread(NamedTuple):
    """Of the logarithms of the free parameters, so that each number is a share of a value.

    Attributes:
        cov: The inverse of the likelihood's curvature, with the noise levels free.
        pull: How far the fit would move if only the innovations' size counted.
    """

    cov: Float[np.ndarray, "free free"]
    pull: Float[np.ndarray, " free"]


def spread(likelihood: Likelihood, values: Values) -> Spread:
    """How far the best `values` can be trusted.

    The voltage is a noisy input, so the likelihood favours a machine that passes on little of its
    noise, whatever the truth. A disturbance outweighs that, and `pull` tells whether one did.
    """
    space, free = Space(values, likelihood.ranges), slice(-len(likelihood.free), None)
    rows = len(likelihood.windows[0].terminal.v)
    hessian = np.nan_to_num(rows * curvature(loss, space, likelihood.data()))

    def moved(z: np.ndarray) -> Values:
        return as_values(space(jnp.asarray(z)))

    def squares(z: np.ndarray) -> float:
        problems = (likelihood.setup.problem(moved(z), window) for window in likelihood.windows)
        return sum(np.sum(np.asarray(run(*problem, keep=KEEP).nis)) / 2 for problem in problems)

    steps = _STEP * np.eye(space.size)[free]
    slope = np.array([squares(z) - squares(-z) for z in steps]) / (2 * _STEP)
    nudged = moved(steps.sum(axis=0))
    scale = np.log([nudged[name] / values[name] for name in likelihood.free]) / _STEP
    cov = np.outer(scale, scale) * _inverse(hessian)[free, free]
    return Spread(cov, -scale * (_inverse(hessian[free, free]) @ slope))


def _inverse(hessian: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    curvatures, axes = np.linalg.eigh(hessian)
    return axes / np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T


def is_at_limit(factor: float) -> bool:
    return not 1.05 * FACTORS[0] < factor < FACTORS[1] / 1.05


def objection(factor: float, error: float, pull: float) -> str | None:
    """Why a parameter that was moved by `factor` is not determined, or None if it is."""
    if is_at_limit(factor):
        return "the fit ran to the end of its range"
    if not error <= MOST_ERROR:
        return f"its standard error is {error:.0%} of its value"
    if not abs(pull) <= MOST_ERROR:
        return "the noise decides it, not the machine's response"
    return None
