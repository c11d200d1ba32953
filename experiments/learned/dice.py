"""Random draws in the order in which they are asked for."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

_SPARE = (
    512  # numbers of each kind. One large draw compiles far faster than hundreds of small ones.
)


class Dice:
    def __init__(self, key: PRNGKeyArray) -> None:
        self._key, uniform, normal = jax.random.split(key, 3)
        self._spare = {
            jax.random.uniform: jax.random.uniform(uniform, (_SPARE,)),
            jax.random.normal: jax.random.normal(normal, (_SPARE,)),
        }

    def _draw(self, law, shape: tuple[int, ...]) -> Array:
        count, spare = math.prod(shape), self._spare[law]
        if count <= min(64, len(spare)):
            self._spare[law] = spare[count:]
            return spare[:count].reshape(shape)
        self._key, key = jax.random.split(self._key)
        return law(key, shape, jnp.float32).astype(float)

    def normal(self, *shape: int) -> Array:
        return self._draw(jax.random.normal, shape)

    def uniform(self, low: float, high: float, *shape: int) -> Array:
        return low + (high - low) * self._draw(jax.random.uniform, shape)

    def log_uniform(self, low: float, high: float, *shape: int) -> Array:
        return jnp.exp(self.uniform(jnp.log(low), jnp.log(high), *shape))

    def chance(self, probability: float | Array, *shape: int) -> Array:
        return self.uniform(0, 1, *shape) < probability

    def sign(self, *shape: int) -> Array:
        return jnp.where(self.chance(0.5, *shape), 1.0, -1.0)

    def below(self, count: int) -> Array:
        return self.uniform(0, count).astype(int)

    def one_of(self, **shares: float) -> dict[str, Array]:
        """A flag for each name, of which at most one is set."""
        draw, passed, flags = self.uniform(0, 1), 0.0, {}
        for name, share in shares.items():
            flags[name] = (passed <= draw) & (draw < passed + share)
            passed += share
        return flags

    def some(self, count: int, probability: float | Array) -> Array:
        """Flags, of which at least one is set."""
        return self.chance(probability, count) | (jnp.arange(count) == self.below(count))

    def stretch(self, samples: int, longest: float | Array) -> tuple[Array, Array]:
        """For each sample, whether it is in a random stretch, and how long after its start."""
        length = jnp.where(
            self.chance(0.5), longest ** self.uniform(0, 1), longest * self.uniform(0, 1)
        )
        since = jnp.arange(samples) - self.below(samples - 5)
        return (since >= 0) & (since < length), since
