"""Rules for the mean and covariance of a function of a Gaussian."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jaxdse.filters.core import beliefs
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import Part, parameter
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.angles import difference
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.jacobians import value_and_jacobian
from jaxdse.numerics.matrices import Matrix


class Linearisation(eqx.Module):
    """g(x) = mean + slope (x - E[x]) + e, where e has the covariance `residual`.

    `cov` is that of g(x), and `cross` is Cov[x, g(x)]. What a filter does not read is never
    computed. `points` are the images of the sigma points, if there were any.
    """

    mean: Float[Array, " m"]
    slope: Matrix
    cov: Float[Array, "m m"]
    cross: Float[Array, "n m"]
    residual: Float[Array, "m m"] | None = None
    points: Float[Array, "p m"] | None = None


class Moments(Part):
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
    """The tangent at the mean."""

    def __call__(
        self, g: Callable, belief: Gaussian, angles: tuple[int, ...] = ()
    ) -> Linearisation:
        value, jacobian = value_and_jacobian(g, belief.mean)
        cov = linalg.symmetric(matrices.sandwich(jacobian, belief.cov))
        return Linearisation(value, jacobian, cov, matrices.times(jacobian, belief.cov).T)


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
        images = jax.vmap(g)(belief.mean[None] + offsets)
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
        pairs = jnp.concatenate([points, jax.vmap(g)(points)], axis=1)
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
    """2n points of equal weight (Arasaratnam and Haykin, Cubature Kalman Filters, 2009)."""

    def weights(self, n: int) -> tuple[ScalarLike, Scalar | None]:
        return float(n), None


class Unscented(SigmaPoints):
    """The scaled unscented transform (Julier, The Scaled Unscented Transformation, 2002).

    The points lie alpha sqrt(n + kappa) deviations out. `kappa=None` stands for 3 - n.
    """

    alpha: Scalar = parameter(1.0)
    beta: Scalar = parameter(2.0)
    kappa: Scalar | None = eqx.field(
        default=0.0, converter=lambda kappa: None if kappa is None else floats(kappa)
    )

    def weights(self, n: int) -> tuple[ScalarLike, Scalar | None]:
        spread = self.alpha**2 * (3 if self.kappa is None else n + self.kappa)
        return spread, 2 - n / spread - self.alpha**2 + self.beta
