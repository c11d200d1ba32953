"""Waveform estimates as a file and a figure, and a simulated bus as a waveform record."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdse._errors import InputError
from jaxdse._progress import progress_bar
from jaxdse.estimate.waveform.phasors import BLOCK, Tracker, WaveformEstimate
from jaxdse.grid.dynamics.simulator import Simulation
from jaxdse.grid.network.case import Case
from jaxdse.io.records.waveform import WaveformRecord
from jaxdse.models.recorded_voltage import PAUSE
from jaxdse.report.fonts import can_draw
from jaxdse.report.style import COLOURS, legend, panels, save_figure

SAMPLES_PER_CYCLE = 64
_MOST_SAMPLES = 5_000_000
_STRETCHES = 1500  # across a figure, each drawn from its extreme samples
_MOST_CYCLES = 100  # that are drawn as waves
_KNOWN_ANGLE = 0.1  # rad: with a larger deviation there is no voltage to speak of
_QUANTITIES = ("vp", "vn", "phase", "frequency")


def waveform_table(
    case: Case, run: Simulation, bus: int, noise: float = 0.0, seed: int = 0
) -> pd.DataFrame:
    """What a fault recorder at a bus would hold: balanced phase voltages, 64 samples a cycle.

    The bus's phasor is interpolated between frames, so there are no electromagnetic transients.
    The unit is kV, or pu of the RMS value if the bus has no base. `noise` is in pu.
    """
    index, frames = case.index(bus), np.asarray(run.time)
    rate, kv = SAMPLES_PER_CYCLE * case.frequency, case.buses[index].kv
    if (count := int(frames[-1] * rate + 1e-6) + 1) > _MOST_SAMPLES:
        raise InputError(f"A waveform can be at most {_MOST_SAMPLES / rate:.0f} s long.")
    time = np.arange(count) / rate
    phasor = np.interp(time, frames, np.asarray(run.bus_voltage)[:, index])
    turns = case.frequency * time[:, None] - np.arange(3) / 3
    phases = np.sqrt(2) * (phasor[:, None] * np.exp(2j * np.pi * turns)).real
    phases += noise * np.random.default_rng(seed).standard_normal(phases.shape)
    unit, base = ("kV", kv / np.sqrt(3)) if kv else ("pu", 1.0)
    voltages = {f"V{p} [{unit}]": (base * phases[:, k]).round(6) for k, p in enumerate("abc")}
    return pd.DataFrame({"time [s]": time.round(9)} | voltages)


def _csv_rows(table: pd.DataFrame) -> str:
    """Several times faster than `to_csv`, which would take longer than the filter."""
    formats = {"time": "%.12g"} | {name: "%.3g" for name in table if name.endswith("_sd")}
    row = ",".join(formats.get(name, "%.8g") for name in table) + "\n"
    return row * len(table) % tuple(table.to_numpy().ravel().tolist())


def _extremes(values: np.ndarray, size: int) -> np.ndarray:
    """The rows that hold a column's least or greatest value in a stretch of `size` rows."""
    if size <= 2:
        return np.arange(len(values))
    rows = [[0, len(values) - 1]]
    for first in range(0, len(values), size):
        stretch = np.nan_to_num(values[first : first + size])
        rows += [first + stretch.argmin(axis=0), first + stretch.argmax(axis=0)]
    return np.unique(np.concatenate(rows))


def _sketch(table: pd.DataFrame, samples: int) -> pd.DataFrame:
    """Few enough rows to draw, without losing a dip."""
    return table.iloc[_extremes(table[list(_QUANTITIES)].to_numpy(), samples // _STRETCHES)]


def waveform_figure(estimate: WaveformEstimate, record: WaveformRecord | None = None) -> Figure:
    """The estimates with bands of two deviations, under the record's waves if it is given."""
    table = _sketch(estimate.table(), len(estimate.table()))
    return _figure(table, estimate.unit, estimate.nominal, record)


def _figure(
    table: pd.DataFrame, unit: str, nominal: float, record: WaveformRecord | None
) -> Figure:
    scale = 1e-3 if unit == "V" and table[["vp", "vn"]].max().max() > 2000 else 1
    unit = "kV" if scale != 1 else unit or "the file's unit"
    is_known = table["phase_sd"] < _KNOWN_ANGLE
    unwrapped = np.unwrap(table["phase"].where(is_known).ffill().bfill().fillna(0))
    if np.ptp(unwrapped) < 2 * np.pi:  # the rows may be too few to count many turns
        table = table.assign(phase=unwrapped)
    tracks = [
        (0, "vp", scale, f"RMS voltage [{unit}]", table["vp_sd"] < np.inf),
        (0, "vn", scale, f"RMS voltage [{unit}]", table["vn_sd"] < np.inf),
        (1, "phase", 180 / np.pi, f"angle against {nominal:g} Hz [deg]", is_known),
        (2, "frequency", 1, "frequency [Hz]", is_known | (table["vn"] > 10 * table["vn_sd"])),
    ]
    with panels(3 + bool(record), size=(9.0, 1.9), sharex=True) as (figure, grid):
        axes = grid[-3:, 0]
        for (row, name, factor, label, shown), ink in zip(tracks, (0, 1, 0, 0), strict=True):
            values = (factor * table[column].where(shown) for column in (name, f"{name}_sd"))
            time, mean, sd = _broken(table["time"], *values)
            line = {"color": COLOURS[ink], "label": name if row == 0 else None, "linewidth": 1}
            axes[row].plot(time, mean, **line)
            band = {"color": COLOURS[ink], "alpha": 0.2, "linewidth": 0}
            axes[row].fill_between(time, mean - 2 * sd, mean + 2 * sd, **band)
            axes[row].set(ylabel=label, ylim=_limits(mean, sd))
        top = 1.1 * scale * table[["vp", "vn"]].max().max()
        axes[0].set_ylim(-0.03 * top, top)
        axes[-1].set_xlabel("time [s]")
        if record:
            _draw_phases(grid[0, 0], record, scale, nominal)
            grid[0, 0].set(ylabel=f"phases [{unit}]", title=_title(record))
        legend(figure, 5)
    return figure


def _title(record: WaveformRecord) -> str:
    """The channels' names, or their numbers where no font can draw them."""
    names = ", ".join(record.channels)
    numbers = record.numbers or range(1, len(record.channels) + 1)
    return names if can_draw(names) else f"channels {', '.join(map(str, numbers))}"


def _draw_phases(axes: Axes, record: WaveformRecord, scale: float, nominal: float) -> None:
    """The waves, or their envelopes where the cycles are too many to tell apart."""
    samples, cycle = len(record.time), 1 / nominal / np.median(np.diff(record.time))
    if samples < _MOST_CYCLES * cycle:
        rows = _extremes(record.voltages, samples // _STRETCHES)
        curves = [record.voltages[rows]]
    else:
        size = max(samples // _STRETCHES, int(cycle) + 1)
        rows = np.arange(0, samples - size + 1, size)
        curves = [edge.reduceat(record.voltages, rows) for edge in (np.fmax, np.fmin)]
        rows += size // 2
    for curve in curves:
        time, *phases = _broken(record.time[rows], *(scale * curve.T))
        for name, phase, ink in zip("abc", phases, (2, 3, 4), strict=True):
            axes.plot(time, phase, color=COLOURS[ink], linewidth=0.7, label=f"v{name}")


def _limits(mean: np.ndarray, sd: np.ndarray) -> tuple[float, float] | None:
    """Room for the track and its usual band, but not for the wide one at the start."""
    if not np.isfinite(mean).any():
        return None
    margin = 3 * np.nanmedian(sd) + 0.05 * (np.nanmax(mean) - np.nanmin(mean))
    return np.nanmin(mean) - margin, np.nanmax(mean) + margin


def _broken(*columns: Iterable[float]) -> list[np.ndarray]:
    """Time and tracks, with NaN in each pause that is wide enough to see, so no line spans it."""
    time = np.asarray(columns[0])
    gaps = np.flatnonzero(np.diff(time) > max(PAUSE, 3 * np.ptp(time) / _STRETCHES)) + 1
    return [np.insert(np.asarray(column), gaps, np.nan) for column in columns]


def write_estimates(tracker: Tracker, folder: Path, rate: float | None = None) -> pd.DataFrame:
    """Write estimates.csv as the filter runs, then the figure. Returns a summary."""
    samples, usual = len(tracker.record.time), []
    sketches: list[pd.DataFrame] = []
    with (
        (folder / "estimates.csv").open("w", newline="") as file,
        progress_bar("Filtering", -(-samples // BLOCK)) as advance,
    ):
        for block, rows in tracker.blocks(rate):
            file.write((",".join(block) + "\n") * (not sketches) + _csv_rows(rows))
            sketches.append(_sketch(block, samples))
            usual.append(block.iloc[:: -(-samples // 20_000)].copy())
            advance()
    sketch, unit = pd.concat(sketches, ignore_index=True), tracker.record.unit
    figure = _figure(sketch, unit, tracker.survey.nominal, tracker.record)
    save_figure(figure, folder / "estimates.png")
    return _summary(sketch, pd.concat(usual), unit, 1.5 / tracker.survey.nominal)


def _summary(extremes: pd.DataFrame, usual: pd.DataFrame, unit: str, start: float) -> pd.DataFrame:
    """Each quantity's median and range, once the filter has found the voltage."""
    extremes, usual = (x[x["time"] >= min(start, x["time"].max())] for x in (extremes, usual))
    rows = [
        {
            "quantity": f"{name} [{its_unit}]" if its_unit else name,
            "median": f"{usual[name].median():.6g}",
            "least": f"{extremes[name].min():.6g}",
            "greatest": f"{extremes[name].max():.6g}",
            "median deviation": f"{usual[f'{name}_sd'].median():.4g}",
        }
        for name, its_unit in (("vp", unit), ("vn", unit), ("frequency", "Hz"))
    ]
    return pd.DataFrame(rows)
