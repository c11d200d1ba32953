"""An update that finds which few of many candidates jumped, or which sensors went wrong."""

import dataclasses
import statistics
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from jaxdse._errors import InputError
from jaxdse.accelerate.seeds import any_seed
from jaxdse.filters.core import beliefs
from jaxdse.filters.core.beliefs import keeps_roots
from jaxdse.filters.core.kalman import Kalman, conditioned
from jaxdse.filters.core.measurement import Measurement
from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.filters.core.parameters import check_range, parameter
from jaxdse.filters.core.places import Assembly, Correction, Evidence, Frame, Update
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.relevance import Columns, Explanation, Variances, explanation, relevant, spread

_PRICE = 10.0  # of an alarm, in the log-likelihood
_HEAD_START = 1e6  # of the kind of candidate that is tried first, in variance
_DOUBT = 6.0  # by which the sensors must explain a sample better than jumps, in its cost
_SIGNIFICANT = 16.0  # the squared deviations at which a sensor's error is taken to go on
_DISTRUST = 30.0  # its variance over its square. A lasting error does not average out.


class _Memory(NamedTuple):
    jumps: Variances
    errors: Variances
    inner: PyTree


class _Finding(NamedTuple):
    """`added` holds the variances that an alarm brought: the jumps', and then the errors'."""

    is_alarm: Bool[Array, ""]
    added: Variances
    explanation: Explanation


def _as_columns(directions: Array | None) -> Array | None:
    if directions is None:
        return None
    directions = floats(directions, "The directions")
    return directions[..., None] if directions.ndim == 2 else directions


@keeps_roots
class SparseJumps(Update):
    """Blames a surprise on the fewest jumps of the state, or on the fewest errors of sensors.

    When the innovation v fails a chi-square test, it is explained as

        v = H Σₖ Gₖ wₖ + Σⱼ Eⱼ eⱼ + noise

    with a variance for each jump wₖ and each error eⱼ, of which most come out as zero. The
    prediction is widened along the jumps and R along the errors, and `update` takes the sample in.
    Where both explain it alike, the state is taken to have jumped. An error is held against its
    sensor for as long as it lasts.

    The diagnostics are `alarm`, `jumps` (wₖ, at an alarm) and `errors` (eⱼ, where it is
    significant). An alarm costs the log-likelihood 10, and the variances found have no gradient.

    Args:
        directions: G, as (n, candidates), or (n, candidates, width) if a jump has several parts.
        misreadings: Gives E, as (m, errors, width), from the readings. Left out, each channel may
            go wrong by itself.
        onset: Of G's shape. How much more a jump does if it comes at the start of the step than at
            its end. G should then be for the middle.
        spill: For each candidate, the deviation that it gains from a jump of size 1 elsewhere.
        most_remembered: The largest variance that a candidate keeps for the next step.
        decay: The share of a remembered variance that is left after a step.
        false_alarms: The share of ordinary samples that fail the test.
        update: The rule that takes the sample in. The default is Kalman's.

    Example:
        ```python
        dse.Filter(update=parts.SparseJumps(np.eye(n)))  # any one state may jump
        ```
    """

    directions: Float[Array, "n candidates width"] = eqx.field(converter=_as_columns)
    misreadings: Callable | None = eqx.field(default=None, kw_only=True)
    onset: Array | None = eqx.field(default=None, converter=_as_columns, kw_only=True)
    spill: Array = eqx.field(default=0.0, converter=floats, kw_only=True)
    most_remembered: float = eqx.field(default=0.0, static=True, kw_only=True)
    decay: Scalar = parameter(0.8, high=1)
    false_alarms: float = eqx.field(default=1e-4, static=True, kw_only=True)
    update: Update = eqx.field(default_factory=Kalman, kw_only=True)

    def __check_init__(self) -> None:
        shape = self.directions.shape
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"directions must have a column for each candidate, not {shape}.")
        if self.onset is not None and self.onset.shape != shape:
            raise InputError(f"onset has shape {self.onset.shape}, but directions has {shape}.")
        if self.spill.shape not in ((), shape[1:2]):
            raise InputError(f"spill has shape {self.spill.shape}, for {shape[1]} candidates.")
        if not isinstance(self.update, Update):
            raise InputError(f"update must be an instance of Update, not {self.update!r}.")
        check_range("false_alarms", self.false_alarms, 1e-15, 0.5)
        check_range("most_remembered", self.most_remembered, 0, float("inf"))

    def check_filter(self, filter: Assembly) -> None:
        self.update.check_filter(filter)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        self.update.check_model(model, prior, u)

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        (rows, jumps, _), dtype = self.directions.shape, prior.mean.dtype
        if rows != len(prior.mean):
            raise InputError(f"directions has {rows} rows, but there are {len(prior.mean)} states.")
        errors = jax.eval_shape(self._misreadings, jnp.zeros(channels, dtype)).shape[1]
        inner = self.update.init(prior, channels)
        return _Memory(jnp.zeros(jumps, dtype), jnp.zeros(errors, dtype), inner)

    def __call__(self, frame: Frame, memory: _Memory) -> Correction:
        sample, count = frame.measurement, len(memory.jumps)
        E = self._misreadings(sample.expected + sample.innovation) * sample.present[:, None, None]
        found = self._find(*jax.lax.stop_gradient((frame.predicted, sample, E, memory)))
        new_jumps, new_errors = jnp.split(found.added, [count])
        sizes, significance = found.explanation.sizes, found.explanation.significance
        jumped = found.is_alarm * sizes[:count, : self.directions.shape[2]]
        misread = sizes[count:, : E.shape[2]] * (significance[count:, None] > _SIGNIFICANT)

        new_jumps += self.spill**2 * jnp.sum(jumped**2)
        jumps, errors = memory.jumps + new_jumps, memory.errors + new_errors
        frame = _doubting(self._widened(frame, jumps, jumped), spread(E, errors))
        done = self.update(frame, memory.inner)

        evidence = done.evidence or conditioned(frame.predicted, frame.measurement)[1]
        remembered = _Memory(
            self.decay * (memory.jumps + jnp.minimum(new_jumps, self.most_remembered)),
            jnp.maximum(self.decay * errors, _DISTRUST * jnp.sum(misread**2, axis=1)),
            done.memory,
        )
        return Correction(
            done.belief,
            remembered,
            done.diagnostics | {"alarm": found.is_alarm, "jumps": jumped, "errors": misread},
            Evidence(evidence.nis, evidence.loglik - _PRICE * found.is_alarm),
            done.predicted or frame.predicted,
        )

    def _misreadings(self, y: Float[Array, " m"]) -> Columns:
        if self.misreadings is None:
            return jnp.eye(len(y), dtype=y.dtype)[..., None]
        return jnp.atleast_3d(self.misreadings(y))

    def _find(
        self, predicted: Gaussian, sample: Measurement, E: Columns, memory: _Memory
    ) -> _Finding:
        G = jax.lax.stop_gradient(self.directions)
        HG = matrices.times(sample.slope, G.reshape(len(G), -1)).reshape(-1, *G.shape[1:])
        v, S, columns = sample.innovation, sample.innovation_cov(predicted), _side_by_side(HG, E)
        usual = explanation(v, S, columns, jnp.concatenate([memory.jumps, memory.errors]))
        is_alarm = usual.white @ usual.white > _chi_square(sample.present.sum(), self.false_alarms)
        calm = _Finding(is_alarm, jnp.zeros_like(usual.variances), usual)

        def search() -> _Finding:
            added = _sparsest(v, S, columns, usual, jumps=G.shape[1])
            found = _Finding(is_alarm, added, explanation(v, S, columns, usual.variances + added))
            return jax.tree.map(lambda new, old: jnp.where(is_alarm, new, old), found, calm)

        return jax.lax.cond(any_seed(is_alarm), search, lambda: calm)

    def _widened(self, frame: Frame, variances: Variances, jumped: Array) -> Frame:
        n = len(self.directions)
        root = (self.directions * linalg.root(variances)[:, None]).reshape(n, -1)
        if self.onset is not None:  # every instant of the step is as likely
            root = jnp.column_stack([root, jnp.tensordot(self.onset, jumped) / 12**0.5])
        return frame._with_prediction(beliefs.widened_along(frame.predicted, root))


def _side_by_side(*kinds: Columns) -> Columns:
    width = max(kind.shape[2] for kind in kinds)
    return jnp.hstack([jnp.pad(x, ((0, 0), (0, 0), (0, width - x.shape[2]))) for x in kinds])


def _chi_square(channels: Array, share: float) -> Scalar:
    """What this share of samples exceeds, as Wilson and Hilferty (1931) approximate it."""
    channels = jnp.maximum(channels, 1)
    variance, deviations = 2 / (9 * channels), -statistics.NormalDist().inv_cdf(share)
    return channels * (1 - variance + deviations * jnp.sqrt(variance)) ** 3


def _sparsest(v: Array, S: Array, columns: Columns, usual: Explanation, jumps: int) -> Variances:
    """The better of two searches, of which one tries the jumps first and one the errors."""
    S = S + spread(columns, usual.variances)
    precision = usual.precision.sum(axis=1)
    is_jump = jnp.arange(len(precision)) < jumps

    def enough_for(is_chosen: Array) -> Scalar:
        typical = jnp.nanmedian(jnp.where(is_chosen & (precision > 0), precision, jnp.nan))
        return jnp.nan_to_num(usual.white @ usual.white / typical)

    def search(is_first: Array) -> tuple[Variances, Scalar]:
        first = jnp.where(is_first, enough_for(is_first), enough_for(~is_first) / _HEAD_START)
        variances = relevant(v, S, columns, first)
        return variances, explanation(v, S, columns, variances).cost

    (by_jumps, by_errors), costs = jax.lax.map(search, jnp.stack([is_jump, ~is_jump]))
    return jnp.nan_to_num(jnp.where(costs[1] + _DOUBT < costs[0], by_errors, by_jumps))


def _doubting(frame: Frame, cov: Float[Array, "m m"]) -> Frame:
    """The frame with more noise on its sample, wherever that is linearised."""

    def doubted(sample: Measurement) -> Measurement:
        return dataclasses.replace(sample, noise=matrices.dense(sample.noise) + cov)

    return dataclasses.replace(
        frame,
        measurement=doubted(frame.measurement),
        relinearise=lambda belief: doubted(frame.relinearise(belief)),
    )
