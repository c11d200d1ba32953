"""Load and wind curves, to drive a network through successive power flows."""

import dataclasses
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdse._errors import InputError
from jaxdse.io.tables.frames import find_grid, on_grid
from jaxdse.io.tables.layout import Column
from jaxdse.io.tables.mapping import Columns
from jaxdse.io.tables.table import Table
from jaxdse.io.tables.units import parse_unit

_WORDS = {"load": "load|demand|consumption", "wind": r"wind(?!ow|.?speed|.?dir)"}
_PLANNED = "forecast|basepoint|schedul|predict|capacity"


@dataclasses.dataclass(frozen=True)
class Profile:
    """Load, and wind power if the file has it, at equal steps and with no value missing.

    `time` is in seconds from the first row. Powers are in MW where the file states a unit of
    power, and otherwise as written. `account` says, a line at a time, how the file was read.
    """

    time: Float[np.ndarray, " steps"]
    load: Float[np.ndarray, " steps"]
    wind: Float[np.ndarray, " steps"] | None
    account: tuple[str, ...]


def read_profile(path: str | Path, *, columns: Columns = None) -> Profile:
    """Read a CSV or Excel file of load and wind. Blanks and gaps are filled in linearly."""
    table = Table(
        path, columns, lambda name: {r: r for r in _WORDS}.get(name.lower()), "load, wind"
    )
    chosen = {role: column for role in _WORDS if (column := _choose(table, role))}
    if "load" not in chosen:
        raise table.lacking("load", "the load")
    if not table.time_columns() and not table.mapping.rate:
        # A bare list of values is a curve too.
        table.mapping = dataclasses.replace(table.mapping, rate=1.0)
    series = table.read(list(chosen.values()))
    if len(series.time) < 2:
        raise InputError(f"{path}: a profile needs at least two rows.")
    if grid := find_grid(series.time):
        time, _ = on_grid(table.path, series, grid, table.notes)
        known_at = time[grid.index]
    else:
        known_at = series.time
        time = np.linspace(known_at[0], known_at[-1], len(known_at))
        table.notes.append("The times are irregular: the curves were resampled at equal steps.")
    curves = {
        role: _curve(table, role, column, time, known_at, values)
        for (role, column), values in zip(chosen.items(), series.values.T, strict=True)
    }
    account = table.account(list(chosen.values()))
    return Profile(time - time[0], curves["load"], curves.get("wind"), account)


def _choose(table: Table, role: str) -> Column | None:
    found = [column for column in table.free if re.search(_WORDS[role], column.name.lower())]
    measured = [column for column in found if not re.search(_PLANNED, column.heading.lower())]
    return table.choose(role, measured or found)


def _curve(
    table: Table,
    role: str,
    column: Column,
    time: np.ndarray,
    known_at: np.ndarray,
    values: np.ndarray,
) -> Float[np.ndarray, " steps"]:
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{table.path}, column {column}: holds no values.")
    unit = parse_unit(column.unit)
    scale = unit.scale / 1e6 if unit and unit.kind == "power" else 1.0
    how = f"in {column.unit}" if unit and unit.kind == "power" else "as written"
    filled = len(time) - known.sum()
    blanks = f"; values filled in linearly: {filled:,}" if filled > 0 else ""
    table.notes.append(f"{role}: column {column}, {how}{blanks}.")
    return scale * np.interp(time, known_at[known], values[known])
