"""A COMTRADE record of phasors as a table, which is then read as a CSV file would be."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdse._errors import InputError
from jaxdse.io import limits
from jaxdse.io.comtrade.cfg import is_comtrade, open_recording
from jaxdse.io.comtrade.dat import primary_ratio, read_samples
from jaxdse.io.tables.layout import Column, Layout
from jaxdse.io.tables.source import Source, open_source
from jaxdse.io.tables.units import parse_unit, tidy

_MOST_VALUES = 10_000_000
_WAVEFORM_RATE = 400  # samples/s, above any PMU's
# The standard's schema for phasors marks a channel with its phase and its part, as in "Am" or "+a".
_MARK = re.compile(r"([ABCRST123P+N0-])([mari])")
_PHASES = dict(zip("ABCRST123P+N0-", [*"abcabcabc", "", "", "2", "0", "2"], strict=True))
_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imag"}
_LETTERS = {"voltage": "V", "current": "I"}


def open_phasors(path: Path, sheet: str | None) -> Source:
    """The table in a CSV file, a workbook or a COMTRADE record."""
    return _from_comtrade(path) if is_comtrade(path) else open_source(path, sheet)


def _kind(channel: Any) -> str:
    unit = parse_unit(channel.uu)
    return unit.kind if unit else ""


def _names(channels: list[Any]) -> list[str]:
    """With the part and the phase spelt out, where only the channel's mark gives them."""
    names, letter = [], ""
    for channel in channels:
        name, mark = tidy(channel.name), _MARK.fullmatch(channel.ph.strip())
        # An angle follows its magnitude, whose unit tells a voltage from a current.
        letter = letter if _kind(channel) == "angle" else _LETTERS.get(_kind(channel), "")
        if mark and letter:
            name = f"{name}: {letter}{_PHASES[mark[1]]} {_PARTS[mark[2]]}"
        elif mark:
            name = f"{name} {_PARTS[mark[2]]}"
        names.append(name)
    return names


def _from_comtrade(path: Path) -> Source:
    recording = open_recording(path)
    channels, (rates, ends) = recording.cfg.analog_channels, np.array(recording.cfg.sample_rates).T
    limits.check_count(path, len(channels) * int(ends.max()), _MOST_VALUES, "values")
    notes = [f"COMTRADE {recording.revision}, {recording.cfg.ft.lower()}."]
    time, values = read_samples(recording, range(len(channels)), notes)
    if (rate := max(rates.max(), 1 / np.median(np.diff(time)))) > _WAVEFORM_RATE:
        raise InputError(
            f"{path}: at {rate:.5g} samples a second it holds waveforms, and phasors are needed. "
            "Export the PMU's or the recorder's phasors."
        )
    ratios = [1.0 if _kind(c) in ("angle", "frequency") else primary_ratio(c) for c in channels]
    if any(ratio != 1 for ratio in ratios):
        notes.append("Secondary values were converted to primary ones.")
    named = [("time", "s"), *zip(_names(channels), (tidy(c.uu) for c in channels), strict=True)]
    columns = tuple(
        Column(k, f"{name} [{unit}]" if unit else name, name, unit)
        for k, (name, unit) in enumerate(named)
    )
    text = pd.DataFrame(np.column_stack([time, values * ratios])).to_csv(header=False, index=False)
    layout = Layout(",", columns, 0, text.partition("\n")[0].split(","), [], True)
    return Source(path, lambda: io.StringIO(text), layout, " ".join(notes).removesuffix("."))
