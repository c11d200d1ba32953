"""What is used in practice instead of a filter: a sliding DFT and a phase-locked loop.

Both return the states x1 to x5 of the three-phase model, and divide by the mean fading factor.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxdse.accelerate import loops
from jaxdse.filters.core.parameters import parameter
from jaxdse.filters.core.result import Result
from jaxdse.filters.core.status import succeeded
from jaxdse.models.three_phase import sequence_components
from jaxdse.numerics.angles import wrap
from jaxdse.studies.harness.estimators import Estimator, Trial


class Clock(eqx.Module):
    """The samples' times in seconds, their usual number a second, and the nominal frequency."""

    time: Float[Array, " T"]
    rate: Scalar
    nominal: Scalar

    def index(self, cycles: float) -> Array:
        """For each sample, how many there are up to so many cycles later."""
        return jnp.searchsorted(self.time, self.time + cycles / self.nominal + 0.25 / self.rate)


def sliding_dft(
    clock: Clock, y: Float[Array, "T 2"], factors: Float[Array, "*#T"], lead: float = 0.0
) -> Float[Array, "T 5"]:
    """Least squares for y = factors (a cos wt + b sin wt), over the cycle up to `lead` cycles on.

    On whole, even samples this is the one-cycle DFT. The frequency is from the positive
    sequence's turn in one cycle.
    """
    factors, y = jnp.where(jnp.isnan(y), 0, factors), jnp.nan_to_num(y)
    angle = 2 * math.pi * clock.nominal * clock.time[:, None]
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    c, s = factors * cos, factors * sin
    totals = jnp.cumsum(jnp.stack([c * c, c * s, s * s, c * y, s * y]), axis=1)
    totals = jnp.pad(totals, ((0, 0), (1, 0), (0, 0)))
    first, last = clock.index(lead - 1), clock.index(lead)
    cc, cs, ss, cy, sy = totals[:, last] - totals[:, first]
    ridge = 1e-7 * (cc + ss) + 1e-8  # a window may hold fewer than two samples
    cc, ss = cc + ridge, ss + ridge
    a, b = (ss * cy - cs * sy) / (cc * ss - cs**2), (cc * sy - cs * cy) / (cc * ss - cs**2)
    waves = jnp.stack([a * cos + b * sin, a * sin - b * cos], axis=2).reshape(-1, 4)

    phase = sequence_components(jnp.pad(waves, ((0, 0), (0, 1))), 1.0)["thetap"] - angle[:, 0]
    early, late = jnp.maximum(first - 1, 0), last - 1
    span = jnp.maximum(clock.time[late] - clock.time[early], 1 / clock.nominal / 2)
    speed = 2 * math.pi * clock.nominal + wrap(phase[late] - phase[early]) / span
    return jnp.column_stack([waves, speed / clock.rate])


class Dft(Estimator):
    """The causal one-cycle DFT at the nominal frequency."""

    clock: Clock
    fading_mean: Scalar = parameter(1.0, high=1)

    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        return Result(succeeded(), mean=sliding_dft(self.clock, trial.y, self.fading_mean))


class KnownDft(Estimator):
    """The same, told every fading factor as RFTEKF is."""

    clock: Clock

    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        return Result(succeeded(), mean=sliding_dft(self.clock, trial.y, trial.u["fading"]))


class DsogiPll(Estimator):
    """A second-order generalised integrator on each axis, and a PLL on their positive sequence.

    Each integrator turns at the loop's frequency and is pulled towards its sample, so it has no
    discretisation error in a steady state and coasts over a missing sample.

    Attributes:
        sogi_gain: The integrators' k.
        pll_frequency: The loop's natural frequency in Hz.
        pll_damping: Its damping ratio.
    """

    clock: Clock
    fading_mean: Scalar = parameter(1.0, high=1)
    sogi_gain: Scalar = parameter(math.sqrt(2))
    pll_frequency: Scalar = parameter(8.0)
    pll_damping: Scalar = parameter(math.sqrt(0.5))

    def __call__(self, trial: Trial, keep: Sequence[str]) -> Result:
        time, rate = self.clock.time, self.clock.rate
        nominal, natural = 2 * math.pi * self.clock.nominal, 2 * math.pi * self.pll_frequency

        def advance(state: tuple, sample: tuple) -> tuple[tuple, Array]:
            (waves, angle, speed), (y, interval, is_locking) = state, sample
            waves, angle = _turned(waves, speed * interval), angle + speed * interval
            step = jnp.minimum(interval, 1 / nominal)  # keeps the loops stable over a pause
            miss = jnp.where(jnp.isnan(y), 0, jnp.nan_to_num(y) / self.fading_mean - waves[:, 0])
            pull = -jnp.expm1(-self.sogi_gain * speed * step)
            waves = waves.at[:, 0].add(pull * miss)
            found = sequence_components(jnp.append(waves.ravel(), 0), rate)
            # The angle is taken over whole at first: locking from zero would take 0.2 s.
            angle = jnp.where(is_locking, found["thetap"], angle)
            error = jnp.sin(found["thetap"] - angle) * jnp.minimum(found["vp"] / 0.1, 1)
            angle = wrap(angle + 2 * self.pll_damping * natural * error * step)
            speed = jnp.clip(speed + natural**2 * error * step, 0.5 * nominal, 1.5 * nominal)
            x = jnp.append(_turned(waves, angle - found["thetap"]).ravel(), speed / rate)
            return (waves, angle, speed), x

        start = trial.prior.mean[:4].reshape(2, 2), jnp.zeros(()), nominal
        intervals = jnp.diff(time, prepend=time[0] - 1 / rate)
        is_locking = (time - time[0]) * self.clock.nominal < 1.5
        _, states = loops.scan(advance, start, (trial.y, intervals, is_locking))
        return Result(succeeded(), mean=states)


def _turned(waves: Float[Array, "2 2"], angle: Scalar) -> Float[Array, "2 2"]:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return waves @ jnp.array([[cos, sin], [-sin, cos]])
