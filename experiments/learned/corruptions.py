"""What goes wrong in the training records, whatever the model. Sizes are in sensor deviations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from learned.dice import Dice


def noise(dice: Dice, samples: int, channels: int, is_clean: Array) -> Float[Array, "T m"]:
    kind = dice.one_of(heavy=0.18, mixture=0.32, coloured=0.08, misstated=0.06)
    kind = {name: flag & ~is_clean for name, flag in kind.items()}
    white, draws = dice.normal(samples, channels), dice.uniform(1e-7, 1, 2, samples, channels)

    degrees = dice.uniform(1.5, 6)  # Bailey's polar method
    radius = jnp.sqrt(degrees * (draws[0] ** (-2 / degrees) - 1))
    student = radius * jnp.cos(2 * jnp.pi * draws[1])

    # Outliers hit single readings, or in some records whole samples.
    hits = jnp.where(dice.chance(0.2), draws[0, :, :1], draws[0]) < dice.log_uniform(0.02, 0.25)
    spikes = jnp.where(dice.chance(0.3), jnp.sign(white) * (0.7 + 0.6 * draws[1]), white)
    mixture = jnp.where(
        hits, dice.log_uniform(3, jnp.where(dice.chance(0.3), 300, 30)) * spikes, white
    )

    memory = dice.uniform(0.5, 0.95) * dice.some(channels, 0.7)

    def coloured(last: Array, new: Array) -> tuple[Array, Array]:
        now = memory * last + jnp.sqrt(1 - memory**2) * new
        return now, now

    choices = [
        student,
        mixture,
        jax.lax.scan(coloured, white[-1], white)[1],
        white * dice.log_uniform(0.7, 4, 1, channels) ** dice.some(channels, 0.7)[None],
    ]
    return jnp.select(list(kind.values()), choices, white)


def failing(dice: Dice, y: Array, sd: Array, zero: Array, happens: Array) -> Float[Array, "T m"]:
    """Some channels read `zero`, stick, are offset, freeze or drift for a while."""
    samples, channels = y.shape
    who = dice.one_of(all=0.2, last_two=0.3 * (channels > 2))  # as the two parts of a phasor do
    choices = [np.ones(channels, bool), np.arange(channels) >= channels - 2]
    chosen = jnp.select(list(who.values()), choices, dice.some(channels, 0.2))
    during, since = dice.stretch(samples, jnp.where(2 * chosen.sum() > channels, 10.0, 70.0))
    offset = (sd * dice.sign(channels) * dice.log_uniform(2, 100, channels))[None]
    first = y[jnp.argmax(during)][None]
    slope = (sd * dice.sign(channels) * dice.log_uniform(0.05, 1))[None]
    kind = dice.one_of(zero=0.45, stuck=0.1, offset=0.2, frozen=0.1, drift=0.15)
    choices = [zero[None], first + offset, y + offset, first, y + slope * since[:, None]]
    is_wrong = happens & during[:, None] & chosen[None]
    return jnp.where(is_wrong, jnp.select(list(kind.values()), choices), y)


def with_gaps(dice: Dice, y: Float[Array, "T m"]) -> Float[Array, "T m"]:
    samples, channels = y.shape
    is_lost = dice.chance(dice.uniform(0, 0.3), samples, channels) & dice.chance(0.1)
    stretch = dice.stretch(samples, 40.0)[0][:, None] & dice.some(channels, 0.5)[None]
    return jnp.where(is_lost | (stretch & dice.chance(0.1)), jnp.nan, y)


class Misprediction(NamedTuple):
    """What the filter's f adds to each state, or puts in its place where `is_forced`."""

    value: Float[Array, "T n"]
    is_forced: Bool[Array, "T n"]

    @classmethod
    def random(cls, dice: Dice, states: Array, size: Array, happens: Array) -> "Misprediction":
        """Of one state, by `size` times 2 to 50."""
        samples, n = states.shape
        during = happens & dice.stretch(samples, 20.0)[0][:, None]
        during &= (jnp.arange(n) == dice.below(n))[None]
        error = (size * dice.sign() * dice.log_uniform(2, 50))[None]
        is_forced = dice.chance(0.5)
        value = jnp.where(is_forced, states[jnp.argmax(during.any(axis=1))][None] + error, error)
        return cls(jnp.where(during, value, 0), during & is_forced)

    def of(self, prediction: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(self.is_forced, self.value, prediction + self.value)
