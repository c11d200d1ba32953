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
from jaxdse.filters.core.parameters import check_range
from jaxdse.filters.core.places import Assembly, Correction, Evidence, Frame, Update
from jaxdse.filters.robust.blame import Known, Question, sparsest
from jaxdse.numerics import linalg, matrices
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.relevance import Columns, Explanation, Variances, explanation, spread

_PRICE = 10.0  # of an alarm, in the log-likelihood
_PASSES = 2  # of the search, each at the tangent that the last one found
_DECAY = 0.8  # of an error's variance, in each step after the error has ended
_SIGNIFICANT = 16.0  # the squared deviations at which a sensor's error is taken to go on
_DISTRUST = 30.0  # its variance over its square. A lasting error does not average out.


class _Memory(NamedTuple):
    errors: Variances
    inner: PyTree


class _Finding(NamedTuple):
    """The explanation's candidates are the jumps, and then the errors."""

    sample: Measurement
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
        odds: Gives, from the predicted state, a weight for each candidate. Among those that the
            sensors cannot tell apart, a jump is shared in that proportion.
        caution: For each candidate, how many times the usual evidence it needs.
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
    odds: Callable | None = eqx.field(default=None, kw_only=True)
    caution: Array = eqx.field(default=1.0, converter=floats, kw_only=True)
    false_alarms: float = eqx.field(default=1e-4, static=True, kw_only=True)
    update: Update = eqx.field(default_factory=Kalman, kw_only=True)

    def __check_init__(self) -> None:
        shape = self.directions.shape
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"directions must have a column for each candidate, not {shape}.")
        if self.onset is not None and self.onset.shape != shape:
            raise InputError(f"onset has shape {self.onset.shape}, but directions has {shape}.")
        if self.caution.shape not in ((), shape[1:2]):
            raise InputError(f"caution has shape {self.caution.shape}, for {shape[1]} candidates.")
        check_range("caution", self.caution, 1, 1e9)
        if not isinstance(self.update, Update):
            raise InputError(f"update must be an instance of Update, not {self.update!r}.")
        check_range("false_alarms", self.false_alarms, 1e-15, 0.5)

    def check_filter(self, filter: Assembly) -> None:
        self.update.check_filter(filter)

    def check_model(self, model: Model, prior: Gaussian, u: PyTree) -> None:
        self.update.check_model(model, prior, u)

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        rows, dtype = len(self.directions), prior.mean.dtype
        if rows != len(prior.mean):
            raise InputError(f"directions has {rows} rows, but there are {len(prior.mean)} states.")
        errors = jax.eval_shape(self._misreadings, jnp.zeros(channels, dtype)).shape[1]
        inner = self.update.init(prior, channels)
        return _Memory(jnp.zeros(errors, dtype), inner)

    def __call__(self, frame: Frame, memory: _Memory) -> Correction:
        sample, count = frame.measurement, self.directions.shape[1]
        E = self._misreadings(sample.expected + sample.innovation) * sample.present[:, None, None]
        is_alarm, (sample, found) = self._find(frame, E, memory.errors)
        jumps, errors = jnp.split(found.variances, [count])
        is_significant = found.significance[count:, None] > _SIGNIFICANT
        jumped, misread = self._jumped(found), found.sizes[count:, : E.shape[2]] * is_significant

        frame = dataclasses.replace(self._widened(frame, jumps, jumped), measurement=sample)
        # What even the best explanation leaves must not be forced into the state.
        misfit = is_alarm * jnp.maximum(found.white @ found.white / self._limit(sample) - 1, 0)
        frame = _doubting(frame, spread(E, errors) + misfit * matrices.dense(sample.noise))
        done = self.update(frame, memory.inner)

        evidence = done.evidence or conditioned(frame.predicted, frame.measurement)[1]
        distrust = jnp.maximum(_DECAY * errors, _DISTRUST * jnp.sum(misread**2, axis=1))
        return Correction(
            done.belief,
            _Memory(distrust, done.memory),
            done.diagnostics | {"alarm": is_alarm, "jumps": jumped, "errors": misread},
            Evidence(evidence.nis, evidence.loglik - _PRICE * is_alarm),
            done.predicted or frame.predicted,
        )

    def _limit(self, sample: Measurement) -> Scalar:
        """Of the chi-square test, as Wilson and Hilferty (1931) approximate it."""
        channels = jnp.maximum(sample.present.sum(dtype=sample.innovation.dtype), 1)
        variance, tail = 2 / (9 * channels), -statistics.NormalDist().inv_cdf(self.false_alarms)
        return channels * (1 - variance + tail * jnp.sqrt(variance)) ** 3

    def _jumped(self, found: Explanation) -> Float[Array, "candidates width"]:
        _, count, width = self.directions.shape
        return found.sizes[:count, :width]

    def _misreadings(self, y: Float[Array, " m"]) -> Columns:
        if self.misreadings is None:
            return jnp.eye(len(y), dtype=y.dtype)[..., None]
        return jnp.atleast_3d(self.misreadings(y))

    def _find(
        self, frame: Frame, E: Columns, errors: Variances
    ) -> tuple[Bool[Array, ""], _Finding]:
        G, ones = jax.lax.stop_gradient(self.directions), jnp.ones_like(self.directions[0, :, 0])
        v, noise = frame.measurement.innovation, matrices.diagonal(frame.measurement.noise)
        known = Known(
            held=jnp.pad(errors, (len(ones), 0)),
            odds=self.odds(frame.predicted.mean) if self.odds else ones,
            caution=self.caution * ones,
            size=v**2 @ linalg.reciprocal(noise),
        )
        known = jax.lax.stop_gradient(known)

        def posed(sample: Measurement, jumped: Array) -> Question:
            HG = matrices.times(sample.slope, G.reshape(len(G), -1)).reshape(-1, *G.shape[1:])
            timing = matrices.times(sample.slope, self._timing(jumped))
            S = sample.innovation_cov(frame.predicted) + jnp.outer(timing, timing)
            return jax.lax.stop_gradient(Question(sample.innovation, S, _side_by_side(HG, E)))

        def searched(_: int, last: _Finding) -> _Finding:
            question = posed(last.sample, self._jumped(last.explanation))
            found = sparsest(question, known)
            # What a large jump leaves for the tangent's error would be blamed on the sensors.
            landed = frame.predicted.mean + jnp.tensordot(G, self._jumped(found))
            return _Finding(_linearised_at(frame, landed), found)

        question = posed(frame.measurement, jnp.zeros_like(G[0]))
        calm = _Finding(frame.measurement, explanation(*question, known.held))
        is_alarm = calm.explanation.white @ calm.explanation.white > self._limit(calm.sample)

        def search() -> _Finding:
            found = jax.lax.fori_loop(0, _PASSES, searched, calm)
            return jax.tree.map(lambda new, old: jnp.where(is_alarm, new, old), found, calm)

        found = jax.lax.cond(any_seed(is_alarm), search, lambda: calm)
        return is_alarm, found._replace(explanation=jax.lax.stop_gradient(found.explanation))

    def _timing(self, jumped: Float[Array, "candidates width"]) -> Float[Array, " n"]:
        """The deviation of the state, since every instant of the step is as likely."""
        onset = jnp.zeros_like(self.directions) if self.onset is None else self.onset
        return jnp.tensordot(onset, jumped) / 12**0.5

    def _widened(self, frame: Frame, variances: Variances, jumped: Array) -> Frame:
        along = self.directions * linalg.root(variances)[:, None]
        root = jnp.column_stack([along.reshape(len(along), -1), self._timing(jumped)])
        return frame._with_prediction(beliefs.widened_along(frame.predicted, root))


def _side_by_side(*kinds: Columns) -> Columns:
    width = max(kind.shape[2] for kind in kinds)
    return jnp.hstack([jnp.pad(x, ((0, 0), (0, 0), (0, width - x.shape[2]))) for x in kinds])


def _linearised_at(frame: Frame, point: Float[Array, " n"]) -> Measurement:
    sample = frame.relinearise(Gaussian(point, frame.predicted.cov))
    back = matrices.times(sample.slope, point - frame.predicted.mean)
    return dataclasses.replace(
        sample, expected=sample.expected - back, innovation=sample.innovation + back
    )


def _doubting(frame: Frame, cov: Float[Array, "m m"]) -> Frame:
    """The frame with more noise on its sample, wherever that is linearised."""

    def doubted(sample: Measurement) -> Measurement:
        return dataclasses.replace(sample, noise=matrices.dense(sample.noise) + cov)

    return dataclasses.replace(
        frame,
        measurement=doubted(frame.measurement),
        relinearise=lambda belief: doubted(frame.relinearise(belief)),
    )
