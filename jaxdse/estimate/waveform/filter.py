"""The filter for waveform records: an EKF that follows faults and runaway frequencies."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from jaxdse.estimate.waveform.survey import Survey
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.places import Correction, Frame
from jaxdse.filters.core.recursion import Filter
from jaxdse.filters.robust.jumps import FollowJumps

_TOLERANCE = 0.05  # pu: an innovation past this, and past five times the noise, is a jump
_JUMP_CYCLES = 0.25  # in which the waves' variance grows by a jump's square
_TREND_TIME = 0.2  # s over which the frequency's trend is averaged
_CALM = 0.3  # Hz/s: the model's own drift covers a trend up to this
_WIDENING = 1.5
_FAINT = 0.02  # pu: a smaller voltage shows no trend
_TURN = 4  # the state that holds the frequency


class FollowRamps(FollowJumps):
    """Also widens the frequency's deviation while the estimate keeps moving one way.

    A random walk lags a ramp, and its deviation does not show it. So the deviation grows at least
    as fast as the frequency moves. The filter then speeds up until the lag is inside its band.

    Attributes:
        rate: The usual number of samples a second.
        trend: The frequency's rate of change before the first sample, in Hz/s. It is the memory.
    """

    rate: Scalar = eqx.field(kw_only=True)
    trend: Scalar = eqx.field(kw_only=True)

    def init(self, prior: Gaussian, channels: int) -> PyTree:
        return self.trend

    def __call__(self, frame: Frame, trend: Scalar) -> Correction:
        mean, cov = frame.predicted.mean, frame.predicted.cov
        hertz, seconds = self.rate / (2 * math.pi), frame.u["steps"] / self.rate
        growth = _WIDENING * jnp.maximum(jnp.abs(trend) - _CALM, 0) * seconds / hertz
        variance = (jnp.sqrt(cov[_TURN, _TURN]) + growth) ** 2
        widened = Gaussian(mean, cov.at[_TURN, _TURN].set(variance))
        forecast = dataclasses.replace(frame.forecast, belief=widened)
        correction = super().__call__(dataclasses.replace(frame, forecast=forecast), None)
        moved = hertz * (correction.belief.mean[_TURN] - mean[_TURN])
        moved = jnp.where(_is_wave(mean, frame.measurement.innovation), moved, 0)
        # Through missing samples the trend is kept.
        seen = jnp.where(frame.measurement.present.any(), seconds, 0)
        trend += (moved - trend * seen) / _TREND_TIME
        return dataclasses.replace(correction, memory=trend, diagnostics={"trend": trend})


def _is_wave(x: Float[Array, " n"], innovation: Float[Array, "2"]) -> Bool[Array, ""]:
    """Whether one sequence prevails and foretells the sample. A dead line's ringing does not."""
    difference = jnp.abs(x[0] * x[3] - x[1] * x[2]) / 2  # |vp^2 - vn^2|
    total = x[:4] @ x[:4] / 4  # vp^2 + vn^2
    return (difference > 0.6 * total + _FAINT**2) & (innovation @ innovation < 0.04 * total)


def tracking_filter(found: Survey, trend: float | None = None) -> Filter:
    """The filter for a surveyed record. `trend` carries its memory over from earlier samples."""
    gain = found.nominal / found.rate / _JUMP_CYCLES
    tolerance = max(_TOLERANCE, 5 * found.noise)
    rate = jnp.array(found.rate, float)
    start = jnp.array(found.trend if trend is None else trend, float)
    return Filter(update=FollowRamps((0, 1, 2, 3), tolerance, gain, rate=rate, trend=start))
