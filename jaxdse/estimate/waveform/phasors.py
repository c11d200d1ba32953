"""The sequence voltages and the frequency of a three-phase waveform record."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxdse._errors import InputError, notify
from jaxdse.estimate.waveform.filter import tracking_filter
from jaxdse.estimate.waveform.stretches import is_envelope, is_lone
from jaxdse.estimate.waveform.survey import NEAR, NOMINAL, check_shape, survey
from jaxdse.filters.drivers.record import run
from jaxdse.io.records.waveform import WaveformRecord, read_waveform_record
from jaxdse.io.tables.mapping import Columns
from jaxdse.models.recorded_voltage import PAUSE, RecordedVoltage
from jaxdse.models.three_phase import clarke, sequence_components, sequence_deviations
from jaxdse.numerics.angles import wrap

BLOCK = 4096  # samples that are filtered at a time, so that one compilation serves any length
_WILD = 20.0  # pu: no surge is so large, but a logger's mark for a bad sample is


@dataclasses.dataclass(frozen=True)
class WaveformEstimate:
    """The estimates for a record.

    Attributes:
        unit: Of the voltages: V (primary), pu, or empty if the record states none.
        nominal: The nominal frequency in Hz.
        is_reversed: Whether the phases turn in the order a, c, b.
        account: How the record was read and filtered, a line at a time.
    """

    _rows: pd.DataFrame = dataclasses.field(repr=False)
    unit: str
    nominal: float
    is_reversed: bool
    account: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """`time` in seconds, then each of these and its `_sd`.

        `vp` and `vn` are the RMS sequence voltages, and `frequency` is in Hz. `thetap` is the
        positive sequence's angle in radians, which turns with the wave. `phase` is `thetap` less
        2 pi nominal time.
        """
        return self._rows


class Tracker:
    """A record that has been read and surveyed. The arguments are `estimate_waveform`'s."""

    def __init__(
        self,
        record: WaveformRecord | str | Path,
        channels: str | Sequence[str] | None = None,
        columns: Columns = None,
        frequency: float | None = None,
    ) -> None:
        if frequency is not None and not 0 < frequency < math.inf:
            raise InputError(f"The nominal frequency must be positive, not {frequency:g}.")
        self.source = "The record" if isinstance(record, WaveformRecord) else str(record)
        if not isinstance(record, WaveformRecord):
            record = read_waveform_record(record, channels=channels, columns=columns)
        elif channels or columns:
            raise InputError("channels and columns are for reading a file, not for a record.")
        try:
            check_shape(record)
            expected = frequency or record.frequency or NOMINAL[0]
            self.is_envelope = is_envelope(record, expected)
            record = _without(record, self.is_envelope)
            aliased = is_lone(np.diff(record.time, prepend=-np.inf), expected)
            found = survey(_without(record, aliased), frequency)
        except InputError as error:
            raise InputError(f"{self.source}: {error}") from error
        self.record, self.survey = record, found
        self.settings = RecordedVoltage(found.frequency, found.rate, noise=found.noise**2)
        self.intervals = np.diff(record.time, prepend=record.time[0] - 1 / found.rate)
        self.is_lone = is_lone(self.intervals, found.nominal) & ~self.is_envelope
        swing = np.fmax.reduce(record.voltages, axis=1) - np.fmin.reduce(record.voltages, axis=1)
        self.is_wild = swing > _WILD * found.voltage
        for doubt in self._doubts(frequency or record.frequency):
            notify(f"{self.source}: {doubt}")

    def _doubts(self, stated: float | None) -> Iterator[str]:
        if stated and stated != self.survey.nominal:
            yield f"it states {stated:g} Hz, but the voltage is near {self.survey.nominal:g} Hz."
        if abs(self.survey.frequency / self.survey.nominal - 1) > NEAR:
            yield (
                f"the voltage starts at {self.survey.frequency:.3g} Hz, far from the nominal "
                f"{self.survey.nominal:g} Hz. Check the sampling rate, if that is unexpected."
            )
        if self.survey.is_reversed:
            names = self.record.channels
            cure = f' Swap two phases with --channels "{names[0]},{names[-1]},{names[1]}".'
            yield (
                "the phase order is reversed (a, c, b), so the voltage appears in vn, and vp and "
                "thetap describe only the unbalance." + cure * (len(names) == 3)
            )
        if self.is_envelope.any():
            times = self.record.time[self.is_envelope]
            yield (
                f"{len(times):,} slow samples between {times[0]:g} and {times[-1]:g} s hold "
                "magnitudes and not waves, and count as missing."
            )
        if lone := self.is_lone.sum():
            yield f"{lone:,} samples are too far from any other to show a wave, and are not used."
        if wild := self.is_wild.sum():
            yield (
                f"samples of over {_WILD:g} times the usual voltage are not used: {wild:,}, the "
                f"first at {self.record.time[self.is_wild.argmax()]:g} s."
            )

    @property
    def account(self) -> tuple[str, ...]:
        found, orders = self.survey, self.settings.orders
        voltage = f"{found.voltage:.6g} {self.record.unit}".rstrip()
        lines = [
            f"Nominal frequency {found.nominal:g} Hz. The usual voltage is {voltage} RMS, with "
            f"{100 * found.noise:.2g} % of noise.",
            f"Phase order {'a, c, b: reversed' if found.is_reversed else 'a, b, c'}.",
            f"Harmonics tracked: {', '.join(map(str, orders)) or 'none'}; and DC offsets.",
        ]
        if pauses := np.count_nonzero(self.intervals > PAUSE):
            lines.append(f"Pauses after which the voltage is found afresh: {pauses:,}.")
        return (*self.record.account, *lines)

    def blocks(self, rate: float | None = None) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Each block's estimates: all of them, and those that are kept at `rate` rows a second."""
        if rate is not None and not 0 < rate < math.inf:
            raise InputError(f"The rate of the estimates must be positive, not {rate:g}.")
        found, belief, trend = self.survey, self.settings.prior(), self.survey.trend
        for first in range(0, len(self.intervals), BLOCK):
            rows = slice(first, first + BLOCK)
            time, intervals = self.record.time[rows], self.intervals[rows]
            y = clarke(self.record.voltages[rows]) / found.voltage
            y[self.is_lone[rows] | self.is_wild[rows]] = np.nan
            spare = BLOCK - len(time)
            model, u = self.settings.model(np.pad(intervals, (0, spare), mode="edge"))
            y = np.pad(y, ((0, spare), (0, 0)), constant_values=np.nan)
            filter = tracking_filter(found, trend)
            out = run(filter, model, belief, y, u, keep=("mean", "cov", "diagnostics"))
            if not out.status.ok:
                when = time[min(int(out.status.step), len(time) - 1)]
                raise InputError(f"{self.source}: the filter fails on the sample at {when:g} s.")
            assert out.diagnostics is not None
            belief, trend = out.final, float(out.diagnostics["trend"][-1])
            table = self._table(time, *jax.device_get(_described(out.mean, out.cov, found.rate)))
            yield table, table if rate is None else table[_is_due(self.record.time, rows, rate)]

    def _table(self, time: np.ndarray, values: dict, deviations: dict) -> pd.DataFrame:
        columns = {"time": time}
        for name in ("vp", "thetap", "vn", "frequency"):
            scale = self.survey.voltage if name in ("vp", "vn") else 1
            columns[name] = scale * values[name][: len(time)]
            columns[f"{name}_sd"] = scale * deviations[name][: len(time)]
        phase = np.asarray(wrap(columns["thetap"] - 2 * np.pi * self.survey.nominal * time))
        return pd.DataFrame(columns | {"phase": phase, "phase_sd": columns["thetap_sd"]})


@jax.jit
def _described(mean: Array, cov: Array, rate: float) -> tuple[dict, dict]:
    return sequence_components(mean, rate), sequence_deviations(mean, cov, rate)


def _without(record: WaveformRecord, samples: Bool[np.ndarray, " T"]) -> WaveformRecord:
    if not samples.any():
        return record
    return dataclasses.replace(record, voltages=np.where(samples[:, None], np.nan, record.voltages))


def _is_due(time: Float[np.ndarray, " T"], rows: slice, rate: float) -> Bool[np.ndarray, " rows"]:
    """The first sample at or after each tick of a clock of this rate."""
    before = time[rows.start - 1] if rows.start else -np.inf
    return np.diff(np.floor(np.append(before, time[rows]) * rate + 1e-6)) > 0


def estimate_waveform(
    record: WaveformRecord | str | Path,
    *,
    channels: str | Sequence[str] | None = None,
    columns: Columns = None,
    frequency: float | None = None,
    rate: float | None = None,
) -> WaveformEstimate:
    """Track the sequence voltages and the frequency through a record. It needs no settings.

    Each estimate is the filter's after that sample. Only the scale, the noise, and the starting
    frequency and its trend come from the whole record.

    Args:
        record: A COMTRADE, CSV or Excel file, or a record that has been read.
        channels: As in `read_waveform_record`, and so is `columns`.
        frequency: The nominal frequency in Hz. The default is the record's own.
        rate: Keep at most this many rows a second. The default is one for each sample.
    """
    tracker = Tracker(record, channels, columns, frequency)
    table = pd.concat((kept for _, kept in tracker.blocks(rate)), ignore_index=True)
    found = tracker.survey
    return WaveformEstimate(
        table, tracker.record.unit, found.nominal, found.is_reversed, tracker.account
    )
