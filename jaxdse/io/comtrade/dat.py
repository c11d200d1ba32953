"""A COMTRADE record's samples (IEEE C37.111), in float64.

The `comtrade` package holds every channel and loops over samples in Python. Here only the chosen
channels are kept, a block at a time.
"""

import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdse._errors import InputError, notify
from jaxdse.io import limits
from jaxdse.io.comtrade.cfg import Recording
from jaxdse.io.comtrade.missing_marks import is_marked
from jaxdse.io.comtrade.sample_times import sample_times
from jaxdse.io.tables.blocks import BLOCK, parse_block, text_blocks
from jaxdse.io.tables.cells import is_missing
from jaxdse.io.tables.source import open_bytes
from jaxdse.io.text import detect_encoding

_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_STAMP = 2**32 - 1

# Each row: the sample's number, its stamp, then the chosen channels' counts. NaN is blank.
Block = Float[np.ndarray, "samples fields"]


def read_samples(
    recording: Recording, channels: Sequence[int], notes: list[str]
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "samples channels"]]:
    """Seconds from the first sample, and a · count + b for each of the analog `channels`."""
    cfg, path = recording.cfg, recording.dat
    blocks, count = [np.empty((0, 2 + len(channels)))], 0
    for block in (_text if cfg.ft == "ASCII" else _binary)(recording, channels):
        count += len(block)
        limits.check_count(path, count, limits.ROWS, "samples")
        blocks.append(block)
    rows = np.concatenate(blocks)
    del blocks
    rates, ends = np.array(cfg.sample_rates).T
    if (np.diff(ends) < 0).any() or (len(ends) > 1 and ends.sum() == count):
        ends = np.cumsum(ends)  # some recorders count each rate's samples apart
    rows = _declared(recording, rows, int(ends[-1]))
    numbers, stamps = np.where(np.abs(rows[:, :2]) < 2**53, rows[:, :2], np.nan).T
    time = sample_times(recording, numbers, stamps, rates, ends, notes)
    if not (np.diff(time) > 0).all():
        raise InputError(f"{path}: its rates, stamps and time multiplier give no rising times.")
    for channel, counts in zip(channels, rows.T[2:], strict=True):
        counts[is_marked(recording, channel, counts)] = np.nan
    values = rows[:, 2:] * [cfg.analog_channels[k].a for k in channels]
    values += [cfg.analog_channels[k].b for k in channels]
    return time, values


def primary_ratio(channel: Any) -> float:
    """The factor from a channel's values to those on the primary side of its transformer."""
    is_secondary = channel.pors == "S" and min(channel.primary, channel.secondary) > 0
    return channel.primary / channel.secondary if is_secondary else 1.0


def _declared(recording: Recording, rows: Block, declared: int) -> Block:
    # A recorder that reserves its file leaves rows of zeros after the last sample.
    written = np.flatnonzero((rows[:, 0] != 0) | (rows[:, 1] != 0))
    rows = rows[: written[-1] + 1 if len(written) else 0]
    if len(rows) < 2:
        raise InputError(f"{recording.dat}: holds {len(rows)} of its {declared:,} samples.")
    if declared == 1:
        raise InputError(f"{recording.dat}: its configuration declares only one sample.")
    if declared and len(rows) != declared:
        notify(
            f"{recording.dat} holds {len(rows):,} samples where {declared:,} are declared. "
            f"The first {min(len(rows), declared):,} were read."
        )
    return rows[: declared or None]


def _binary(recording: Recording, channels: Sequence[int]) -> Iterator[Block]:
    cfg, kind = recording.cfg, np.dtype(_TYPES[recording.cfg.ft])
    row = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analog", kind, (cfg.analog_count,)),
            ("status", "<u2", (-(-cfg.status_count // 16),)),
        ]
    )
    with open_bytes(recording.dat) as file:
        file.seek(recording.offset)
        while content := file.read(BLOCK // row.itemsize * row.itemsize):
            rows = np.frombuffer(content, row, len(content) // row.itemsize)
            steps = np.diff(rows["number"].astype(int))[rows["number"][1:] != 0]
            if len(steps) and np.mean((steps >= 0) & (steps < 100)) < 0.8:
                raise InputError(
                    f"{recording.dat}: the sample numbers do not count up, so this is not "
                    f"{cfg.ft} data with {cfg.analog_count} analog and {cfg.status_count} status "
                    "channels, as its configuration says."
                )
            with np.errstate(invalid="ignore"):
                counts = rows["analog"][:, list(channels)].astype(float)
            stamps = np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"])
            yield np.column_stack([rows["number"], stamps, counts])


def _text(recording: Recording, channels: Sequence[int]) -> Iterator[Block]:
    cfg, path = recording.cfg, recording.dat
    width = 2 + cfg.analog_count + cfg.status_count
    fields = [0, 1, *(2 + k for k in channels)]
    with open_bytes(path) as file:
        first = 1 + file.read(recording.offset).count(b"\n")
        encoding = detect_encoding(file.read(2**16), path)
        file.seek(recording.offset)
        stream = io.TextIOWrapper(file, encoding, errors="replace")
        for line, block in text_blocks(path, stream, first):
            whole, _, last = block.rpartition("\n")
            if last.count(",") < width - 1:
                block = whole  # cut short, perhaps in the middle of a number
            found = block.lstrip().partition("\n")[0].rstrip(", ").count(",") + 1
            if line == first and found > width:
                raise InputError(
                    f"{path}: a row has {found} fields, where its configuration describes {width}."
                )
            frame = parse_block(path, line, _without_cut_numbers(block, found), ",", fields)
            rows = np.column_stack([_counts(recording, frame[field]) for field in fields])
            yield rows[~np.isnan(rows).all(axis=1)]


def _without_cut_numbers(block: str, width: int) -> str:
    """A row that breaks off may do so inside its last number."""
    if block.count(",") >= (width - 1) * (block.rstrip().count("\n") + 1):
        return block
    rows = block.split("\n")
    return "\n".join(row.rpartition(",")[0] if row.count(",") < width - 1 else row for row in rows)


def _counts(recording: Recording, cells: pd.Series) -> np.ndarray:
    values = pd.to_numeric(cells, errors="coerce")
    for line, cell in cells[values.isna() & cells.notna()].items():
        if not is_missing(cell):
            raise InputError(f"{recording.dat}, line {line}: {cell[:60]!r} is not a number.")
    return values.to_numpy(float)
