"""Rows in time order, once each, and the regular grid of frames that their stamps lie on."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxdse._errors import InputError
from jaxdse.io import limits


@dataclasses.dataclass(frozen=True)
class Series:
    time: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Row k lies at frame `index[k]`, that is at `start + index[k] * step`."""

    start: float
    step: float
    index: Int[np.ndarray, " rows"]

    @property
    def frames(self) -> int:
        return int(self.index[-1]) + 1

    @property
    def too_sparse(self) -> bool:
        return self.frames > max(limits.FRAMES, limits.FRAMES_PER_ROW * len(self.index))


def in_order(path: Path, series: Series, notes: list[str]) -> Series:
    """Sorted by time, with the rows that share a time merged. A later value replaces an earlier."""
    time, values, lines = series.time, series.values, series.lines
    if (np.diff(time) < 0).any():
        order = np.argsort(time, kind="stable")
        time, values, lines = time[order], values[order], lines[order]
        notes.append("The rows were not in time order, and were sorted.")
    repeats = np.flatnonzero(np.diff(time) == 0)
    if not len(repeats):
        return Series(time, values, lines)
    clashes = repeats[(np.abs(values[repeats] - values[repeats + 1]) > 0).any(axis=1)]
    if len(clashes) > max(2, len(time) // 10):
        raise InputError(
            f"{path}: lines {lines[clashes[0]]} and {lines[clashes[0] + 1]} have the same time and "
            f"different values, as do {len(clashes) - 1} more. If the stamps are too coarse, give "
            "the rows per second, as in --columns rate=60. If the file holds several records, "
            "split it."
        )
    differing = f" ({len(clashes)} with other values: the later one is kept)" * bool(len(clashes))
    notes.append(f"Repeated times merged: {len(repeats)}{differing}.")
    first = np.delete(np.arange(len(time)), repeats + 1)
    merged = pd.DataFrame(values).groupby(time, sort=False).last().to_numpy(copy=True)
    return Series(time[first], merged, lines[first])


def find_grid(time: Float[np.ndarray, " rows"]) -> Grid | None:
    """The grid that rising, jittered or rounded stamps lie on, or None if they are irregular."""
    steps = np.diff(time)
    if not len(steps):
        return None
    # The median step is one frame unless most frames are missing.
    for typical in np.quantile(steps, [0.5, 0.1], method="lower"):
        step = steps[(steps > 0.4 * typical) & (steps < 1.55 * typical)].mean()
        countable = step > 1e-12 and time[-1] - time[0] < 2**52 * step
        if countable and (grid := _fit(time - time[0], steps, step)):
            return dataclasses.replace(grid, start=float(time[0]))
    return None


def _fit(elapsed: np.ndarray, steps: np.ndarray, step: float) -> Grid | None:
    # Counting the frames in a long gap takes a precise step, which the stretches between give.
    counts = np.rint(steps / step)
    short = counts <= 10
    step = steps[short].sum() / counts[short].sum()
    if abs(_round(step) / step - 1) * counts[short].sum() < 0.3:
        step = _round(step)
    index = np.concatenate([[0], np.cumsum(np.rint(steps / step))])
    centred = index - index.mean()
    step = float(centred @ elapsed / (centred @ centred))

    def scatter(step: float) -> float:
        return float(np.std(elapsed - index * step))

    if scatter(_round(step)) <= 1.5 * scatter(step) + 1e-9 * step:
        step = _round(step)
    off_grid = elapsed / step - index
    # A few irregular stamps lie near some grid by chance, so they must lie nearer.
    neighbours = np.sum(np.diff(index) == 1)
    band = 0.35 if neighbours > 30 else 0.15 if 2 * neighbours >= len(steps) else 0.02
    jittered = np.mean(np.abs(off_grid - np.median(off_grid)) < band) >= 0.98
    restarted = np.mean(np.abs(np.diff(off_grid)) < min(band, 0.1)) >= 0.98
    crowded = np.mean(np.diff(index) == 0) > 0.02
    return Grid(0.0, step, index.astype(int)) if (jittered or restarted) and not crowded else None


def _round(step: float) -> float:
    """The nearest step of whole frames a second, or of whole seconds a frame."""
    return 1 / round(1 / step) if step < 1 else float(round(step))


def on_grid(
    path: Path, series: Series, grid: Grid, notes: list[str]
) -> tuple[Float[np.ndarray, " frames"], Float[np.ndarray, "frames columns"]]:
    """The time of every frame, and its values: NaN where the file has no row."""
    gaps = np.diff(grid.index) - 1
    longest = gaps.argmax()
    if grid.too_sparse:
        raise InputError(
            f"{path}: the time jumps by {gaps[longest] * grid.step:.6g} s between lines "
            f"{series.lines[longest]} and {series.lines[longest + 1]}. The record would span "
            f"{grid.frames:,} frames, more than the limit for {len(grid.index):,} rows. Correct "
            "the time there, or split the file."
        )
    limits.check_count(path, grid.frames * series.values.shape[1], limits.VALUES, "values")
    values = np.full((grid.frames, series.values.shape[1]), np.nan)
    values[grid.index] = series.values
    pace = f"{1 / grid.step:.6g} a second" if grid.step < 1 else f"{grid.step:.6g} s apart"
    notes.append(f"{grid.frames:,} frames, {pace}.")
    if gaps[longest] > 0:
        notes.append(
            f"Gaps: {np.sum(gaps > 0)}. Frames missing: {gaps[gaps > 0].sum():,}. The longest gap "
            f"lasts {gaps[longest] * grid.step:.6g} s, after line {series.lines[longest]}."
        )
    if crowded := np.sum(gaps < 0):
        notes.append(f"Rows that share a frame with the next, and were left out: {crowded}.")
    return grid.start + grid.step * np.arange(grid.frames), values
