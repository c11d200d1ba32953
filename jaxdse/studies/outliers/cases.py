"""What each case does to the readings, the inputs and the prior."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.models.two_axis import CHANNELS

STRESS_TESTS = ("bad-start", "frozen-inputs", "long-dropout", "current-dropout", "blackout")
_FORCED_EQ1 = 0.9  # pu
_BAD_START = (0.2, 0.0, 0.1, -0.1)
_DEGREES = 3
_OUTLIER_SHARE, _OUTLIER_SCALE = 0.1, 10.0
# In seconds, with both ends.
_WINDOWS = {
    "dropout": (2.2, 2.3),
    "observation": (2.2, 2.4),
    "innovation": (2.4, 2.6),
    "long-dropout": (2.2, 3.2),
    "current-dropout": (2.2, 2.3),
    "blackout": (2.2, 2.3),
}
_STUCK = {
    "dropout": {"vr": 0.0, "vi": 0.0},
    "observation": {"omega": 1.028},
    "long-dropout": {"vr": 0.0, "vi": 0.0},
    "blackout": dict.fromkeys(CHANNELS, 0.0),
}


class Overridden(eqx.Module):
    """A transition that predicts a wrong eq1 where `u["is_forced"]`, whichever filter calls it."""

    transition: Callable

    def __call__(self, x: Float[Array, " 4"], u: PyTree) -> Float[Array, " 4"]:
        is_forced = u["is_forced"] & (np.arange(4) == 2)
        return jnp.where(is_forced, _FORCED_EQ1, self.transition(x, u))


class Sensors(eqx.Module):
    """The cases differ only in these arrays, so one compilation serves them all.

    Attributes:
        noise: The deviation of the ordinary noise.
        stuck: What a channel reads whatever the signal, and NaN where it works.
        is_student_t: Whether the noise is Student-t of that scale.
        outlier_share: How often the noise is ten times as large.
    """

    noise: Scalar
    stuck: Float[Array, "T 4"]
    is_student_t: Bool[Array, ""]
    outlier_share: Scalar

    def read(self, key: PRNGKeyArray, signal: Float[Array, "T 4"]) -> tuple[Array, Array]:
        """The readings, and the nominal variance of each over its true one."""
        gaussian, uniform = jax.random.split(key)
        draws = jax.random.normal(gaussian, (1 + _DEGREES, *signal.shape))
        is_outlier = jax.random.uniform(uniform, signal.shape) < self.outlier_share
        weights = jnp.where(self.is_student_t, jnp.mean(draws[1:] ** 2, axis=0), 1)
        weights = jnp.where(is_outlier, _OUTLIER_SCALE**-2, weights)
        y, works = signal + self.noise * draws[0] / jnp.sqrt(weights), jnp.isnan(self.stuck)
        return jnp.where(works, y, self.stuck), jnp.where(works, weights, 0)


class Corruption(NamedTuple):
    """`inputs` are tm, efd, ir and ii as the filters get them, and `offset` is the prior's."""

    sensors: Sensors
    inputs: Float[np.ndarray, "4 T+1"]
    is_forced: Bool[np.ndarray, " T"]
    offset: Float[np.ndarray, " 4"]


def window(case: str, time: Float[np.ndarray, " frames"]) -> Bool[np.ndarray, " frames"]:
    if case not in _WINDOWS:
        return np.zeros(len(time), bool)
    start, end = _WINDOWS[case]
    if time[-1] < end - 1e-9:
        raise InputError(f"duration must be at least {end:g} s to hold the case {case}.")
    return (start - 1e-9 <= time) & (time <= end + 1e-9)


def corruption(
    case: str, time: Float[np.ndarray, " T+1"], inputs: Float[np.ndarray, "4 T+1"], noise: float
) -> Corruption:
    during, inputs = window(case, time), inputs.copy()
    if case == "frozen-inputs":
        inputs[:2] = inputs[:2, :1]
    if case == "current-dropout":
        inputs[2:, during] = 0
    values = np.array([_STUCK.get(case, {}).get(name, np.nan) for name in CHANNELS])
    sensors = Sensors(
        jnp.asarray(noise),
        jnp.asarray(np.where(during[1:, None], values[None], np.nan)),
        jnp.asarray(case == "student-t"),
        jnp.asarray(_OUTLIER_SHARE * (case == "mixture")),
    )
    offset = np.array(_BAD_START) * (case == "bad-start")
    return Corruption(sensors, inputs, during[1:] & (case == "innovation"), offset)
