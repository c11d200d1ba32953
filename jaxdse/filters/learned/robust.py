"""Kalman's update, in which a small network sets the process noise, the widening and the weights.

docs/methods/learning.md gives its reasons, and how the shipped weights were trained.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse._files import read_document
from jaxdse.filters.core.kalman import kalman
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.moments import Moments, Taylor
from jaxdse.filters.core.places import Correction, Frame, Update
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.learned import clues
from jaxdse.filters.learned.clues import Scores, Trend, Variances
from jaxdse.filters.learned.network import Pair, RobustNetwork
from jaxdse.numerics import linalg
from jaxdse.numerics.arrays import floats

WEIGHTS = Path(__file__).with_name("robust_weights.json")
_WIDTH = 12
_MOST_LOG_FACTOR, _FACTOR_RATE = 8.0, 0.3
_SHUT, _PATIENCE = 0.1, 8  # a weight, and samples
_DOUBTFUL, _GROSS = 3.0, 10.0  # deviations, at which an untrained weight halves, and falls faster


class _ChannelMemory(NamedTuple):
    cell: Float[Array, "width m"]
    trend: Trend
    weights: Float[Array, " m"]


class _StateMemory(NamedTuple):
    cell: Float[Array, "width n"]
    trend: Trend
    added: Float[Array, " n"]
    log_factors: Float[Array, " n"]
    shut_for: Scalar  # samples in a row, in which most channels were shut out


class LearnedRobust(Update):
    """A robust update whose judgement is a network's, for any numbers of states and channels.

    The network reads tests of the sample that have no unit, and remembers the earlier ones. It then
    sets a factor on each state's process noise, a widening W of the prediction, and each channel's
    weight w:

        P⁻ ← P⁻ − Q + D Q D + W        Kalman's update with Rᵢᵢ / wᵢ

    If it has shut most channels out for eight samples, it is overruled, and they are heeded.

    It reports `weights`, `prediction_weights` and the `process_factors`, which are D². Built like
    this it is untrained, and only lets go of far readings. `learned_robust` has the trained one.

    Args:
        width: The size of a cell's memory.
        seed: For the starting weights.
    """

    net: RobustNetwork

    def __init__(self, width: int = _WIDTH, *, seed: int = 0) -> None:
        if width < 1:
            raise InputError(f"width must be at least 1, not {width}.")
        self.net = RobustNetwork(width, jax.random.key(seed))

    def init(self, prior: Gaussian, channels: int) -> tuple[_ChannelMemory, _StateMemory]:
        by_state, by_channel = jnp.zeros_like(prior.mean), jnp.zeros(channels, prior.mean.dtype)
        cells = [jnp.tile(zeros, (self.net.width, 1)) for zeros in (by_channel, by_state)]
        return (
            _ChannelMemory(cells[0], Trend.blank(by_channel), by_channel + 1),
            _StateMemory(cells[1], Trend.blank(by_state), by_state, by_state, by_state[0]),
        )

    def __call__(self, frame: Frame, memory: tuple[_ChannelMemory, _StateMemory]) -> Correction:
        (channels, states), sample, Q = memory, frame.measurement, frame.forecast.Q
        factors = jnp.exp(states.log_factors / 2)
        cov = frame.predicted.cov + (jnp.outer(factors, factors) - 1) * Q
        predicted = Gaussian(frame.predicted.mean, cov)

        scores = Scores.of(frame.previous, predicted, sample)
        variances = Variances(jnp.diagonal(cov), jnp.diagonal(Q), states.added)
        seen = Pair(
            clues.of_channels(scores, channels.trend, channels.weights),
            clues.of_states(scores, states.trend, variances, states.log_factors),
        )
        cells = Pair(channels.cell.T, states.cell.T)
        outputs, cells = self.net(seen, scores.links, sample.present, cells)

        # No network is trusted to shut the sensors out for good.
        is_lost = states.shut_for >= _PATIENCE
        outputs = jax.tree.map(lambda x: jnp.where(is_lost, 0, x), outputs)
        widening = _widening(outputs.states, scores, variances.predicted, is_lost)
        widening *= sample.present.any()
        widened = Gaussian(predicted.mean, cov + widening)
        weights = jnp.where(sample.present, _weights(outputs.channels, sample, widened), 1)
        belief = kalman(widened, sample.reweighted(weights))

        added, log_factors = jnp.diagonal(widening), _moved(states.log_factors, outputs.states)
        is_shut = 2 * jnp.sum(weights < _SHUT) > scores.channels
        shut_for = jnp.where(is_shut, states.shut_for + 1, 0)
        of_channels = _ChannelMemory(cells.channels.T, channels.trend.after(scores.z), weights)
        trend = states.trend.after(scores.k)
        of_states = _StateMemory(cells.states.T, trend, added, log_factors, shut_for)
        # What saw no reading has learnt nothing.
        memory = (
            _kept_unless(sample.present, of_channels, channels),
            _kept_unless(sample.present.any(), of_states, states),
        )
        report = {
            "weights": weights,
            "prediction_weights": 1 - added * linalg.reciprocal(jnp.diagonal(widened.cov)),
            "process_factors": factors**2,
        }
        return Correction(belief, memory, report, predicted=widened)


def _exp(x: Array, most: float = 12.0) -> Array:
    return jnp.exp(jnp.minimum(x, most))


def _widening(
    outputs: Float[Array, "n 5"],
    scores: Scores,
    variances: Float[Array, " n"],
    is_lost: Bool[Array, ""],
) -> Float[Array, "n n"]:
    """The offsets make each term small at outputs of zero, where training starts.

    Those that grow with the innovation shrink with the NIS, or an outlier would open P to itself.
    """
    for_error, for_step, for_growth, for_shift, _ = outputs.T
    room = _exp(for_error - 3) * variances / (1 + scores.nis)
    of_error = room * scores.t**2 / (1 + room * scores.information)
    odds = _exp(for_step - 3) / (1 + scores.without(scores.t**2))
    of_step = 2 * odds / (1 + odds) * scores.taken_back**2
    growth = _exp(for_growth - 5, most=4) * variances
    share = is_lost + _exp(for_shift.mean() - 4, most=3) / (1 + scores.nis)
    return jnp.diag(of_error + of_step + growth) + share * jnp.outer(scores.shift, scores.shift)


def _weights(outputs: Float[Array, "m 2"], sample: Measurement, widened: Gaussian) -> Array:
    """From the innovations under the widened prediction, so that widening opens the gates again."""
    for_distance, for_distrust = outputs.T
    squares = sample.innovation**2 * linalg.reciprocal(sample.innovation_var(widened))
    distance = squares / _DOUBTFUL**2 * (1 + squares / _GROSS**2)
    return 1 / (1 + _exp(for_distance) * distance + _exp(for_distrust - 4))


def _moved(log_factors: Float[Array, " n"], outputs: Float[Array, "n 5"]) -> Float[Array, " n"]:
    wanted = _MOST_LOG_FACTOR * jnp.tanh(outputs[:, -1] / 4)
    return log_factors + _FACTOR_RATE * (wanted - log_factors)


def _kept_unless(is_new: Array, later: PyTree, earlier: PyTree) -> PyTree:
    """`is_new` is one flag, or one for each entry along the last axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(is_new, a.shape), a, b), later, earlier
    )


@functools.cache
def _shipped() -> dict[str, list]:
    return read_document(WEIGHTS, "tuned", 1, "parameters")["parameters"]


def learned_robust(*, moments: Moments | None = None) -> Filter:
    """The EKF with a trained robust update, for any model. It has no threshold to set.

    A small recurrent network sets each reading's weight, widens a prediction that the sensors
    refute, and corrects the size of Q. It reads only numbers that have no unit.

    It was trained on simulated two-axis generators and on random linear models of up to 6 states
    and 10 channels, with heavy-tailed and coloured noise, with sensors that stick, drift or drop
    out, and with wrong predictions. docs/results/learning.md says where it loses. `tune` trains it
    further on your own records, as the network `net`.

    Args:
        moments: The moment rule. The default is Jacobians, with which it was trained.
    """

    def stored(path: tuple, _: object) -> Array:
        return floats(_shipped()[jax.tree_util.keystr(path, simple=True, separator=".")])

    update = jax.tree.map_with_path(stored, eqx.filter_eval_shape(LearnedRobust))
    return Filter(moments=moments or Taylor(), update=update)
