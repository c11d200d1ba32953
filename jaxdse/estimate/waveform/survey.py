"""A first look at a waveform record: is there a voltage, and of what size, frequency and order?

Sinusoids are fitted to short windows. A window is live if one explains most of its power.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdse._errors import InputError
from jaxdse.io.records.waveform import WaveformRecord
from jaxdse.models.recorded_voltage import PAUSE
from jaxdse.models.three_phase import clarke

NOMINAL = (50.0, 60.0, 16.7, 25.0, 400.0)  # Hz
NEAR = 0.12  # of the nominal frequency
_OFFSETS = np.linspace(-NEAR, NEAR, 25)
_FAR = np.geomspace(0.2, 2.5, 80)  # times the nominal frequency: a machine that starts or runs away
_CYCLES, _FEWEST_CYCLES = 4, 2  # in a window
_FEWEST_SAMPLES = 3.5  # in a cycle
_WINDOWS = 16  # the strongest, and as many again spread over the record
_MOST_SAMPLES = 600  # that are fitted in a window
_SHARE, _FAR_SHARE = 0.6, 0.9  # of a live window's power, near the nominal frequency and far off
_CHANCE = 1e-12  # that white noise fits as well


@dataclasses.dataclass(frozen=True)
class Survey:
    """What the live windows agree on.

    Attributes:
        nominal: The nominal frequency in Hz.
        frequency: The one that the voltage starts with.
        trend: Its rate of change there, in Hz/s.
        rate: The usual number of samples a second.
        voltage: The usual RMS voltage, sqrt(vp^2 + vn^2), in the record's unit.
        noise: The RMS of what is neither fundamental, low harmonic nor offset, per unit of that.
        is_reversed: Whether the negative sequence is the larger throughout.
    """

    nominal: float
    frequency: float
    trend: float
    rate: float
    voltage: float
    noise: float
    is_reversed: bool


class _Fit(NamedTuple):
    time: float
    frequency: float
    vp: float
    vn: float
    rest: float

    @property
    def voltage(self) -> float:
        return float(np.hypot(self.vp, self.vn))


def check_shape(record: WaveformRecord) -> None:
    time = record.time
    if record.voltages.shape != (len(time), 3) or len(time) < 2 or not (np.diff(time) > 0).all():
        raise InputError("it needs two or more rising times, with three voltages for each.")


def survey(record: WaveformRecord, nominal: float | None = None) -> Survey:
    """Raises `InputError`, naming what is lacking, if the record holds no AC voltage."""
    check_shape(record)
    time, stated = record.time, nominal or record.frequency
    expected = stated or NOMINAL[0]
    rate = _usual_rate(record, expected)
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
    anywhere = _live_anywhere(record, expected, rate)
    for candidates in ([stated] if stated else [], others):
        found = {candidate: _live(record, candidate, rate) for candidate in candidates}
        if found := {candidate: fits for candidate, fits in found.items() if fits}:
            fits = max(found.values(), key=lambda fits: max(f.vp + f.vn for f in fits))
            usual = np.median([fit.frequency for fit in _strong(fits)])
            nearest = min(found, key=lambda candidate: abs(candidate - usual))
            # A machine that only passes another nominal frequency keeps its own.
            is_passing = stated and _spread(fits + anywhere) > NEAR * nearest / 2
            return _summary(record, fits, anywhere, expected if is_passing else nearest, rate)
    if anywhere:
        nearest = min(NOMINAL[:2], key=lambda candidate: abs(candidate - anywhere[0].frequency))
        return _summary(record, anywhere, anywhere, stated or nearest, rate)
    tried = ", ".join(f"{f:g}" for f in others if not _FAR[0] < f / expected < _FAR[-1])
    tried = (
        f"of {_FAR[0] * expected:g} to {_FAR[-1] * expected:g} Hz"
        + f", or near {tried}," * bool(tried)
    )
    raise InputError(
        f"the channels {', '.join(map(repr, record.channels))} hold no three-phase voltage: "
        f"nowhere does a wave {tried} stand out from noise and offsets between the phases "
        f"(the largest value is {np.nanmax(np.abs(record.voltages)):.3g} {record.unit}".rstrip()
        + "). Choose others with --channels, or give another frequency with --frequency."
    )


def _usual_rate(record: WaveformRecord, frequency: float) -> float:
    """Of the samples that can show a wave, however many slow ones there are."""
    steps = np.diff(record.time)
    is_useful = (steps * frequency * _FEWEST_SAMPLES <= 1) & np.isfinite(record.voltages[1:]).any(1)
    is_enough = steps[is_useful].sum() * frequency >= _FEWEST_CYCLES
    return float(1 / np.median(steps[is_useful] if is_enough else steps))


def _strong(fits: list[_Fit], share: float = 0.3) -> list[_Fit]:
    """Without the small voltages that a dead line picks up."""
    largest = max(fit.voltage for fit in fits)
    return [fit for fit in fits if fit.voltage > share * largest]


def _spread(fits: list[_Fit]) -> float:
    return float(np.ptp([fit.frequency for fit in _strong(fits)]))


def _summary(
    record: WaveformRecord, fits: list[_Fit], anywhere: list[_Fit], nominal: float, rate: float
) -> Survey:
    _, _, vp, vn, rest = np.array(_strong(fits)).T
    voltage = float(np.median(np.hypot(vp, vn)))
    is_reversed = bool(np.median(vn - 2 * vp) > 0)
    noise = float(np.median(rest)) / voltage
    # A window that holds a fault's onset fits badly, and its frequency is wrong.
    first = sorted(_strong(fits + anywhere, 0.1))[:4]
    cleanest = min(fit.rest / fit.voltage for fit in first)
    start = next(fit for fit in first if fit.rest / fit.voltage <= 3 * cleanest + 0.01)
    trend = _trend(record, start, rate)
    frequency = start.frequency - trend * _CYCLES / start.frequency / 2  # before the window
    return Survey(nominal, float(frequency), trend, rate, voltage, noise, is_reversed)


def _trend(record: WaveformRecord, start: _Fit, rate: float) -> float:
    """The slope of the frequency, as far as the next two windows agree on one."""
    fits, length = [start], _length(record, start.frequency, rate)
    first = int(np.searchsorted(record.time, start.time))
    for row in range(first + length, len(record.time) - length + 1, length)[:2]:
        if fit := _fit(*_window(record, row, length), start.frequency, _FAR_SHARE):
            fits.append(fit)
    slopes = np.diff([fit.frequency for fit in fits]) / np.diff([fit.time for fit in fits])
    return float(np.median([0, *slopes])) if len(slopes) == 2 else 0.0


def _live(record: WaveformRecord, nominal: float, rate: float) -> list[_Fit]:
    """The fits near a nominal frequency."""
    length = _length(record, nominal, rate)
    fits = (_fit(*_window(record, k, length), nominal, _SHARE) for k in _starts(record, length))
    return [fit for fit in fits if fit]


def _live_anywhere(record: WaveformRecord, nominal: float, rate: float) -> list[_Fit]:
    """The fits near the peak of each window's spectrum."""
    frequencies = nominal * _FAR[nominal * _FAR * _FEWEST_SAMPLES <= rate]
    length, fits = _length(record, nominal, rate), []
    for start in _starts(record, length):
        time, y = _window(record, start, length)
        spectrum = np.exp(-2j * np.pi * np.outer(frequencies, time - time[:1])) @ y
        peak = frequencies[np.abs(spectrum).sum(axis=1).argmax()]
        fits.append(_fit(*_window(record, start, _length(record, peak, rate)), peak, _FAR_SHARE))
    return [fit for fit in fits if fit]


def _length(record: WaveformRecord, frequency: float, rate: float) -> int:
    return max(1, min(len(record.time), round(_CYCLES * rate / frequency)))


def _starts(record: WaveformRecord, length: int) -> Int[np.ndarray, " windows"]:
    starts = np.arange(0, len(record.time) - length + 1, length)
    # Line voltages, so that what the three phases share draws no attention.
    swing = np.fmax.reduceat(np.abs(record.voltages[:, 1] - record.voltages[:, 2]), starts)
    swing += np.fmax.reduceat(np.abs(record.voltages[:, 0] - record.voltages[:, 1]), starts)
    ranked = starts[np.argsort(-np.nan_to_num(swing), kind="stable")]
    # The very strongest may all be transients, so the next ones are taken ever more thinly.
    ranks = np.geomspace(1, len(starts), _WINDOWS).astype(int) - 1
    spread = np.linspace(0, len(starts) - 1, _WINDOWS).astype(int)
    return np.union1d(ranked[ranks], starts[spread])


def _window(
    record: WaveformRecord, start: int, length: int
) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T 2"]]:
    """The times and the two axes of the whole samples in a window's longest burst."""
    rows = slice(start, start + length, -(-length // _MOST_SAMPLES))
    time, y = record.time[rows], clarke(record.voltages[rows])
    bursts = np.cumsum(np.diff(time, prepend=time[0]) > PAUSE)
    present = np.isfinite(y).all(axis=1) & (bursts == np.bincount(bursts).argmax())
    return time[present], y[present]


def _fit(
    time: Float[np.ndarray, " T"], y: Float[np.ndarray, "T 2"], nominal: float, share: float
) -> _Fit | None:
    """The best sinusoid near the nominal frequency, if it explains this share of the power."""
    if len(time) < 6 or np.ptp(time) * nominal < 0.85 * _FEWEST_CYCLES or not y.any():
        return None
    if np.median(np.diff(time)) * nominal > 0.45:  # a slow stretch, in which other waves alias
        return None
    size = np.abs(y).max()
    y = y / size

    def fitted(frequency: float, orders: tuple[int, ...] = (1,)) -> tuple[np.ndarray, float]:
        angles = 2 * np.pi * frequency * np.outer(time - time[0], orders)
        basis = np.hstack([np.cos(angles), -np.sin(angles)])
        parts = np.linalg.lstsq(basis, y, rcond=1e-3)[0]
        return parts, np.sum((y - basis @ parts) ** 2) / np.sum(y**2)

    misfits = np.array([fitted(nominal * (1 + offset))[1] for offset in _OFFSETS])
    best = int(misfits.argmin())
    by_chance = misfits[best] ** (len(time) - 2)
    if best in (0, len(_OFFSETS) - 1) or misfits[best] > 1 - share or by_chance > _CHANCE:
        return None
    curve = np.polyfit(_OFFSETS[best - 1 : best + 2], misfits[best - 1 : best + 2], 2)
    frequency = nominal * (1 - curve[1] / (2 * curve[0]))
    alpha, beta = size * np.array([1, 1j]) @ fitted(frequency)[0] / np.sqrt(8)
    orders = (0, 1, 3, 5, 7) if len(time) > 20 else (1,)
    rest = fitted(frequency, orders)[1] * np.mean(y**2) * len(y) / (len(y) - 2 * len(orders))
    vp, vn = abs(alpha + 1j * beta), abs(alpha - 1j * beta)
    return _Fit(time[0], frequency, vp, vn, size * np.sqrt(rest))
