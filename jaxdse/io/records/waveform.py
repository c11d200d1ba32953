"""A three-phase voltage waveform, from COMTRADE, CSV or Excel."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.comtrade.cfg import is_comtrade, open_recording
from jaxdse.io.comtrade.dat import primary_ratio, read_samples
from jaxdse.io.records.phases import Group, choose_channels, line_polarity
from jaxdse.io.tables.frames import find_grid
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.mapping import Columns, parse_columns
from jaxdse.io.tables.table import Table, key, listed
from jaxdse.io.tables.units import parse_unit, tidy

_ROLES = {key(role): role for role in ("V", "Va", "Vb", "Vc", "Vab", "Vbc")}
# Phase voltages that sum to zero, from (ab, bc).
_FROM_LINES = np.array([[2, -1, -1], [1, 1, -2]]) / 3


@dataclasses.dataclass(frozen=True)
class WaveformRecord:
    """Instantaneous phase-to-neutral voltages a, b and c, NaN where a sample is missing.

    `time` is in seconds from the first sample. It rises, but not always evenly: a record may
    change its rate or pause. `unit` is V (primary volts), pu, or empty if the file states none.
    If `line_to_line`, the phases come from two `channels` and have no zero sequence. `frequency`
    is the nominal one in Hz, if the file states it. `account` says, a line at a time, how the
    file was read. `numbers` are the channels' places in the file, from 1.
    """

    time: Float[np.ndarray, " samples"]
    voltages: Float[np.ndarray, "samples 3"]
    unit: str
    channels: tuple[str, ...]
    line_to_line: bool
    frequency: float | None
    account: tuple[str, ...]
    numbers: tuple[int, ...] = ()


def read_waveform_record(
    path: str | Path, *, channels: str | Sequence[str] | None = None, columns: Columns = None
) -> WaveformRecord:
    """Read a COMTRADE record (by its .cfg, .dat or .cff file) or a CSV or Excel table.

    `channels` names three phase voltages, or the two line-to-line ones ab and bc, as a list or
    with commas between them. Without it, the record must hold exactly one such group.
    """
    path = Path(path)
    if not is_comtrade(path):
        return _from_table(path, channels, columns)
    if parse_columns(columns) != parse_columns(None):
        raise InputError(f"{path}: --columns is for tables. For COMTRADE, use --channels.")
    return _from_comtrade(path, channels)


def _from_comtrade(path: Path, channels: str | Sequence[str] | None) -> WaveformRecord:
    recording = open_recording(path)
    cfg, analog = recording.cfg, recording.cfg.analog_channels
    if not analog:
        raise InputError(f"{path}: the record has no analog channels, so no voltages.")
    columns = [Column(k, tidy(c.name), tidy(c.name), c.uu) for k, c in enumerate(analog)]
    phases = {k: key(channel.ph) for k, channel in enumerate(analog)}
    group, line_to_line = choose_channels(path, columns, channels, phases)
    unit, scales = _scales(path, group)
    notes = [f"Read {path}: COMTRADE {recording.revision}, {cfg.ft.lower()}."]
    time, values = read_samples(recording, [column.index for column in group], notes)
    chosen = [analog[column.index] for column in group]
    ratios = [primary_ratio(channel) for channel in chosen]
    if any(ratio != 1 for ratio in ratios):
        shown = listed(list(dict.fromkeys(f"{ratio:.6g}" for ratio in ratios)))
        notes.append(f"Secondary values were multiplied by {shown} to give primary ones.")
    elif any(channel.pors != "P" for channel in chosen):
        notes.append("No transformer ratio other than 1 is stated: the values may be secondary.")
    if (skew := np.ptp([channel.skew for channel in chosen])) >= 1:
        notes.append(f"The channels are sampled up to {skew:.3g} µs apart, which is not corrected.")
    values *= scales * ratios
    return _record(path, time, values, unit, group, line_to_line, cfg.frequency or None, notes)


def _from_table(
    path: Path, channels: str | Sequence[str] | None, columns: Columns
) -> WaveformRecord:
    table = Table(path, columns, lambda name: _ROLES.get(key(name)), ", ".join(_ROLES.values()))
    group, line_to_line = _table_channels(table, channels)
    unit, scales = _scales(path, group)
    series = table.read(group)
    if len(series.time) < 2:
        raise InputError(f"{path}: the record has only one sample.")
    time = series.time - series.time[0]
    step = np.median(np.diff(time))
    if step > 1 / 100:
        raise InputError(
            f"{path}: the samples are {step:.6g} s apart, too far for a waveform. If the time is "
            'not in seconds, give its unit, as in --columns "time=[ms]".'
        )
    # Rounded stamps would read as phase noise. Stamps that drift off the grid are kept.
    if (grid := find_grid(time)) and np.diff(grid.index).all():
        even = grid.index * grid.step
        if _is_rounding(time - even, grid.step):
            time = even
            table.notes.append(f"{1 / grid.step:.8g} samples a second.")
    values = series.values
    values *= scales
    notes = list(table.account(group))
    return _record(path, time, values, unit, group, line_to_line, None, notes)


def _is_rounding(error: np.ndarray, step: float) -> bool:
    """Whether stamps scatter about a grid, rather than leave it slowly or for good."""
    parts = np.array_split(error, min(20, max(1, len(error) // 50)))
    wander = np.ptp([part.mean() for part in parts])
    return bool(np.ptp(error) < step and wander <= np.std(error) + 1e-6 * step)


def _table_channels(table: Table, channels: str | Sequence[str] | None) -> tuple[Group, bool]:
    named = table.named.keys() - {"time", "date"}
    if not named:
        times = {column.index for column in table.time_columns()}
        free = [column for column in table.columns if column.index not in times]
        group, line_to_line = choose_channels(table.path, free, channels, {})
    elif channels is None and named in ({"Va", "Vb", "Vc"}, {"Vab", "Vbc"}):
        group, line_to_line = tuple(table.named[role] for role in sorted(named)), len(named) == 2
    else:
        raise InputError(
            "--columns names either Va, Vb and Vc, or Vab and Vbc, and neither with --channels."
        )
    roles = ("Vab", "Vbc") if line_to_line else ("Va", "Vb", "Vc")
    units = [table.units.get(role) or table.units.get("V") for role in roles]
    group = tuple(
        dataclasses.replace(column, unit=unit or column.unit)
        for column, unit in zip(group, units, strict=True)
    )
    return group, line_to_line


def _scales(path: Path, group: Group) -> tuple[str, Float[np.ndarray, " channels"]]:
    """The record's unit, and the factor that takes each channel to it."""
    units = [parse_unit(column.unit) for column in group]
    kinds = {unit.kind if unit else "" for unit in units}
    names = {"voltage": "V", "per unit": "pu", "": ""}
    if len(kinds) > 1 or not kinds <= names.keys():
        stated = listed([f"{column} in {column.unit or 'no unit'}" for column in group])
        raise InputError(f"{path}: the channels are not all voltages of one kind: {stated}.")
    return names[kinds.pop()], np.array([unit.scale if unit else 1.0 for unit in units])


def _record(
    path: Path,
    time: np.ndarray,
    values: np.ndarray,
    unit: str,
    group: Group,
    line_to_line: bool,
    frequency: float | None,
    notes: list[str],
) -> WaveformRecord:
    missing = ~np.isfinite(values)
    if (empty := missing.all(axis=0)).any():
        raise InputError(f"{path}: the channel {group[empty.argmax()]} holds no values.")
    values[missing] = np.nan
    kind = "Line-to-line voltages ab, bc" if line_to_line else "Phase voltages a, b, c"
    how = f"in {group[0].unit}" if unit else "in no known unit, so results keep the file's scale"
    notes.append(f"{kind}: {listed(group)}, {how}.")
    lacking = f", {missing.any(axis=1).sum():,} with a value missing" if missing.any() else ""
    notes.append(f"{len(time):,} samples over {time[-1]:.6g} s{lacking}.")
    voltages = values @ (line_polarity(group, notes) * _FROM_LINES) if line_to_line else values
    names = tuple(column.name or str(column) for column in group)
    numbers = tuple(column.index + 1 for column in group)
    return WaveformRecord(
        time, voltages, unit, names, line_to_line, frequency, tuple(notes), numbers
    )
