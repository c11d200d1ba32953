"""How the system load and the wind vary. Each curve is a multiple of its usual value."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdse._errors import InputError, notify
from jaxdse.io.records.profile import read_profile
from jaxdse.studies.forecast import INTERVAL

Curve = Float[Array, " scans"]


def wander(key: PRNGKeyArray, shape: tuple[int, ...], memory: float) -> Float[Array, "*shape"]:
    """Stationary noise of unit variance, with the correlation `memory` from row to row."""

    def step(last: Array, kick: Array) -> tuple[Array, Array]:
        return memory * last + math.sqrt(1 - memory**2) * kick, last

    kicks = jax.random.normal(key, (shape[0] + 1, *shape[1:]))
    return jax.lax.scan(step, kicks[0], kicks[1:])[1]


def _gusts(key: PRNGKeyArray, scans: int) -> Curve:
    return jnp.maximum(1 + 0.2 * wander(key, (scans,), 0.95), 0)


class Synthetic(eqx.Module):
    """Load as a sine and a ramp of random sizes, and wind that wanders by 20 %."""

    interval: float = eqx.field(static=True, default=INTERVAL)

    def sample(self, key: PRNGKeyArray, scans: int) -> tuple[Curve, Curve]:
        shape, wind = jax.random.split(key)
        low, high = np.array([(0.02, 0.08), (0.5, 1.5), (0.0, 1.0), (-0.05, 0.05)]).T
        amplitude, cycles, phase, ramp = jax.random.uniform(shape, (4,), minval=low, maxval=high)
        s = jnp.arange(scans) / scans
        load = 1 + amplitude * jnp.sin(2 * jnp.pi * (cycles * s + phase)) + ramp * s
        return load, _gusts(wind, scans)


class Recorded(eqx.Module):
    """Successive rows of a user's curves, from a random row on.

    The load is divided by its mean over those rows, so that the case's own load is typical in any
    season. The wind is divided by its mean over the whole file.
    """

    load: Float[Array, " rows"]
    wind: Float[Array, " rows"] | None
    interval: float = eqx.field(static=True)

    def sample(self, key: PRNGKeyArray, scans: int) -> tuple[Curve, Curve]:
        place, wind = jax.random.split(key)
        rows = jax.random.randint(place, (), 0, len(self.load) - scans + 1) + jnp.arange(scans)
        load = self.load[rows]
        return load / load.mean(), _gusts(wind, scans) if self.wind is None else self.wind[rows]


def recorded(path: str, columns: str | None, scans: int) -> Recorded:
    """The curves of a file, stretched to `scans` rows if it has fewer."""
    profile = read_profile(path, columns=columns)
    if (low := profile.load <= 0).any():
        raise InputError(
            f"{path}: the load is {profile.load[low][0]:g} at {profile.time[low][0]:g} s after "
            "the first row, but it must be positive. Leave a cell blank to have it filled in."
        )
    time = np.linspace(0, profile.time[-1], max(scans, len(profile.time)))
    account, wind = list(profile.account), None
    if len(time) > len(profile.time):
        account.append(f"The {len(profile.time)} rows are interpolated to {scans} scans.")
    if profile.wind is None:
        account.append("There is no wind column, so the wind is synthetic.")
    else:
        wind = np.interp(time, profile.time, np.maximum(profile.wind, 0))
        wind = jnp.asarray(wind / (wind.mean() or 1))
    notify("\n  ".join(account))
    return Recorded(jnp.asarray(np.interp(time, profile.time, profile.load)), wind, float(time[1]))
