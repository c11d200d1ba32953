"""What a sample says about each channel and each state, in numbers that have no unit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.learned.layers import compressed
from jaxdse.numerics import linalg

CHANNEL_CLUES, STATE_CLUES = 14, 19
_RATES = np.array([0.25, 0.04])  # of the running means
_SLOWEST = 0.02
_USUAL_CHANNELS = 4  # with more, a sum of squares counts as the mean of so many


class Scores(NamedTuple):
    """The tests of one sample, with the innovation v, its covariance S and g = H' S⁻¹ v.

    Attributes:
        z: Each innovation in its own deviations.
        left_out: The square of the same, given all the other channels.
        noise_share: The sensor's part of each innovation's variance.
        nis: v' S⁻¹ v.
        channels: How many were read.
        information: The diagonal I of H' S⁻¹ H.
        t: g / √I, the test of an error in each state alone.
        shift: Kalman's correction P g.
        k: The same in its own deviations, which also tests a state that no sensor reads.
        learnt: The share of each variance that Kalman's update would take away.
        step: What the prediction added to the last estimate.
        taken_back: The part of it that the sample would undo.
        links: The squared correlation of each channel with each state.
    """

    z: Float[Array, " m"]
    left_out: Float[Array, " m"]
    noise_share: Float[Array, " m"]
    nis: Scalar
    channels: Scalar
    information: Float[Array, " n"]
    t: Float[Array, " n"]
    shift: Float[Array, " n"]
    k: Float[Array, " n"]
    learnt: Float[Array, " n"]
    step: Float[Array, " n"]
    taken_back: Float[Array, " n"]
    links: Float[Array, "m n"]

    @classmethod
    def of(cls, previous: Gaussian, predicted: Gaussian, sample: Measurement) -> "Scores":
        P, H, v = predicted.cov, sample.H, sample.innovation
        S = sample.innovation_cov(predicted)
        precision = linalg.inverse(S)
        pull, cross = precision @ v, H @ P
        per_S, per_P = linalg.reciprocal(jnp.diagonal(S)), linalg.reciprocal(jnp.diagonal(P))

        g, information = pull @ H, _quadratic(H, precision)
        shift, explained = pull @ cross, _quadratic(cross, precision)
        step = predicted.mean - previous.mean
        excess = -g * linalg.reciprocal(information)
        return cls(
            z=v * linalg.root(per_S),
            left_out=pull**2 * linalg.reciprocal(jnp.diagonal(precision)),
            noise_share=jnp.diagonal(sample.R) * per_S,
            nis=v @ pull,
            channels=sample.present.sum(dtype=v.dtype),
            information=information,
            t=g * linalg.root(linalg.reciprocal(information)),
            shift=shift,
            k=shift * linalg.root(linalg.reciprocal(explained)),
            learnt=explained * per_P,
            step=step,
            taken_back=jnp.clip(excess, jnp.minimum(step, 0), jnp.maximum(step, 0)),
            links=cross**2 * jnp.outer(per_S, per_P),
        )

    def without(self, part: Float[Array, "*k"] | float) -> Float[Array, "*k"]:
        """The NIS less a part of it, on a scale that does not grow with many channels."""
        return jnp.maximum(self.nis - part, 0) / jnp.maximum(self.channels / _USUAL_CHANNELS, 1)


def _quadratic(columns: Float[Array, "m n"], A: Float[Array, "m m"]) -> Float[Array, " n"]:
    return jnp.maximum(jnp.sum(columns * (A @ columns), axis=0), 0)


class Trend(NamedTuple):
    """Running statistics of scores that a right filter leaves white, with unit variance.

    Attributes:
        last: The latest score.
        means: A fast one and a slow one, in their own deviations.
        lag: The mean of a score times the fast mean before it. A gain that is too low makes it
            positive, and one too high negative.
        spread: The mean of a score's square, less one.
    """

    last: Float[Array, " k"]
    means: Float[Array, "2 k"]
    lag: Float[Array, " k"]
    spread: Float[Array, " k"]

    @classmethod
    def blank(cls, zeros: Float[Array, " k"]) -> "Trend":
        return cls(zeros, jnp.stack([zeros, zeros]), zeros, zeros)

    def after(self, score: Float[Array, " k"]) -> "Trend":
        clipped, rates = jnp.clip(score, -3, 3), _RATES[:, None].astype(score.dtype)
        means = (1 - rates) * self.means + np.sqrt(rates * (2 - rates)) * clipped[None]
        lag = self.lag + _SLOWEST * (clipped * jnp.clip(self.means[0], -3, 3) - self.lag)
        return Trend(score, means, lag, self.spread + _SLOWEST * (clipped**2 - 1 - self.spread))

    def clues(self, score: Float[Array, " k"]) -> list[Float[Array, " k"]]:
        """Of the next score, beside the earlier ones."""
        later = self.after(score)
        return [
            *compressed(later.means**2),
            jnp.clip(score, -2, 2) * jnp.clip(self.means[0], -4, 4) / 4,
            jnp.tanh(3 * later.lag),
            jnp.tanh(2 * later.spread),
        ]


def of_channels(
    scores: Scores, trend: Trend, weights: Float[Array, " m"]
) -> Float[Array, "m clues"]:
    """`weights` are those that the last sample was given."""
    z = scores.z
    clues = [
        compressed(z**2),
        jnp.minimum(jnp.abs(z), 3) / 2,
        compressed(scores.left_out),
        compressed(scores.without(scores.left_out)),
        jnp.broadcast_to(compressed(scores.without(0.0)), z.shape),
        compressed((z - trend.last) ** 2),
        jnp.tanh(z) * jnp.tanh(trend.last) * compressed(trend.last**2),
        scores.noise_share,
        -jnp.log(weights + 1e-8) / 4,
        *trend.clues(z),
    ]
    return jnp.stack(clues, axis=1)


class Variances(NamedTuple):
    """Each state's: predicted, of the model's process noise, and added at the last sample."""

    predicted: Float[Array, " n"]
    process: Float[Array, " n"]
    added: Float[Array, " n"]


def of_states(
    scores: Scores, trend: Trend, variances: Variances, log_factors: Float[Array, " n"]
) -> Float[Array, "n clues"]:
    """`log_factors` are those on the process noise."""
    t, information = scores.t, scores.information
    per_variance = linalg.reciprocal(variances.predicted)
    process_share = variances.process * jnp.exp(log_factors) * per_variance
    taken_back = scores.taken_back**2 * information
    clues = [
        compressed(t**2),
        t**2 / (1 + scores.nis),
        compressed(scores.without(t**2)),
        compressed(scores.k**2),
        compressed(scores.step**2 * information),
        compressed(taken_back),
        taken_back / (1 + t**2),
        _decades(variances.predicted * information),
        _decades(variances.process * information),
        _decades(scores.learnt),
        _decades(process_share),
        jnp.minimum(process_share, 1),
        log_factors / 4,
        compressed(variances.added * per_variance) / 2,
        *trend.clues(scores.k),
    ]
    return jnp.stack(clues, axis=1)


def _decades(share: Float[Array, " n"]) -> Float[Array, " n"]:
    """From -1 at a millionth or less, to 1 at one."""
    return 1 + jnp.log10(jnp.clip(share, 0, 1e3) + 1e-6) / 3
