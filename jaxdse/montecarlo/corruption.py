"""What happens to a signal on its way to the filter. Each function takes its own random key."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxdse._errors import InputError
from jaxdse.filters.core.parameters import Part, is_concrete, parameter


def with_noise(
    key: PRNGKeyArray, y: Float[Array, "*shape"], sd: ArrayLike
) -> Float[Array, "*shape"]:
    """Add white Gaussian noise, with one deviation or one for each channel."""
    return y + jnp.broadcast_to(sd, y.shape) * jax.random.normal(key, y.shape, y.dtype)


def with_dropouts(
    key: PRNGKeyArray, y: Float[Array, "*shape"], rate: ArrayLike
) -> Float[Array, "*shape"]:
    """Lose each value with this probability. The filter is told, by a NaN."""
    return jnp.where(jax.random.uniform(key, y.shape) < jnp.broadcast_to(rate, y.shape), jnp.nan, y)


class UniformFading(Part):
    """Factors spread evenly over the widest interval inside [0, 1] that has this mean."""

    mean: Scalar = parameter(0.5, high=1)

    @property
    def width(self) -> Scalar:
        """Of the interval."""
        return 2 * jnp.minimum(self.mean, 1 - self.mean)

    @property
    def variance(self) -> Scalar:
        """Of the factors."""
        return self.width**2 / 12

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        """Independent factors, in an array of this shape."""
        return self.mean + self.width * (jax.random.uniform(key, shape) - 0.5)


class BetaFading(Part):
    """Factors from the Beta distribution of this mean and variance."""

    mean: Scalar = parameter(0.5, high=1)
    variance: Scalar = parameter(0.05)

    def __check_init__(self) -> None:
        most = self.mean * (1 - self.mean)
        if is_concrete(self) and not 0 < self.variance < most:
            raise InputError(
                f"A Beta distribution of mean {self.mean:g} has a variance above 0 and below "
                f"{most:g}, not {self.variance:g}."
            )

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        """Independent factors, in an array of this shape."""
        total = self.mean * (1 - self.mean) / self.variance - 1
        return jax.random.beta(key, self.mean * total, (1 - self.mean) * total, shape)


class BernoulliFading(Part):
    """A factor of one with probability `mean`, or else zero: a loss that nobody reports."""

    mean: Scalar = parameter(0.5, high=1)

    @property
    def variance(self) -> Scalar:
        """Of the factors."""
        return self.mean * (1 - self.mean)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
        """Independent factors, in an array of this shape."""
        return jax.random.bernoulli(key, self.mean, shape).astype(self.mean.dtype)


FadingLaw = UniformFading | BetaFading | BernoulliFading
