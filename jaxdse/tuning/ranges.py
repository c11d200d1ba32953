"""Where a parameter may lie. Each range maps free coordinates onto it, zero onto the start."""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdse._errors import InputError, unknown
from jaxdse.numerics import linalg

FLOOR = 1e-6  # of the starting value: a channel that never changes would drive its variance to zero


@dataclasses.dataclass(frozen=True)
class Range(abc.ABC):
    def size(self, start: Array) -> int:
        """How many coordinates it takes."""
        return start.size

    @abc.abstractmethod
    def value(self, z: Float[Array, " size"], start: Array) -> Array:
        """The parameter at these coordinates."""

    def check(self, name: str, start: np.ndarray) -> None:  # noqa: B027
        """Raise `InputError` if tuning cannot begin from `start`."""

    def at_limit(self, z: np.ndarray, value: np.ndarray) -> bool:
        return False


def _factor(z: Array) -> Array:
    return FLOOR + (1 - FLOOR) * jnp.exp(z)


class Real(Range):
    """Any value, in steps of the starting value's size."""

    def value(self, z: Array, start: Array) -> Array:
        largest = jnp.abs(start).max()
        return start + jnp.where(largest > 0, largest, 1) * z.reshape(start.shape)


class Weights(Range):
    """Any value, in plain units: those of a network, whose author has chosen their scale."""

    def value(self, z: Array, start: Array) -> Array:
        return start + z.reshape(start.shape).astype(start.dtype)


class Positive(Range):
    """Each entry stays above a millionth of its start. An entry that is zero stays zero."""

    def value(self, z: Array, start: Array) -> Array:
        return start * _factor(z).reshape(start.shape)

    def check(self, name: str, start: np.ndarray) -> None:
        if (start < 0).any() or not start.any():
            raise InputError(f"{name} must start above zero to be tuned, not at {start.min():g}.")

    def at_limit(self, z: np.ndarray, value: np.ndarray) -> bool:
        return bool((z < math.log(FLOOR)).any())


class Scale(Positive):
    """One positive factor on all entries."""

    def size(self, start: Array) -> int:
        return 1

    def value(self, z: Array, start: Array) -> Array:
        return start * _factor(z[0])

    def check(self, name: str, start: np.ndarray) -> None:
        super().check(name, np.abs(start))


class Variances(Positive):
    """A covariance whose variances move, each by its own factor, and whose correlations stay."""

    def size(self, start: Array) -> int:
        return start.shape[-1]

    def value(self, z: Array, start: Array) -> Array:
        deviations = jnp.sqrt(_factor(z))
        return start * jnp.broadcast_to(jnp.outer(deviations, deviations), start.shape)

    def check(self, name: str, start: np.ndarray) -> None:
        if start.ndim < 2 or start.shape[-1] != start.shape[-2]:
            raise InputError(f"{name} has shape {start.shape}, which is not that of a covariance.")
        super().check(name, np.diagonal(start, axis1=-2, axis2=-1))


class PositiveDefinite(Variances):
    """A full covariance, in coordinates whitened by the start."""

    def size(self, start: Array) -> int:
        return len(start) * (len(start) + 1) // 2

    def value(self, z: Array, start: Array) -> Array:
        n = len(start)
        shape = jnp.diag(jnp.exp(z[:n] / 2)).at[np.tril_indices(n, -1)].set(z[n:] / math.sqrt(n))
        factor = linalg.cholesky(start) @ shape
        return linalg.symmetric(FLOOR * start + (1 - FLOOR) * factor @ factor.T)

    def check(self, name: str, start: np.ndarray) -> None:
        super().check(name, start)
        if start.ndim != 2:
            raise InputError(f'{name} varies by step: tune it as "diagonal" or "scale".')

    def at_limit(self, z: np.ndarray, value: np.ndarray) -> bool:
        return super().at_limit(z[: len(value)], value)


@dataclasses.dataclass(frozen=True)
class LowRank(PositiveDefinite):
    """`Variances`, plus a free part of this rank that begins along the start's largest axes."""

    rank: int = 2

    def size(self, start: Array) -> int:
        return len(start) * (1 + self.rank)

    def value(self, z: Array, start: Array) -> Array:
        n = len(start)
        variances, axes = jnp.linalg.eigh(jax.lax.stop_gradient(start))
        # Half of each large axis is given to the free part, which could never leave zero.
        first = axes[:, -self.rank :] * jnp.sqrt(variances[None, -self.rank :] / 2)
        factor = first + linalg.cholesky(start) @ z[n:].reshape(n, self.rank)
        return Variances().value(z[:n], start - first @ first.T) + factor @ factor.T

    def check(self, name: str, start: np.ndarray) -> None:
        super().check(name, start)
        if not 1 <= self.rank <= len(start):
            raise InputError(
                f"The rank for {name} must be from 1 to {len(start)}, not {self.rank}."
            )


@dataclasses.dataclass(frozen=True)
class Interval(Range):
    """Between `low` and `high`, which may be infinite."""

    low: float = 0.0
    high: float = 1.0

    def value(self, z: Array, start: Array) -> Array:
        if self.high == math.inf:
            return self.low + Positive().value(z, start - self.low)
        width = self.high - self.low
        # On an end of the interval the gradient is zero, so such a start moves in a little.
        share = (start - self.low) / width
        share = jnp.where(share <= 0, 1e-2, jnp.where(share >= 1, 1 - 1e-2, share))
        logit = jax.scipy.special.logit(share) + z.reshape(start.shape)
        return self.low + width * jax.nn.sigmoid(logit)

    def check(self, name: str, start: np.ndarray) -> None:
        if not math.isfinite(self.low) or not ((self.low <= start) & (start <= self.high)).all():
            raise InputError(
                f"{name} must start between {self.low:g} and {self.high:g}, not at {start}."
            )
        if self.high == math.inf:
            Positive().check(name, start - self.low)

    def at_limit(self, z: np.ndarray, value: np.ndarray) -> bool:
        if self.high == math.inf:
            return Positive().at_limit(z, value)
        share = (value - self.low) / (self.high - self.low)
        return bool((np.minimum(share, 1 - share) < FLOOR).any())


_NAMED = {
    "real": Real(),
    "positive": Positive(),
    "unit": Interval(0.0, 1.0),
    "scale": Scale(),
    "diagonal": Variances(),
    "positive-definite": PositiveDefinite(),
    "low-rank": LowRank(),
}


def as_range(chosen: "str | tuple[float, float] | Range") -> Range:
    """A range from its name ("low-rank-3" for another rank than 2) or from its two ends."""
    if isinstance(chosen, Range):
        return chosen
    if not isinstance(chosen, str):
        return Interval(*map(float, chosen))
    if (rank := chosen.removeprefix("low-rank-")).isdecimal():
        return LowRank(int(rank))
    if chosen not in _NAMED:
        raise unknown("range", chosen, _NAMED)
    return _NAMED[chosen]
