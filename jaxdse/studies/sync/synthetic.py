"""The paper's two synthetic cases: 60 Hz, 2400 samples/s, and Q = R = P0 = 1e-6 I."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxdse._errors import unknown
from jaxdse.accelerate import loops
from jaxdse.filters.core.model import Gaussian
from jaxdse.filters.core.parameters import check_range
from jaxdse.models.three_phase import three_phase_model, three_phase_state
from jaxdse.montecarlo import corruption
from jaxdse.studies.harness.estimators import Trial
from jaxdse.studies.sync.baselines import Clock
from jaxdse.studies.sync.phasors import Sensors, SyncScenario

RATE, FREQUENCY = 2400.0, 60.0
NOISE = 1e-3  # the deviation of every state's kick and of every reading
# RMS values in pu, and angles in degrees as the paper prints them: a negative sequence.
_PHASES = {
    "signal": ((1, 1.2, 0.8), (0, 120, 240)),
    "bus": ((1, 1.11, 0.89), (0, 120.33, 240.32)),
}
_ORDERS = {"positive": -1, "printed": 1}


class Synthetic(SyncScenario):
    x0: Float[Array, "5"]

    def trial(self, key: PRNGKeyArray) -> Trial:
        process, sensors = jax.random.split(key)

        def advance(x: Array, kick: Array) -> tuple[Array, tuple[Array, Array]]:
            x = self.model.f(x, None) + kick
            return x, (x, self.model.h(x, None))

        kicks = corruption.with_noise(process, jnp.zeros((len(self.time), 5)), NOISE)
        _, (state, signal) = loops.scan(advance, self.x0, kicks)
        y, factors = self.sensors.read(sensors, signal, NOISE)
        return Trial(self.prior, y, {"fading": factors}, state)


def synthetic(
    case: str,
    sensors: Sensors,
    duration: float = 0.25,
    order: str = "positive",
    start: str = "known",
) -> Synthetic:
    check_range("duration", duration, 2 / FREQUENCY, 10)
    if order not in _ORDERS:
        raise unknown("order", order, _ORDERS)
    if start not in ("known", "unknown"):
        raise unknown("start", start, ("known", "unknown"))
    sizes, angles = _PHASES[case]
    phasors = np.array(sizes) * np.exp(1j * _ORDERS[order] * np.radians(angles))
    x0, Q = three_phase_state(phasors, FREQUENCY, RATE), NOISE**2 * np.eye(5)
    is_unknown = (np.arange(5) < 4) * (start == "unknown")
    time = jnp.asarray(np.arange(1, round(duration * RATE) + 1) / RATE)
    return Synthetic(
        model=three_phase_model(Q, NOISE**2 * np.eye(2)),
        time=time,
        clock=Clock(time, jnp.asarray(RATE), jnp.asarray(FREQUENCY)),
        prior=Gaussian(np.where(is_unknown, 0, x0), Q + np.diag(is_unknown)),
        sensors=sensors,
        counted=jnp.asarray(np.ones(len(time), bool)),
        knows_start=start == "known",
        x0=jnp.asarray(x0),
    )
