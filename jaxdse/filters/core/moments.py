"""Rules for the mean and covariance of a function of a Gaussian."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jaxdse.accelerate.one_kernel import map_in_lanes
from jaxdse.accelerate.scalars.zeros import as_written
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import Part, parameter
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.angles import difference
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.jacobians import value_and_jacobian
from jaxdse.numerics.matrices import Matrix

_MOST_WITH_SEEDS_IN_LANES = 80  # states. In a larger model, the points take their place.


class Linearisation(eqx.Module):
    """A function g of the state as a linear regression. Fields that nobody reads are not computed.

        g(x) = mean + slope (x − E[x]) + e

    Attributes:
        mean: Of g(x).
        slope: The Jacobian, or the regression on the sigma points.
        cov: Of g(x).
        cross: Cov[x, g(x)].
        residual: The covariance of e, if the moment rule knows it.
        points: The images of the sigma points, if there were any.
    """

    mean: Float[Array, " m"]
    slope: Matrix
    cov: Float[Array, "m m"]
    cross: Float[Array, "n m"]
    residual: Float[Array, "m m"] | None = None
    points: Float[Array, "p m"] | None = None


class Moments(Part):
    """A rule that replaces a function g of a Gaussian state by a linear regression.

        g(x) ≈ mean + slope (x − E[x]) + e

    Subclass it, and return a `Linearisation`.
    """

    @abc.abstractmethod
    def __call__(
        self, g: Callable, belief: Gaussian, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        """Linearise g over a belief. `angles` are the entries of g(x) that wrap."""

    def after(
        self, g: Callable, belief: Gaussian, points: Array | None, angles: tuple[int, ...]
    ) -> Linearisation:
        """The same for a predicted belief, which was made from `points`."""
        return self(g, belief, angles)


class Taylor(Moments):
    """The tangent at the mean, as in the extended Kalman filter.

    With J the Jacobian of g at the mean x̄,

        E[g] ≈ g(x̄)        Cov[g] ≈ J P Jᵀ
    """

    def __call__(
        self, g: Callable, belief: Gaussian, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        value, jacobian = value_and_jacobian(g, belief.mean)
        cov = linalg.symmetric(matrices.sandwich(jacobian, belief.cov))
        return Linearisation(value, jacobian, cov, matrices.times(jacobian, belief.cov).T)


def _images(g: Callable, points: Float[Array, "p n"]) -> Float[Array, "p m"]:
    if points.shape[1] > _MOST_WITH_SEEDS_IN_LANES:
        return map_in_lanes(as_written(g), points)
    return jax.vmap(as_written(g))(points)


class SigmaPoints(Moments):
    """A pair of points along each column of the covariance's factor, and perhaps its centre.

    With `redraw=False` the measurement is predicted from the points that came through the
    transition, as some papers print it. They never saw Q, so the gain ignores Q too.
    """

    redraw: bool = eqx.field(default=True, static=True, kw_only=True)

    @abc.abstractmethod
    def weights(self, n: int) -> tuple[ScalarLike, Scalar | None]:
        """The squared distance of the points, and the centre's weight in the covariance."""

    def __call__(
        self, g: Callable, belief: Gaussian, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        n = len(belief.mean)
        spread, centre = self.weights(n)
        chol_cov = beliefs.cholesky(belief)
        arms = spread**0.5 * chol_cov.T
        offsets = jnp.concatenate([arms, -arms, jnp.zeros_like(arms[: int(centre is not None)])])
        images = _images(g, belief.mean[None] + offsets)
        mean, odd, residual = self._split(images, n, angles)
        slope = linalg.solve_transposed(chol_cov, odd).T
        cov = linalg.symmetric(odd.T @ odd + residual)
        return Linearisation(mean, slope, cov, chol_cov @ odd, residual, images)

    def after(
        self, g: Callable, belief: Gaussian, points: Array | None, angles: tuple[int, ...]
    ) -> Linearisation:
        if self.redraw or points is None:
            return self(g, belief, angles)
        n = len(belief.mean)
        pairs = jnp.concatenate([points, _images(g, points)], axis=1)
        mean, odd, even = self._split(pairs, n, tuple(n + i for i in angles))
        joint = odd.T @ odd + even
        cross, cov = joint[:n, n:], linalg.symmetric(joint[n:, n:])
        slope = linalg.solve(belief.cov, cross).T
        return Linearisation(mean[n:], slope, cov, cross, linalg.symmetric(cov - slope @ cross))

    def _split(
        self, images: Float[Array, "p m"], n: int, angles: tuple[int, ...]
    ) -> tuple[Float[Array, " m"], Float[Array, "n m"], Float[Array, "m m"]]:
        """The mean, each pair's linear part, and the covariance that those parts leave over."""
        spread, centre = self.weights(n)
        origin = images[-1]
        if centre is None and angles:  # angles can be averaged only from the middle of the cloud
            origin = images[n] + difference(images[0], images[n], angles) / 2
        offsets = difference(images, origin[None], angles)
        plus, minus = offsets[:n], offsets[n : 2 * n]
        middles = (plus + minus) / 2
        shift = middles.sum(axis=0) / spread
        even = middles - shift[None]
        residual = even.T @ even / spread
        if centre is not None:
            residual += centre * jnp.outer(shift, shift)
        return origin + shift, (plus - minus) / (2 * spread**0.5), linalg.symmetric(residual)


class Cubature(SigmaPoints):
    """2n points of equal weight.

    With Lᵢ the columns of the covariance's Cholesky factor,

        x̄ ± √n Lᵢ    each has the weight 1 / (2n)

    Arasaratnam and Haykin, *Cubature Kalman Filters*, 2009.

    Args:
        redraw: Draw the points afresh after Q is added. If false, the gain ignores Q.
    """

    def weights(self, n: int) -> tuple[ScalarLike, Scalar | None]:
        return float(n), None


class Unscented(SigmaPoints):
    """The scaled unscented transform, on 2n + 1 points.

    With Lᵢ the columns of the covariance's Cholesky factor, and c = α² (n + κ),

        x̄ ± √c Lᵢ    each has the weight 1 / (2c)
        x̄            has 1 − n / c in the mean, and 1 − α² + β more in the covariance

    Julier, *The Scaled Unscented Transformation*, 2002.

    Args:
        alpha: α, above 0, which scales how far out the points lie.
        beta: β, at least 0. Two suits a Gaussian.
        kappa: κ, above −n. None stands for 3 − n.
        redraw: Draw the points afresh after Q is added. If false, the gain ignores Q.
    """

    alpha: Scalar = parameter(1.0)
    beta: Scalar = parameter(2.0)
    kappa: Scalar | None = eqx.field(
        default=0.0, converter=lambda kappa: None if kappa is None else floats(kappa)
    )

    def weights(self, n: int) -> tuple[ScalarLike, Scalar | None]:
        spread = self.alpha**2 * (3 if self.kappa is None else n + self.kappa)
        return spread, 2 - n / spread - self.alpha**2 + self.beta
