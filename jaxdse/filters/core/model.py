"""What is estimated: a state-space model, and a Gaussian belief about its state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.closures.snapshot import Snapshot
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.matrices import Diagonal, dense

Noise = Float[Array, "*steps k k"] | Diagonal | Callable


class Gaussian(eqx.Module):
    """A belief about the state. As a prior, it is the state one step before the first sample.

    Args:
        mean: The n states, in any units.
        cov: Their covariance. It may be singular.
    """

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"] = eqx.field(metadata={"covariance": True})

    def __init__(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "n n"]) -> None:
        self.mean = floats(mean, "The prior's mean")
        self.cov = floats(cov, "The prior's covariance")


def _noise(noise: Any, name: str) -> Noise:
    return noise if callable(noise) or isinstance(noise, Diagonal) else floats(noise, name)


def _indices(name: str, chosen: Sequence[int] | Sequence[bool] | None) -> tuple[int, ...]:
    array = np.asarray(() if chosen is None else chosen)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise InputError(f"{name} must be a sequence of indices or a mask, not {chosen!r}.")
    return tuple((np.flatnonzero(array) if array.dtype == bool else array).tolist())


class Model(eqx.Module):
    """What is estimated: how a state moves, and what its sensors read.

        x[k] = f(x[k-1], u[k]) + w        w ~ N(0, Q)
        y[k] = h(x[k], u[k]) + e          e ~ N(0, R)

    The functions may read outside variables. The model keeps the values that those have when it is
    built, so build another after changing one. Make `f` or `h` an Equinox module (or a
    `jax.tree_util.Partial`), and its arrays can be tuned and can change without compiling again.

    Args:
        f: The transition, from the state (n,) and this step's input to the next state.
        h: What intact sensors read (m,), from the state and this step's input.
        Q: A matrix (n, n), one for each step (T, n, n), or a function `Q(x, u)` of the previous
            estimate and the input. A `Diagonal` can stand for any matrix.
        R: Likewise, (m, m). As a function it gets the predicted state.
        angles: The channels that wrap at 2 pi, by index.
        state_angles: The states that `f` wraps at 2 pi, by index.
        unknown_inputs: The states that are really inputs, which `f` holds constant: {name: index}.
    """

    f: Callable
    h: Callable
    Q: Noise = eqx.field(metadata={"covariance": True})
    R: Noise = eqx.field(metadata={"covariance": True})
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    unknown_inputs: tuple[tuple[str, int], ...] = eqx.field(static=True)
    _snapshot: Snapshot = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        f: Callable,
        h: Callable,
        Q: Noise | ArrayLike,
        R: Noise | ArrayLike,
        *,
        angles: Sequence[int] | None = (),
        state_angles: Sequence[int] | None = (),
        unknown_inputs: Mapping[str, int] | Sequence[tuple[str, int]] = (),
    ) -> None:
        self.f, self.h = f, h
        self.Q, self.R = _noise(Q, "Q"), _noise(R, "R")
        self.angles = _indices("angles", angles)
        self.state_angles = _indices("state_angles", state_angles)
        self.unknown_inputs = tuple(dict(unknown_inputs).items())
        self._snapshot = Snapshot([part for part in (f, h, Q, R) if callable(part)])

    def transition(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " n"]:
        with self._snapshot.restored():
            return floats(self.f(x, u), "The result of f")

    def readings(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, " m"]:
        with self._snapshot.restored():
            return floats(self.h(x, u), "The result of h")

    def process_noise(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, "n n"]:
        """Q as a matrix, at this state and input."""
        return dense(self._noise_at(self.Q, "Q", x, u))

    def sensor_noise(self, x: Float[Array, " n"], u: PyTree) -> Float[Array, "m m"] | Diagonal:
        return self._noise_at(self.R, "R", x, u)

    def _noise_at(self, noise: Noise, name: str, x: Array, u: PyTree) -> Any:
        if not callable(noise):
            return noise
        with self._snapshot.restored():
            return _noise(noise(x, u), f"The result of {name}")
