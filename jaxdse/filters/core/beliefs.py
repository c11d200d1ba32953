"""A belief in square-root form, and the few things that parts do to a belief of either form."""

from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdse.filters.core.model import Gaussian
from jaxdse.numerics import linalg, matrices, square_roots
from jaxdse.numerics.matrices import Matrix

Kind = TypeVar("Kind", bound=type)
_KEEPING_ROOTS: set[type] = set()


def keeps_roots(part: Kind) -> Kind:
    """Marks a part that makes a `Factored` belief of a `Factored` one, and needs no other care."""
    _KEEPING_ROOTS.add(part)
    return part


def does_keep_roots(part: object) -> bool:
    """By its exact type: a user's subclass may do anything to a covariance."""
    return type(part) in _KEEPING_ROOTS


class Factored(Gaussian):
    """A Gaussian that also holds a root of its covariance, from which the next one is made.

    Attributes:
        root: `cov` is root root'. A prediction's first n columns are the images of the last
            estimate's, which is what the smoother needs to know.
        rounding: By how much each variance is in doubt, because a nearly singular covariance went
            into it.
    """

    root: Float[Array, "n k"]
    rounding: Float[Array, " n"]

    def __init__(self, mean: Array, root: Array, rounding: Array) -> None:
        self.mean, self.cov = mean, linalg.symmetric(root @ root.T)
        self.root, self.rounding = root, rounding

    @classmethod
    def of(cls, belief: Gaussian) -> "Factored":
        return cls(belief.mean, *square_roots.factorise(belief.cov))

    def compact(self) -> "Factored":
        """The same belief with a square, triangular root."""
        return Factored(self.mean, square_roots.triangular(self.root), self.rounding)

    def moved(self, mean: Array, slope: Matrix, noise: Float[Array, "n n"]) -> "Factored":
        """The belief about mean + slope (x - E[x]) + w, where w has the covariance `noise`."""
        added = square_roots.factorise(noise)
        root = jnp.hstack([matrices.times(slope, self.root), added.root])
        return Factored(mean, root, jnp.maximum(self.rounding, added.rounding))


def plain(belief: Gaussian) -> Gaussian:
    return Gaussian(belief.mean, belief.cov)


def cholesky(belief: Gaussian) -> Float[Array, "n n"]:
    """The lower triangular factor of the covariance."""
    if isinstance(belief, Factored):
        return square_roots.triangular(belief.root)
    return linalg.cholesky(belief.cov)


def widened(belief: Gaussian, variances: Float[Array, " n"]) -> Gaussian:
    """The belief with independent noise added to each state."""
    if isinstance(belief, Factored):
        root = jnp.hstack([belief.root, jnp.diag(linalg.root(variances))])
        return Factored(belief.mean, root, belief.rounding)
    return Gaussian(belief.mean, belief.cov + jnp.diag(variances))


def widened_along(belief: Gaussian, root: Float[Array, "n k"]) -> Gaussian:
    """The belief with noise of the covariance root rootᵀ added."""
    if isinstance(belief, Factored):
        return Factored(belief.mean, jnp.hstack([belief.root, root]), belief.rounding)
    return Gaussian(belief.mean, belief.cov + root @ root.T)
