"""The three-phase model with the settings for field records, on any time axis.

Voltages are per unit of the record's usual RMS value. The settings are densities, so a filter's
bandwidth does not depend on the sampling rate. They are fixed: the likelihood prefers a filter
that chases harmonics.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxdse.filters.core.model import Gaussian, Model
from jaxdse.models.three_phase import three_phase_model
from jaxdse.numerics.arrays import floats
from jaxdse.numerics.matrices import Diagonal

HARMONICS = (3, 5, 7)
PAUSE = 0.1  # s without a sample, after which the waves are found afresh
# For the fundamental (pu^2), the frequency (Hz^2), and the harmonics and offsets (pu^2).
_DRIFT = 0.02, 0.01, 2e-4  # per second
_START = 2.0, 0.04, 2e-3
_NOISE = 2e-7  # pu^2 s


@dataclasses.dataclass(frozen=True)
class RecordedVoltage:
    """Makes the prior, and the model for each stretch of a record.

    Attributes:
        frequency: Where the estimate starts, in Hz.
        rate: The usual number of samples a second. x5 is the turn in one such period.
        harmonics: The orders to track, of which `orders` are those that the rate resolves.
        dc: Track an offset on each axis.
        noise: The variance of a sample at the usual rate, if it may exceed the default.
    """

    frequency: float
    rate: float
    harmonics: Sequence[int] = HARMONICS
    dc: bool = True
    noise: float = 0.0

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(k for k in self.harmonics if k * self.frequency < 0.47 * self.rate)

    def _by_state(self, wave: float, frequency: float, others: float) -> Float[np.ndarray, " n"]:
        turn = frequency * (2 * math.pi / self.rate) ** 2
        return np.array([wave] * 4 + [turn] + [others] * (4 * len(self.orders) + 2 * self.dc))

    def prior(self) -> Gaussian:
        """No voltage, with a deviation as large as the usual one."""
        variances = self._by_state(*_START)
        mean = np.zeros_like(variances)
        mean[4] = 2 * math.pi * self.frequency / self.rate
        return Gaussian(mean, np.diag(variances))

    def model(self, intervals: Float[np.ndarray, " T"]) -> tuple[Model, dict[str, np.ndarray]]:
        """The model and its inputs, for samples that each come so many seconds after the last."""
        is_pause = intervals > PAUSE
        Q = np.outer(intervals, self._by_state(*_DRIFT))
        Q[is_pause] = self._by_state(*_START)
        # A sample after a gap is no better than its neighbours.
        R = np.maximum(_NOISE / np.minimum(intervals, 1 / self.rate), self.noise)
        noises = Diagonal(floats(Q)), Diagonal(floats(np.column_stack([R, R])))
        model = three_phase_model(*noises, harmonics=self.orders, dc=self.dc)
        return model, {"steps": np.where(is_pause, 0, intervals * self.rate)}
