"""What a record's signals show by themselves: where they jump, and how noisy they are."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import convolve1d, median_filter

from jaxdse.estimate.scatter import NOISE_FLOOR, ORDER, deviation, scatter

# The columns are V, its angle, P / V and Q / V.
Signals = Float[np.ndarray, "frames 4"]
_LEAST_JUMP = 5.5  # deviations
_SMALL_CURRENT = 0.1  # pu, below which a current's noise no longer falls with it
_COLOURED = 1.2
_BEND_WEIGHTS = np.array([6.0, 10, 12, 12, 10, 6])  # on the frames around an interval


class Noise(NamedTuple):
    """Deviations in pu and rad. The currents' are shares of `current_size`."""

    v: float
    angle: float
    active: float
    reactive: float
    from_phasors: bool

    def times(self, factor: float) -> "Noise":
        return Noise._make([*(factor * level for level in self[:4]), self.from_phasors])


def current_size(signals: Signals) -> Float[np.ndarray, " frames"]:
    return np.sqrt(signals[:, 2] ** 2 + signals[:, 3] ** 2 + _SMALL_CURRENT**2)


def colouring(signals: Signals, floor: float = NOISE_FLOOR) -> float:
    """How much more noise frames two apart show than neighbours do. It is 1 for white noise."""
    ratio = np.mean([scatter(x, 2, floor) / scatter(x, 1, floor) for x in signals.T[:2]])
    return float(ratio) if ratio > _COLOURED else 1.0


def noise_of(signals: Signals) -> Noise:
    """Part of the readings' noise is the voltage's. Which part shows how P and Q were made."""
    v, angle, active, reactive = np.diff(signals, ORDER, axis=0).T
    middle = signals[ORDER // 2 : -(ORDER // 2)]
    size = current_size(middle)
    own = {
        True: (active + middle[:, 3] * angle, reactive - middle[:, 2] * angle),
        False: (
            active + middle[:, 2] * v / middle[:, 0],
            reactive + middle[:, 3] * v / middle[:, 0],
        ),
    }
    levels = {way: [deviation(part / size) for part in parts] for way, parts in own.items()}
    from_phasors = bool(np.prod(levels[True]) <= np.prod(levels[False]))
    active_sd, reactive_sd = levels[from_phasors]
    return Noise(deviation(v), deviation(angle), active_sd, reactive_sd, from_phasors)


def jumps(signals: Signals, scatters: Float[np.ndarray, " 4"]) -> Signals:
    """In each frame, the change since the last one that is out of line with those around it.

    It is zero except where some signal shows a switching. `signals` has no gaps.
    """
    changes = np.diff(signals, axis=0)
    excess = changes - median_filter(changes, size=(7, 1), mode="mirror")
    # At the crest of a swing the median lags by about a second difference.
    bend = median_filter(np.abs(np.diff(changes, axis=0, prepend=changes[:1])), size=(15, 1))
    least = _LEAST_JUMP * np.maximum(2**0.5 * scatters, bend)
    found = (np.abs(excess) > least).any(axis=1)
    return np.vstack([np.zeros(4), excess * found[:, None]])


def bends(voltage: Float[np.ndarray, "frames 2"], jumps: Signals) -> Float[np.ndarray, "frames 2"]:
    """The second difference in the interval before each frame, from those around it.

    A straight line would lead an angle that accelerates, which at 30 frames/s looks like 1.5 % more
    inertia. `voltage` is NaN in its gaps. A gap and a switching get no bend, and give none.
    """
    changes = np.diff(voltage, axis=0, prepend=np.nan)
    changes[jumps.any(axis=1)] = np.nan
    seconds = np.diff(changes, axis=0, append=np.nan)
    is_known = np.isfinite(seconds)
    total, weight = (
        convolve1d(x, _BEND_WEIGHTS, axis=0, mode="constant", origin=-1)
        for x in (np.nan_to_num(seconds), is_known * 1.0)
    )
    return np.isfinite(changes) * total / np.maximum(weight, _BEND_WEIGHTS.sum() / 2)


def spikes(jumps: Signals) -> Bool[np.ndarray, " frames"]:
    """Single frames that jump out and back: bad readings, or a fault too short to be sampled."""
    size, net = np.linalg.norm(jumps[:-1], axis=1), np.linalg.norm(jumps[:-1] + jumps[1:], axis=1)
    return np.append(net < 0.3 * size, False)
