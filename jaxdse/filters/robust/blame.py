"""Whether a surprise comes from jumps of the state or from errors of the sensors."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxdse.numerics.relevance import Columns, Explanation, Variances, explanation, relevant, spread

_SEVERITY = 5.0  # times what noise would explain, which a candidate must
_HEAD_START = 1e6  # of the errors over the jumps, in the search that allows both
_DOUBT = 6.0  # by which the sensors must explain a sample better than jumps, in its cost
_MODEL_ERROR = 0.05  # the share of an event that jumps may leave unexplained


class Question(NamedTuple):
    """The innovation, its covariance, and the effects of the jumps and then of the errors."""

    v: Float[Array, " m"]
    S: Float[Array, "m m"]
    columns: Columns


class Known(NamedTuple):
    held: Variances  # of the errors that go on, after a zero for each jump
    odds: Float[Array, " jumps"]
    caution: Float[Array, " jumps"]
    size: Scalar  # the squared innovation, over the sensors' noise


def sparsest(question: Question, known: Known) -> Explanation:
    """By jumps alone, unless errors of the sensors explain the sample clearly better."""
    (v, S, columns), (held, odds, caution, size) = question, known
    usual, S_held = explanation(v, S, columns, held), S + spread(columns, held)
    surprise, precision = usual.white @ usual.white, usual.precision.sum(axis=1)
    is_jump = jnp.arange(len(precision)) < len(caution)
    severity = _SEVERITY * jnp.pad(caution, (0, len(precision) - len(caution)), constant_values=1)

    def enough_for(is_chosen: Array) -> Variances:
        typical = jnp.nanmedian(jnp.where(is_chosen & (precision > 0), precision, jnp.nan))
        return is_chosen * jnp.nan_to_num(surprise / typical)

    def search(first: Variances) -> Explanation:
        added = jnp.nan_to_num(relevant(v, S_held, columns, first, severity))
        return explanation(v, S, columns, held + added)

    jumps = enough_for(is_jump) * jnp.pad(odds, (0, len(held) - len(odds)))
    errors = enough_for(~is_jump)
    both = jax.lax.map(search, jnp.stack([jumps, errors + jumps / _HEAD_START]))
    by_jumps, by_errors = (jax.tree.map(operator.itemgetter(k), both) for k in range(2))
    # Several things seldom go wrong at once. It is likelier that the model misses part of an event.
    causes = jnp.sum((by_errors.variances - held) * precision > 2 * _SEVERITY)
    doubt = _DOUBT + jnp.where(causes > 1, _MODEL_ERROR**2 * size, 0)
    has_errors = by_errors.cost + doubt < by_jumps.cost
    return jax.tree.map(functools.partial(jnp.where, has_errors), by_errors, by_jumps)
