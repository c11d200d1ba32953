"""A first look at a waveform record: is there a voltage, and of what size, frequency and order?

Sinusoids are fitted to short windows. A window is live if one explains most of its power.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.records.waveform import WaveformRecord
from jaxdse.models.recorded_voltage import PAUSE
from jaxdse.models.three_phase import clarke

NOMINAL = (50.0, 60.0, 16.7, 25.0, 400.0)  # Hz
_OFFSETS = np.linspace(-0.12, 0.12, 25)  # of the nominal frequency
_CYCLES, _FEWEST_CYCLES = 4, 2  # in a window
_FEWEST_SAMPLES = 3.5  # in a cycle
_WINDOWS = 16  # the strongest, and as many again spread over the record
_MOST_SAMPLES = 600  # that are fitted in a window
_SHARE = 0.6  # of a live window's power
_CHANCE = 1e-12  # that white noise fits as well


@dataclasses.dataclass(frozen=True)
class Survey:
    """What the live windows agree on.

    Attributes:
        nominal: The nominal frequency in Hz.
        frequency: The one that the voltage starts with.
        rate: The usual number of samples a second.
        voltage: The usual RMS voltage, sqrt(vp^2 + vn^2), in the record's unit.
        noise: The RMS of what is neither fundamental, low harmonic nor offset, per unit of that.
        is_reversed: Whether the negative sequence is the larger throughout.
    """

    nominal: float
    frequency: float
    rate: float
    voltage: float
    noise: float
    is_reversed: bool


class _Fit(NamedTuple):
    frequency: float
    vp: float
    vn: float
    rest: float


def survey(record: WaveformRecord, nominal: float | None = None) -> Survey:
    """Raises `InputError`, naming what is lacking, if the record holds no AC voltage."""
    time, stated = record.time, nominal or record.frequency
    if record.voltages.shape != (len(time), 3) or len(time) < 2 or not (np.diff(time) > 0).all():
        raise InputError("it needs two or more rising times, with three voltages for each.")
    rate, expected = 1 / np.median(np.diff(time)), stated or NOMINAL[0]
    if len(time) / rate * expected < _FEWEST_CYCLES:
        raise InputError(
            f"its {len(time):,} samples cover {len(time) / rate * expected:.2g} cycles of "
            f"{expected:g} Hz, and an estimate needs {_FEWEST_CYCLES}."
        )
    if rate < _FEWEST_SAMPLES * expected:
        raise InputError(
            f"{rate:.4g} samples a second are too few for a waveform of {expected:g} Hz. "
            f"It needs {_FEWEST_SAMPLES * expected:g}."
        )
    others = [] if nominal else [f for f in NOMINAL if rate >= _FEWEST_SAMPLES * f]
    for candidates in ([stated] if stated else [], others):
        found = {candidate: _live(record, candidate, rate) for candidate in candidates}
        if found := {candidate: fits for candidate, fits in found.items() if fits}:
            return _summary(found, rate)
    tried = ", ".join(f"{f:g}" for f in dict.fromkeys(filter(None, [stated, *others])))
    raise InputError(
        f"the channels {', '.join(map(repr, record.channels))} hold no three-phase voltage: "
        f"nowhere does a wave near {tried} Hz stand out from noise and offsets between the phases "
        f"(the largest value is {np.nanmax(np.abs(record.voltages)):.3g} {record.unit}".rstrip()
        + "). Choose others with --channels, or give another frequency with --frequency."
    )


def _summary(found: dict[float, list[_Fit]], rate: float) -> Survey:
    def usual(fits: list[_Fit]) -> list[_Fit]:
        """Without the small voltages that a dead line picks up."""
        largest = max(np.hypot(fit.vp, fit.vn) for fit in fits)
        return [fit for fit in fits if np.hypot(fit.vp, fit.vn) > 0.3 * largest]

    strongest = max(found.values(), key=lambda fits: max(f.vp + f.vn for f in fits))
    frequency, vp, vn, rest = np.array(usual(strongest)).T
    nominal = min(found, key=lambda candidate: abs(candidate - np.median(frequency)))
    voltage = float(np.median(np.hypot(vp, vn)))
    is_reversed = bool(np.median(vn - 2 * vp) > 0)
    noise = float(np.median(rest)) / voltage
    return Survey(
        nominal, float(np.median(frequency[:3])), float(rate), voltage, noise, is_reversed
    )


def _live(record: WaveformRecord, nominal: float, rate: float) -> list[_Fit]:
    length = min(len(record.time), round(_CYCLES * rate / nominal))
    starts = np.arange(0, len(record.time) - length + 1, length)
    # Line voltages, so that what the three phases share draws no attention.
    swing = np.fmax.reduceat(np.abs(record.voltages[:, 1] - record.voltages[:, 2]), starts)
    swing += np.fmax.reduceat(np.abs(record.voltages[:, 0] - record.voltages[:, 1]), starts)
    ranked = starts[np.argsort(-np.nan_to_num(swing), kind="stable")]
    # The very strongest may all be transients, so the next ones are taken ever more thinly.
    ranks = np.geomspace(1, len(starts), _WINDOWS).astype(int) - 1
    spread = np.linspace(0, len(starts) - 1, _WINDOWS).astype(int)
    thinning, fits = -(-length // _MOST_SAMPLES), []
    for start in np.union1d(ranked[ranks], starts[spread]):
        rows = slice(start, start + length, thinning)
        fits.append(_fit(record.time[rows], clarke(record.voltages[rows]), nominal))
    return [fit for fit in fits if fit]


def _fit(time: Float[np.ndarray, " T"], y: Float[np.ndarray, "T 2"], nominal: float) -> _Fit | None:
    """The best sinusoid near the nominal frequency, if the window is live."""
    bursts = np.cumsum(np.diff(time, prepend=time[0]) > PAUSE)
    present = np.isfinite(y).all(axis=1) & (bursts == np.bincount(bursts).argmax())
    time, y = time[present] - time[0], y[present]
    if len(time) < 6 or np.ptp(time) * nominal < 0.85 * _FEWEST_CYCLES or not y.any():
        return None
    size = np.abs(y).max()
    y = y / size

    def fitted(frequency: float, orders: tuple[int, ...] = (1,)) -> tuple[np.ndarray, float]:
        angles = 2 * np.pi * frequency * np.outer(time, orders)
        basis = np.hstack([np.cos(angles), -np.sin(angles)])
        parts = np.linalg.lstsq(basis, y, rcond=1e-3)[0]
        return parts, np.sum((y - basis @ parts) ** 2) / np.sum(y**2)

    misfits = np.array([fitted(nominal * (1 + offset))[1] for offset in _OFFSETS])
    best = int(misfits.argmin())
    by_chance = misfits[best] ** (len(time) - 2)
    if best in (0, len(_OFFSETS) - 1) or misfits[best] > 1 - _SHARE or by_chance > _CHANCE:
        return None
    curve = np.polyfit(_OFFSETS[best - 1 : best + 2], misfits[best - 1 : best + 2], 2)
    frequency = nominal * (1 - curve[1] / (2 * curve[0]))
    alpha, beta = size * np.array([1, 1j]) @ fitted(frequency)[0] / np.sqrt(8)
    orders = (0, 1, 3, 5, 7) if len(time) > 20 else (1,)
    rest = fitted(frequency, orders)[1] * np.mean(y**2) * len(y) / (len(y) - 2 * len(orders))
    vp, vn = abs(alpha + 1j * beta), abs(alpha - 1j * beta)
    return _Fit(frequency, vp, vn, size * np.sqrt(rest))
