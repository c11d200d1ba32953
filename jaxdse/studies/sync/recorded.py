"""Fading applied to a recording, scored against a centred one-cycle DFT of the intact one."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdse._errors import InputError
from jaxdse.estimate.waveform.phasors import Tracker, tracking_filter
from jaxdse.filters.core.parameters import check_range
from jaxdse.models.recorded_voltage import HARMONICS
from jaxdse.models.three_phase import clarke, sequence_components
from jaxdse.studies.harness.estimators import Estimator, Filtering, Trial
from jaxdse.studies.sync.baselines import Clock, sliding_dft
from jaxdse.studies.sync.phasors import Sensors, SyncScenario

MOST_SAMPLES = 200_000
SETTLING = 0.1  # s at the start that are not scored
DEAD = 0.1  # pu, below which a relative error means nothing


class Recorded(SyncScenario):
    signal: Float[Array, "T 2"]
    reference: Float[Array, "T 5"]
    u: dict[str, Array]
    tracker: Filtering

    def trial(self, key: PRNGKeyArray) -> Trial:
        y, factors = self.sensors.read(key, self.signal, 0.0)
        truth = jax.vmap(self.quantities)(self.reference, None)
        return Trial(self.prior, y, self.u | {"fading": factors}, truth=truth)

    def estimators(self) -> dict[str, Estimator]:
        return super().estimators() | {"tracker": self.tracker}


@eqx.filter_jit
def _reference(clock: Clock, signal: Array) -> tuple[Float[Array, "T 5"], Bool[Array, " T"]]:
    """The centred DFT, and where it has a voltage and most of the samples that it needs."""
    states, time = sliding_dft(clock, signal, jnp.ones(()), lead=0.5), clock.time
    is_whole = jnp.isfinite(signal).all(axis=1)
    seen = jnp.minimum(jnp.diff(time, prepend=time[0]), 0.3 / clock.nominal) * is_whole
    seen = jnp.pad(jnp.cumsum(seen), (1, 0))
    cycles = (seen[clock.index(1)] - seen[clock.index(-1)]) * clock.nominal
    is_live = sequence_components(states, clock.rate)["vp"] > DEAD
    return states, is_live & (cycles > 1.5) & (time >= time[0] + SETTLING)


def recorded(
    tracker: Tracker, sensors: Sensors, duration: float = math.inf, harmonics: int = HARMONICS[-1]
) -> Recorded:
    """The filters know the record's nominal frequency and usual voltage, as its owner would."""
    check_range("duration", duration, 2 * SETTLING, math.inf)
    check_range("harmonics", harmonics, 0, 25)
    record, found = tracker.record, tracker.survey
    rows = slice(np.searchsorted(record.time, record.time[0] + duration))
    if rows.stop > MOST_SAMPLES:
        raise InputError(
            f"{tracker.source}: {rows.stop:,} samples are more than this study's limit of "
            f"{MOST_SAMPLES:,}. Take the first seconds with --set duration=S."
        )
    clock = Clock(*(jnp.asarray(x) for x in (record.time[rows], found.rate, found.nominal)))
    signal = jnp.asarray(clarke(record.voltages[rows]) / found.voltage)
    reference, counted = _reference(clock, signal)
    if not counted.any():
        raise InputError(
            f"{tracker.source}: nothing can be scored. That needs a positive sequence above "
            f"{DEAD:g} pu after the first {SETTLING:g} s."
        )
    orders = range(3, harmonics + 1, 2)
    settings = dataclasses.replace(
        tracker.settings, frequency=found.nominal, harmonics=orders, dc=harmonics > 0
    )
    model, u = settings.model(tracker.intervals[rows])
    return Recorded(
        model=model,
        time=clock.time,
        clock=clock,
        prior=settings.prior(),
        sensors=sensors,
        counted=counted,
        knows_start=False,
        signal=signal,
        reference=reference,
        u=jax.tree.map(jnp.asarray, u),
        tracker=Filtering(tracking_filter(found), model),
    )
