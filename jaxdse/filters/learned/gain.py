"""A gain and a covariance that two recurrent networks give, after Recursive KalmanNet."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxdse._errors import InputError
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.parameters import Network
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.learned.layers import compressed, silent
from jaxdse.numerics import linalg
from jaxdse.numerics.arrays import floats

_FIRST_ROOT = 0.3  # of B, in the scales


class Recurrent(eqx.Module):
    reading: eqx.nn.Linear
    cell: eqx.nn.GRUCell
    output: eqx.nn.Linear

    def __init__(self, inputs: int, outputs: int, width: int, key: PRNGKeyArray) -> None:
        keys = jax.random.split(key, 3)
        self.reading = eqx.nn.Linear(inputs, width, key=keys[0])
        self.cell = eqx.nn.GRUCell(width, width, key=keys[1])
        self.output = silent(2 * width, outputs, keys[2])

    def __call__(self, features: Array, memory: Float[Array, " width"]) -> tuple[Array, Array]:
        seen = jnp.tanh(self.reading(features))
        memory = self.cell(seen, memory)
        return self.output(jnp.concatenate([seen, memory])), memory


class GainNetwork(Network):
    """The scales are not trained. They are here so that they are saved with the weights."""

    gain: Recurrent
    root: Recurrent
    state_scale: Float[Array, " n"]
    reading_scale: Float[Array, " m"]


class _Memory(NamedTuple):
    """The last reading and correction are in units of their scales."""

    gain: Float[Array, " width"]
    root: Float[Array, " width"]
    reading: Float[Array, " m"]
    correction: Float[Array, " n"]


class LearnedGain(Update):
    """An update that knows neither Q nor R, since networks give its gain K and a factor B.

        x = x⁻ + K v        P = (I − K H) (P⁻ − Q) (I − K H)ᵀ + B Bᵀ

    They read H, and the squares of the innovation, of the change in the reading and of the last
    correction. Train it on the truth, with the loss "calibrated". The weights suit one model.

    It follows Mortada, Falcon, Kahil, Clavaud and Michel, *Recursive KalmanNet: Deep
    Learning-Augmented Kalman Filtering for State Estimation with Consistent Uncertainty
    Quantification*, 2025. Ours takes the squares' logarithms, and starts from the gain that the
    two scales suggest.

    Args:
        state_scale: A typical error of each state's estimate. Its length is the number of states.
        reading_scale: A typical noise of each channel, likewise.
        width: The size of each network's memory.
        seed: For the starting weights.
    """

    net: GainNetwork

    def __init__(
        self, state_scale: ArrayLike, reading_scale: ArrayLike, width: int = 12, *, seed: int = 0
    ) -> None:
        scales = floats(state_scale, "state_scale"), floats(reading_scale, "reading_scale")
        if any(x.ndim != 1 or not (np.asarray(x) > 0).all() for x in scales) or width < 1:
            raise InputError("Each scale must be a list of positive numbers, and width positive.")
        (n, m), keys = map(len, scales), jax.random.split(jax.random.key(seed))
        features = 2 * m + n + m * n
        gain = Recurrent(features, n * m, width, keys[0])
        root = Recurrent(features, n * (n + 1) // 2, width, keys[1])
        self.net = GainNetwork(gain, root, *scales)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        built = len(self.net.state_scale), len(self.net.reading_scale)
        found = len(prior.mean), len(jax.eval_shape(model.readings, prior.mean, u))
        if built != found:
            raise InputError(f"This gain is for {built} states and channels, not for {found}.")

    def init(self, prior: Gaussian, channels: int) -> _Memory:
        blank = jnp.zeros(self.net.gain.cell.hidden_size, prior.mean.dtype)
        no_reading = jnp.full(channels, jnp.nan, prior.mean.dtype)
        return _Memory(blank, blank, no_reading, jnp.zeros_like(prior.mean))

    def __call__(self, frame: Frame, memory: _Memory) -> Correction:
        sample, predicted, n = frame.measurement, frame.predicted, len(frame.predicted.mean)
        of_state, of_reading = jax.lax.stop_gradient((self.net.state_scale, self.net.reading_scale))
        v, H = sample.innovation / of_reading, sample.H * jnp.outer(1 / of_reading, of_state)
        reading = jnp.where(sample.present, sample.expected / of_reading + v, memory.reading)
        change = jnp.where(jnp.isnan(memory.reading), 0, reading - memory.reading)
        squares = jnp.concatenate([v, change, memory.correction]) ** 2
        features = jnp.concatenate([2 * compressed(squares), jnp.arcsinh(H).ravel()])

        entries, gain_memory = self.net.gain(features, memory.gain)
        # From a gain of zero, an unstable model would diverge before it had learnt anything.
        start = linalg.solve(H @ H.T + jnp.eye(len(H)), H).T
        K = start + entries.reshape(n, -1) * sample.present[None]
        entries, root_memory = self.net.root(features, memory.root)
        below = jnp.zeros((n, n), v.dtype).at[np.tril_indices(n, -1)].set(entries[n:])
        B = _FIRST_ROOT * (jnp.eye(n) + below) * jnp.exp(entries[:n])[None]

        units = jnp.outer(of_state, of_state)
        kept = jnp.eye(n) - K @ H
        cov = kept @ ((predicted.cov - frame.forecast.Q) / units) @ kept.T + B @ B.T
        correction = K @ v
        belief = Gaussian(predicted.mean + of_state * correction, linalg.symmetric(units * cov))
        return Correction(belief, _Memory(gain_memory, root_memory, reading, correction))
