"""The network of the learned robust update: one recurrent cell for channels, and one for states.

Every channel shares the first and every state the second, so the weights suit any numbers of both.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdse.filters.core.parameters import Network
from jaxdse.filters.learned.clues import CHANNEL_CLUES, STATE_CLUES
from jaxdse.filters.learned.layers import silent
from jaxdse.numerics import linalg

CHANNEL_OUTPUTS, STATE_OUTPUTS = 2, 5
_LEAST_LINK = 1e-12


class Pair(NamedTuple):
    """Something for each channel, and for each state."""

    channels: Float[Array, "m ..."]
    states: Float[Array, "n ..."]


class Cell(eqx.Module):
    """A gated memory, which hears from the cells that are linked to it, and from all of them."""

    reading: eqx.nn.Linear
    from_linked: eqx.nn.Linear
    from_all: eqx.nn.Linear
    output: eqx.nn.Linear

    def __init__(self, clues: int, outputs: int, width: int, key: PRNGKeyArray) -> None:
        keys = jax.random.split(key, 4)
        self.reading = eqx.nn.Linear(clues + width, width, key=keys[0])
        self.from_linked = eqx.nn.Linear(2 * width, 2 * width, use_bias=False, key=keys[1])
        from_all = eqx.nn.Linear(3 * width, 2 * width, key=keys[2])
        # The gates start with memories from one sample long to twenty.
        bias = jnp.concatenate([jnp.linspace(-3, 2, width), jnp.zeros(width)])
        self.from_all = eqx.tree_at(lambda layer: layer.bias, from_all, bias)
        self.output = silent(2 * width, outputs, keys[3])

    def read(self, clues: Float[Array, "k clues"], memory: Float[Array, "k width"]) -> Array:
        return jax.nn.relu(jax.vmap(self.reading)(jnp.hstack([clues, memory])))

    def decide(
        self, own: Array, linked: Array, pooled: Array, memory: Float[Array, "k width"]
    ) -> tuple[Float[Array, "k outputs"], Float[Array, "k width"]]:
        mixed = jax.vmap(self.from_linked)(jnp.hstack([own, linked])) + self.from_all(pooled)[None]
        gate, candidate = jnp.split(mixed, 2, axis=1)
        candidate = jnp.tanh(candidate)
        memory = memory + jax.nn.sigmoid(gate) * (candidate - memory)
        return 3 * jax.vmap(self.output)(jnp.hstack([memory, candidate])), memory


class RobustNetwork(Network):
    channels: Cell
    states: Cell
    width: int = eqx.field(static=True)

    def __init__(self, width: int, key: PRNGKeyArray) -> None:
        for_channels, for_states = jax.random.split(key)
        self.channels = Cell(CHANNEL_CLUES, CHANNEL_OUTPUTS, width, for_channels)
        self.states = Cell(STATE_CLUES, STATE_OUTPUTS, width, for_states)
        self.width = width

    def __call__(
        self, clues: Pair, links: Float[Array, "m n"], present: Bool[Array, " m"], memory: Pair
    ) -> tuple[Pair, Pair]:
        """The outputs and the next memory. A channel that is missing has no say."""
        channels = self.channels.read(clues.channels, memory.channels) * present[:, None]
        states = self.states.read(clues.states, memory.states)
        mean_channel = channels.sum(axis=0) * linalg.reciprocal(present.sum(dtype=channels.dtype))
        pooled = jnp.concatenate([mean_channel, channels.max(axis=0), states.mean(axis=0)])

        of_channels = self.channels.decide(channels, _mean(states, links), pooled, memory.channels)
        of_states = self.states.decide(states, _mean(channels, links.T), pooled, memory.states)
        outputs, memory = map(Pair, of_channels, of_states)
        return outputs, memory


def _mean(rows: Float[Array, "j width"], links: Float[Array, "i j"]) -> Float[Array, "i width"]:
    return links / (links.sum(axis=1, keepdims=True) + _LEAST_LINK) @ rows
